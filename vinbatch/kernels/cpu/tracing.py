"""The tracing kernels in Numba. Unsigned indices spare the test for negative ones."""

import numpy as np
from numba import int32, njit, uintp

from vinbatch.kernels.reference.tracing import (
    CELL,
    FEWEST_PIXELS,
    LOST,
    PATCH,
    PHASES,
    REFINEMENTS,
    RIVAL_HANDICAP,
    SUBPIXELS,
    TAPS,
)

_AREA = PATCH * PATCH
_OWN, _ACROSS, _ALONG, _ERROR, _KNOWN = range(5)  # the rows of a patch's scratch space


@njit(cache=True, nogil=True, error_model="numpy")
def match_patches(
    first: np.ndarray, second: np.ndarray, corners: np.ndarray, guesses: np.ndarray, matches: np.ndarray
) -> None:
    """Refine each patch's displacement from `first` to `second` by Lucas-Kanade, writing `matches`."""
    patch = np.empty((5, _AREA), np.int32)
    for n in range(len(corners)):
        x, y = corners[n, 0] * SUBPIXELS, corners[n, 1] * SUBPIXELS
        _load_patch(first, corners[n, 0], corners[n, 1], patch)
        u, v = _best_guess(patch, second, x, y, guesses[n])
        for _ in range(REFINEMENTS):
            count, variance = _residual(patch, second, x + u, y + v)
            xx, xy, yy, along_x, along_y = _moments(patch, count)
            damping = 2 * variance + 10
            determinant = (xx + damping) * (yy + damping) - xy * xy
            move_x = ((yy + damping) * along_x - xy * along_y) / determinant
            move_y = ((xx + damping) * along_y - xy * along_x) / determinant
            exact_u = u + SUBPIXELS * min(max(move_x, -1.0), 1.0)
            exact_v = v + SUBPIXELS * min(max(move_y, -1.0), 1.0)
            found = exact_u / SUBPIXELS, exact_v / SUBPIXELS, xx, xy, yy, variance, float(count)
            for index in range(len(found)):
                matches[n, index] = found[index]
            next_u, next_v = int(np.floor(exact_u + 0.5)), int(np.floor(exact_v + 0.5))
            if abs(next_u - u) + abs(next_v - v) <= 2:
                break
            u, v = next_u, next_v


@njit(nogil=True)
def _load_patch(picture: np.ndarray, left: int, top: int, patch: np.ndarray) -> None:
    """Copy a patch's pixels and its x and y gradients into the scratch array `patch`."""
    for index in range(_AREA):
        x, y = left + index % PATCH, top + index // PATCH
        before, after = picture[uintp(y), uintp(x - 1)], picture[uintp(y), uintp(x + 1)]
        above, below = picture[uintp(y - 1), uintp(x)], picture[uintp(y + 1), uintp(x)]
        patch[_OWN, index] = picture[uintp(y), uintp(x)]
        patch[_ACROSS, index] = after - before if (before | after) >= 0 else 0
        patch[_ALONG, index] = below - above if (above | below) >= 0 else 0


@njit(inline="always")
def _best_guess(
    patch: np.ndarray, second: np.ndarray, x: int, y: int, guesses: np.ndarray
) -> tuple[int, int]:
    """Return the candidate displacement, in subpixels, at which the loaded patch matches `second` best."""
    u, v, lowest = np.int64(guesses[0, 0]), np.int64(guesses[0, 1]), np.inf
    for index in range(len(guesses)):
        rival_u, rival_v = np.int64(guesses[index, 0]), np.int64(guesses[index, 1])
        if index and (lowest == np.inf or abs(rival_u - u) + abs(rival_v - v) < 0.7 * SUBPIXELS):
            continue
        count, variance = _residual(patch, second, x + rival_u, y + rival_v)
        if count:
            cost = (variance + 2) / np.sqrt(count) * (RIVAL_HANDICAP if index else 1.0)
            if cost < lowest:
                u, v, lowest = rival_u, rival_v, cost
    return int(u), int(v)


@njit(nogil=True, error_model="numpy")
def _residual(patch: np.ndarray, second: np.ndarray, fine_x: int, fine_y: int) -> tuple[int, float]:
    """Store the loaded patch's errors against `second` at a subpixel position.

    Return their count and variance.
    """
    x, y, right, down = fine_x // SUBPIXELS, fine_y // SUBPIXELS, fine_x % SUBPIXELS, fine_y % SUBPIXELS
    if not (0 <= x < second.shape[1] - PATCH and 0 <= y < second.shape[0] - PATCH):
        return 0, 0.0
    for j in range(PATCH):
        upper, lower = uintp(y + j), uintp(y + j + 1)
        for i in range(PATCH):
            here, beside, index = uintp(x + i), uintp(x + i + 1), uintp(j * PATCH + i)
            a, b, c, d = (
                second[upper, here],
                second[upper, beside],
                second[lower, here],
                second[lower, beside],
            )
            high, low = a * SUBPIXELS + right * (b - a), c * SUBPIXELS + right * (d - c)
            error = int32((patch[_OWN, index] * SUBPIXELS - high) * SUBPIXELS - down * (low - high) + 32) >> 6
            known = (patch[_OWN, index] | a | b | c | d) >= 0
            patch[_ERROR, index], patch[_KNOWN, index] = error * known, known
    count = total = squares = int32(0)
    for index in range(_AREA):
        error = patch[_ERROR, index]
        count = int32(count + patch[_KNOWN, index])
        total, squares = int32(total + error), int32(squares + error * error)
    if count < FEWEST_PIXELS:
        return 0, 0.0
    return int(count), (squares - 0.97 * total * total / count) / count / 256


