"""The steps of a multigrid solver for a weighted Poisson equation.

`weights` is (3, H, W) float32: each pixel's data weight, and the weights of the edges to its right and
lower neighbours. Pixels whose data weight is zero take no part, and no edge may lead to them or over the
border. `values` and the right-hand side `rhs` are (C, H, W) float32. A coarse grid has one pixel for each
2 x 2, its size rounded up.
"""

import numpy as np

from vinbatch.kernels.table import kernel


@kernel
def relax(values: np.ndarray, weights: np.ndarray, rhs: np.ndarray, sweeps: int) -> None:
    """Run `sweeps` red-black Gauss-Seidel sweeps of the Poisson equation on `values`, in place."""
    rows, columns = np.indices(weights.shape[1:])
    for half in range(2 * sweeps):
        numerator, denominator = _stencil(values, weights, rhs)
        np.divide(
            numerator, denominator, out=values, where=(weights[0] != 0) & ((rows + columns + half) % 2 == 0)
        )


@kernel
def coarsen_weights(weights: np.ndarray, coarse: np.ndarray) -> None:
    """Write the Poisson equation's weights for the half-size grid into `coarse`."""
    crossing = weights.copy()
    crossing[1:] /= 2
    crossing[1, :, ::2] = crossing[2, ::2] = 0
    coarse[...] = _block_sums(crossing)


@kernel
def coarsen_residual(values: np.ndarray, weights: np.ndarray, rhs: np.ndarray, coarse: np.ndarray) -> None:
    """Write the Poisson equation's residual, summed over 2 x 2 blocks, into `coarse`."""
    numerator, denominator = _stencil(values, weights, rhs)
    coarse[...] = _block_sums((numerator - denominator * values) * (weights[0] != 0))


@kernel
def add_coarse(values: np.ndarray, weights: np.ndarray, coarse: np.ndarray) -> None:
    """Add the half-size grid's correction `coarse` to the active pixels of `values`, in place."""
    rows, columns = np.nonzero(weights[0])
    values[:, rows, columns] += coarse[:, rows // 2, columns // 2]


def _stencil(values: np.ndarray, weights: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the numerator and denominator of each pixel's Gauss-Seidel update."""
    diagonal, right, down = weights
    left, up = np.roll(right, 1, 1), np.roll(down, 1, 0)
    across = right * np.roll(values, -1, 2) + left * np.roll(values, 1, 2)
    along = down * np.roll(values, -1, 1) + up * np.roll(values, 1, 1)
    return rhs + across + along, diagonal + right + down + left + up


def _block_sums(planes: np.ndarray) -> np.ndarray:
    """Sum (C, H, W) planes over 2 x 2 blocks."""
    even = np.pad(planes, ((0, 0), (0, planes.shape[1] % 2), (0, planes.shape[2] % 2)))
    return even[:, ::2, ::2] + even[:, ::2, 1::2] + even[:, 1::2, ::2] + even[:, 1::2, 1::2]
