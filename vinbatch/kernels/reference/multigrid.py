"""The steps of a multigrid solver for a sheet of springs.

`springs` is (3, H, W) float32: each pixel's stiffness towards zero, towards its right neighbour
and towards the one below. Pixels whose first stiffness is zero take no part, and no spring may
lead to them or over the border. `values` and `load` are (C, H, W) float32. A coarse grid has one
pixel for each 2 x 2, its size rounded up.
"""

import numpy as np

from vinbatch.kernels.table import kernel


@kernel
def relax(values: np.ndarray, springs: np.ndarray, load: np.ndarray, sweeps: int) -> None:
    """Bring each pixel to rest between its neighbours, in place: red squares first, then black."""
    rows, columns = np.indices(springs.shape[1:])
    for half in range(2 * sweeps):
        pull, stiffness = _forces(values, springs, load)
        np.divide(pull, stiffness, out=values, where=(springs[0] != 0) & ((rows + columns + half) % 2 == 0))


@kernel
def coarsen_springs(springs: np.ndarray, coarse: np.ndarray) -> None:
    """Write the springs of the coarse grid."""
    crossing = springs.copy()
    crossing[1:] /= 2
    crossing[1, :, ::2] = crossing[2, ::2] = 0
    coarse[...] = _block_sums(crossing)


@kernel
def coarsen_residual(values: np.ndarray, springs: np.ndarray, load: np.ndarray, coarse: np.ndarray) -> None:
    """Write the forces still out of balance, as the load of the coarse grid."""
    pull, stiffness = _forces(values, springs, load)
    coarse[...] = _block_sums((pull - stiffness * values) * (springs[0] != 0))


@kernel
def add_coarse(values: np.ndarray, springs: np.ndarray, coarse: np.ndarray) -> None:
    """Add the coarse grid's values to the pixels that they cover."""
    rows, columns = np.nonzero(springs[0])
    values[:, rows, columns] += coarse[:, rows // 2, columns // 2]


def _forces(values: np.ndarray, springs: np.ndarray, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ground, right, down = springs
    left, up = np.roll(right, 1, 1), np.roll(down, 1, 0)
    across = right * np.roll(values, -1, 2) + left * np.roll(values, 1, 2)
    along = down * np.roll(values, -1, 1) + up * np.roll(values, 1, 1)
    return load + across + along, ground + right + down + left + up


def _block_sums(planes: np.ndarray) -> np.ndarray:
    even = np.pad(planes, ((0, 0), (0, planes.shape[1] % 2), (0, planes.shape[2] % 2)))
    return even[:, ::2, ::2] + even[:, ::2, 1::2] + even[:, 1::2, ::2] + even[:, 1::2, 1::2]
