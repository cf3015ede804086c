"""The multigrid steps in Numba. Unsigned indices spare the test for negative ones."""

import numpy as np
from numba import njit, uintp


@njit(inline="always")
def _forces(values: np.ndarray, springs: np.ndarray, c: int, y: int, x: int) -> tuple[float, float, float]:
    """Return the pull of the neighbours beside a pixel, that of the other two, and its stiffness."""
    row, column = uintp(y), uintp(x)
    above, below = uintp(max(y - 1, 0)), uintp(min(y + 1, values.shape[1] - 1))
    before, after = uintp(max(x - 1, 0)), uintp(min(x + 1, values.shape[2] - 1))
    right, down = springs[1, row, column], springs[2, row, column]
    left = springs[1, row, before] if x else np.float32(0)
    up = springs[2, above, column] if y else np.float32(0)
    across = right * values[c, row, after] + left * values[c, row, before]
    along = down * values[c, below, column] + up * values[c, above, column]
    return across, along, springs[0, row, column] + right + down + left + up


@njit(cache=True, nogil=True, error_model="numpy")
def relax(values: np.ndarray, springs: np.ndarray, load: np.ndarray, sweeps: int) -> None:
    channels, height, width = values.shape
    for half in range(2 * sweeps):
        for y in range(height):
            for x in range((y + half) & 1, width, 2):
                if springs[0, y, uintp(x)] != 0:
                    for c in range(channels):
                        across, along, stiffness = _forces(values, springs, c, y, x)
                        values[c, y, uintp(x)] = (load[c, y, uintp(x)] + across + along) / stiffness


@njit(cache=True, nogil=True)
def coarsen_springs(springs: np.ndarray, coarse: np.ndarray) -> None:
    coarse.fill(0)
    for y in range(springs.shape[1]):
        for x in range(springs.shape[2]):
            if springs[0, y, x] != 0:
                coarse[0, y >> 1, x >> 1] += springs[0, y, x]
                if x & 1:
                    coarse[1, y >> 1, x >> 1] += np.float32(0.5) * springs[1, y, x]
                if y & 1:
                    coarse[2, y >> 1, x >> 1] += np.float32(0.5) * springs[2, y, x]


@njit(cache=True, nogil=True)
def coarsen_residual(values: np.ndarray, springs: np.ndarray, load: np.ndarray, coarse: np.ndarray) -> None:
    channels, height, width = values.shape
    coarse.fill(0)
    for y in range(height):
        for x in range(width):
            if springs[0, y, x] != 0:
                for c in range(channels):
                    across, along, stiffness = _forces(values, springs, c, y, x)
                    coarse[c, y >> 1, x >> 1] += load[c, y, x] + across + along - stiffness * values[c, y, x]


@njit(cache=True, nogil=True)
def add_coarse(values: np.ndarray, springs: np.ndarray, coarse: np.ndarray) -> None:
    channels, height, width = values.shape
    for y in range(height):
        for x in range(width):
            if springs[0, y, x] != 0:
                for c in range(channels):
                    values[c, y, x] += coarse[c, y >> 1, x >> 1]
