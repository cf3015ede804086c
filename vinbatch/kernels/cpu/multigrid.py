"""The multigrid steps in Numba. Unsigned indices spare the test for negative ones."""

import numpy as np
from numba import njit, uintp


@njit(inline="always")
def _stencil(values: np.ndarray, weights: np.ndarray, c: int, y: int, x: int) -> tuple[float, float, float]:
    """Return a pixel's weighted sums of horizontal and of vertical neighbours, and its total weight."""
    row, column = uintp(y), uintp(x)
    above, below = uintp(max(y - 1, 0)), uintp(min(y + 1, values.shape[1] - 1))
    before, after = uintp(max(x - 1, 0)), uintp(min(x + 1, values.shape[2] - 1))
    right, down = weights[1, row, column], weights[2, row, column]
    left = weights[1, row, before] if x else np.float32(0)
    up = weights[2, above, column] if y else np.float32(0)
    across = right * values[c, row, after] + left * values[c, row, before]
    along = down * values[c, below, column] + up * values[c, above, column]
    return across, along, weights[0, row, column] + right + down + left + up


@njit(cache=True, nogil=True, error_model="numpy")
def relax(values: np.ndarray, weights: np.ndarray, rhs: np.ndarray, sweeps: int) -> None:
    """Run `sweeps` red-black Gauss-Seidel sweeps of the Poisson equation on `values`, in place."""
    channels, height, width = values.shape
    for half in range(2 * sweeps):
        for y in range(height):
            for x in range((y + half) & 1, width, 2):
                if weights[0, y, uintp(x)] != 0:
                    for c in range(channels):
                        across, along, denominator = _stencil(values, weights, c, y, x)
                        values[c, y, uintp(x)] = (rhs[c, y, uintp(x)] + across + along) / denominator


@njit(cache=True, nogil=True)
def coarsen_weights(weights: np.ndarray, coarse: np.ndarray) -> None:
    """Write the Poisson equation's weights for the half-size grid into `coarse`."""
    coarse.fill(0)
    for y in range(weights.shape[1]):
        for x in range(weights.shape[2]):
            if weights[0, y, x] != 0:
                coarse[0, y >> 1, x >> 1] += weights[0, y, x]
                if x & 1:
                    coarse[1, y >> 1, x >> 1] += np.float32(0.5) * weights[1, y, x]
                if y & 1:
                    coarse[2, y >> 1, x >> 1] += np.float32(0.5) * weights[2, y, x]


@njit(cache=True, nogil=True)
def coarsen_residual(values: np.ndarray, weights: np.ndarray, rhs: np.ndarray, coarse: np.ndarray) -> None:
    """Write the Poisson equation's residual, summed over 2 x 2 blocks, into `coarse`."""
    channels, height, width = values.shape
    coarse.fill(0)
    for y in range(height):
        for x in range(width):
            if weights[0, y, x] != 0:
                for c in range(channels):
                    across, along, denominator = _stencil(values, weights, c, y, x)
                    coarse[c, y >> 1, x >> 1] += rhs[c, y, x] + across + along - denominator * values[c, y, x]


@njit(cache=True, nogil=True)
def add_coarse(values: np.ndarray, weights: np.ndarray, coarse: np.ndarray) -> None:
    """Add the half-size grid's correction `coarse` to the active pixels of `values`, in place."""
    channels, height, width = values.shape
    for y in range(height):
        for x in range(width):
            if weights[0, y, x] != 0:
                for c in range(channels):
                    values[c, y, x] += coarse[c, y >> 1, x >> 1]