@njit(nogil=True, error_model="numpy")
def _moments(patch: np.ndarray, count: int) -> tuple[float, float, float, float, float]:
    """Return the loaded patch's structure tensor xx, xy, yy and its gradient-residual products x, y."""
    if not count:
        return 0.0, 0.0, 0.0, 0.0, 0.0
    x = y = e = xx = xy = yy = xe = ye = int32(0)
    for index in range(_AREA):
        known, error = patch[_KNOWN, index], patch[_ERROR, index]
        across, along = patch[_ACROSS, index] * known, patch[_ALONG, index] * known
        x, y, e = int32(x + across), int32(y + along), int32(e + error)
        xx, xy, yy = int32(xx + across * across), int32(xy + across * along), int32(yy + along * along)
        xe, ye = int32(xe + across * error), int32(ye + along * error)
    tensor = (xx - x * x / count) / 4, (xy - x * y / count) / 4, (yy - y * y / count) / 4
    return tensor[0], tensor[1], tensor[2], (xe - x * e / count) / 32, (ye - y * e / count) / 32


@njit(cache=True, nogil=True, error_model="numpy")
def advance_points(
    points: np.ndarray,
    steps: np.ndarray,
    flow: np.ndarray,
    foreground_cells: np.ndarray,
    hidden: np.ndarray,
    step: int,
) -> int:
    """Move unfinished points one frame along the flow, mark those that become visible.

    Return the rest's count.
    """
    height, width = hidden.shape
    half, moving = np.float32(0.5), 0
    for n in range(len(points)):
        if steps[n]:
            continue
        column, next_column, across = _between(points[n, 0], flow.shape[1])
        row, next_row, down = _between(points[n, 1], flow.shape[0])
        for axis in range(2):
            upper, lower = flow[row, column, axis], flow[next_row, column, axis]
            upper += across * (flow[row, next_column, axis] - upper)
            lower += across * (flow[next_row, next_column, axis] - lower)
            points[n, axis] += upper + down * (lower - upper)
        x, y = int(np.floor(points[n, 0] + half)), int(np.floor(points[n, 1] + half))
        if x < -1 or y < -1 or x > width or y > height:
            steps[n] = LOST
            continue
        column, row = uintp(min(max(x, 0), width - 1)), uintp(min(max(y, 0), height - 1))
        if hidden[row, column] or foreground_cells[row // uintp(CELL), column // uintp(CELL)]:
            moving += 1
        else:
            steps[n] = step
    return moving


@njit(inline="always")
def _between(position: float, cells: int) -> tuple[int, int, np.float32]:
    """Return the two flow cells that a pixel coordinate lies between, and the second one's weight."""
    half = np.float32(0.5)
    scaled = min(max((position + half) * np.float32(1 / CELL) - half, np.float32(0)), np.float32(cells - 1))
    low = int(scaled)
    return uintp(low), uintp(min(low + 1, cells - 1)), scaled - np.float32(low)


@njit(cache=True, nogil=True)
def sample_planes(
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    chroma_shift: tuple[int, int],
    hole: np.ndarray,
    points: np.ndarray,
    taps: np.ndarray,
    values: np.ndarray,
) -> None:
    """Interpolate three planes at (N, 2) points into `values`, without reading pixels in the `hole`."""
    height, width = hole.shape
    first, second, third = planes
    shift_x, shift_y = uintp(chroma_shift[0]), uintp(chroma_shift[1])
    for n in range(len(points)):
        x, phase_x, near_x = _split(points[n, 0], width)
        y, phase_y, near_y = _split(points[n, 1], height)
        one = two = three = np.float32(0)
        known = not hole[near_y, near_x]
        for down in range(TAPS if known else 0):
            line = uintp(min(max(y + down - 2, 0), height - 1))
            for across in range(TAPS):
                row, column = line, uintp(min(max(x + across - 2, 0), width - 1))
                if hole[row, column]:
                    row, column = near_y, near_x
                weight = taps[phase_y, down] * taps[phase_x, across]
                one += weight * np.float32(first[row, column])
                two += weight * np.float32(second[row >> shift_y, column >> shift_x])
                three += weight * np.float32(third[row >> shift_y, column >> shift_x])
        values[n, 0], values[n, 1], values[n, 2], values[n, 3] = one, two, three, known


@njit(inline="always")
def _split(position: np.float32, size: int) -> tuple[int, int, int]:
    """Split a coordinate into the pixel before it, the filter phase, and the nearest pixel."""
    inside = min(max(position, np.float32(0)), np.float32(size - 1))
    fixed = int(inside * np.float32(PHASES) + np.float32(0.5))
    return fixed // PHASES, uintp(fixed % PHASES), uintp((fixed + PHASES // 2) // PHASES)
