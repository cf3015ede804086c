"""Block-matching flow beside holes, coarse to fine. Patches are compared on their known pixels only.

Images here are marked: int16 grey from 0 to 255, with -1 in holes and in a border of BORDER pixels. There
is one patch for each cell of CELL x CELL pixels. Matches are (directions, rows, columns, 7) float32; the
constants from FLOW_X to COMPARED name the last axis.
"""

from math import floor, sqrt
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import downscale_rect
from vinbatch.job.geometry import Rect
from vinbatch.kernels.image.filters import bilinear
from vinbatch.kernels.image.pictures import Planes, finite
from vinbatch.kernels.portable.language import (
    Bool2,
    Byte2,
    Float3,
    Float4,
    Short2,
    clamp,
    grid,
    portable,
    vectorised_in,
)
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import PixelLayout

CELL = 4  # pixels; flow has one vector for each square of this side
PATCH = 8  # side of a matched patch
BORDER = PATCH + 2  # pixels of padding that keep every matched patch inside the image

# The displacement in pixels, the structure tensor, the residual's variance in squared grey levels, and the
# number of pixels compared. A patch that cannot be compared keeps its guess, and the rest is zero.
FLOW_X, FLOW_Y, XX, XY, YY, VARIANCE, COMPARED = range(7)

_SUBPIXELS = 32  # displacements are tried in these fractions of a pixel
_FEWEST_PIXELS = 12  # that must be known in both patches to compare them
_REFINEMENTS = 2  # most Lucas-Kanade iterations
_RIVAL_HANDICAP = 1.1  # factor by which a neighbour's vector must beat a patch's own guess
_RIVALS = 12
_COARSEST_SIDE = 32  # pixels; the pyramid ends when its longer side is at most this
_SEARCH_RADIUS = 6  # pixels of the coarsest level, in which every displacement is tried
_DISTANCE_HANDICAP = 0.03  # of the cost, for each pixel of such a displacement
_MARGIN = 5  # cells matched on each coarse level around what the next finer one needs


class Matches(NamedTuple):
    """The matches of a window of cells, which starts at cell `left`, `top`."""

    values: Float4
    left: int
    top: int


class Search(NamedTuple):
    """How `match_level` uses its guesses."""

    ratio: int  # 2 if they come from the next coarser level, else 1
    radius: int  # if not zero, every displacement up to this many pixels is tried in place of rivals
    everywhere: bool  # else only the cells that are `wanted` are matched


def _error(first: Short2, second: Short2, x: int, y: int, fine_x: int, fine_y: int) -> tuple[int, bool]:
    """Return a pixel's difference from `second` at a subpixel position, in 1/16 level, and if it is known."""
    column, row, right, down = fine_x >> 5, fine_y >> 5, fine_x & 31, fine_y & 31
    a, b, c, d = (
        second[row, column],
        second[row, column + 1],
        second[row + 1, column],
        second[row + 1, column + 1],
    )
    high, low = a * 32 + right * (b - a), c * 32 + right * (d - c)
    return ((first[y, x] * 32 - high) * 32 - down * (low - high) + 32) >> 6, (
        first[y, x] | a | b | c | d
    ) >= 0


def _difference(after: int, before: int) -> int:
    """Return the difference of two pixels of a marked image, or 0 if either is unknown."""
    return after - before if (after | before) >= 0 else 0


@vectorised_in("vinbatch.kernels.cpu.matching")
def error_sums(
    first: Short2, second: Short2, left: int, top: int, fine_x: int, fine_y: int
) -> tuple[int, int, int]:
    """Compare a patch with one at a subpixel position: return the count, sum and squares of the errors."""
    count = total = squares = 0
    for y in range(PATCH):
        for x in range(PATCH):
            error, known = _error(first, second, left + x, top + y, fine_x + 32 * x, fine_y + 32 * y)
            if known:
                count, total, squares = count + 1, total + error, squares + error * error
    return count, total, squares


@vectorised_in("vinbatch.kernels.cpu.matching")
def gradient_sums(
    first: Short2, second: Short2, left: int, top: int, fine_x: int, fine_y: int
) -> tuple[int, int, int, int, int, int, int, int, int, int]:
    """Compare a patch with one at a subpixel position, for a Lucas-Kanade step.

    Return the count and the sums of e, ee, x, y, xx, xy, yy, xe and ye: errors and central differences.
    """
    count = e = ee = gx = gy = xx = xy = yy = xe = ye = 0
    for y in range(top, top + PATCH):
        for x in range(left, left + PATCH):
            error, known = _error(first, second, x, y, fine_x + 32 * (x - left), fine_y + 32 * (y - top))
            if known:
                across = _difference(first[y, x + 1], first[y, x - 1])
                down = _difference(first[y + 1, x], first[y - 1, x])
                count, e, ee, gx, gy = count + 1, e + error, ee + error * error, gx + across, gy + down
                xx, xy, yy = xx + across * across, xy + across * down, yy + down * down
                xe, ye = xe + across * error, ye + down * error
    return count, e, ee, gx, gy, xx, xy, yy, xe, ye


def _is_inside(image: Short2, fine_x: int, fine_y: int) -> bool:
    """Return whether a patch whose corner is at a subpixel position lies inside an image."""
    return 0 <= fine_x >> 5 < image.shape[1] - PATCH and 0 <= fine_y >> 5 < image.shape[0] - PATCH


def _variance(count: int, total: int, squares: int) -> float:
    """Return the variance of errors in squared grey levels. A change of brightness counts a little."""
    return (squares - 0.97 * total * total / count) / count / 256


def _cost(first: Short2, second: Short2, left: int, top: int, u: int, v: int) -> float:
    """Return how badly a patch fits at a displacement in subpixels, or -1 if it cannot be compared."""
    fine_x, fine_y = left * _SUBPIXELS + u, top * _SUBPIXELS + v
    if not _is_inside(second, fine_x, fine_y):
        return -1.0
    count, total, squares = error_sums(first, second, left, top, fine_x, fine_y)
    return (_variance(count, total, squares) + 2) / sqrt(count) if count >= _FEWEST_PIXELS else -1.0


def _rival_offset(index: int) -> tuple[int, int]:
    """Return the offset in cells of a neighbour whose vector is tried: near, far, then diagonal."""
    sign, other = 1 - (index & 2), 1 - 2 * (index & 1)
    if index >= 8:
        return 3 * sign, 3 * other
    reach = sign * (2 if index < 4 else 5)
    return reach * (index & 1), reach * (1 - (index & 1))


def _best_start(
    first: Short2, second: Short2, guesses: Float3, x: float, y: float, left: int, top: int, search: Search
) -> tuple[int, int]:
    """Return the (u, v) in subpixels from which the match of one patch is refined: the cheapest of several
    trials.

    They are the coarser level's flow at x, y, and either shifts around it or the flow of nearby cells.
    """
    gain = _SUBPIXELS * search.ratio
    u, v = (
        floor(gain * bilinear(guesses, x, y, FLOW_X) + 0.5),
        floor(gain * bilinear(guesses, x, y, FLOW_Y) + 0.5),
    )
    least, side = _cost(first, second, left, top, u, v), 2 * search.radius + 1
    # Where the guess leads into a hole it may well be right, and anything else would be a false match.
    for trial in range(0 if least < 0 else side * side if search.radius else _RIVALS):
        if search.radius:
            across, down = trial % side - search.radius, trial // side - search.radius
            handicap = _RIVAL_HANDICAP + _DISTANCE_HANDICAP * (abs(across) + abs(down))
            across, down = across * _SUBPIXELS, down * _SUBPIXELS
        else:
            across, down = _rival_offset(trial)
            column = clamp(floor(x + across / search.ratio + 0.5), 0, guesses.shape[1] - 1)
            row = clamp(floor(y + down / search.ratio + 0.5), 0, guesses.shape[0] - 1)
            across, down = (
                floor(gain * guesses[row, column, FLOW_X]),
                floor(gain * guesses[row, column, FLOW_Y]),
            )
            handicap = _RIVAL_HANDICAP
        if abs(across - u) + abs(down - v) >= 0.7 * _SUBPIXELS:
            cost = handicap * _cost(first, second, left, top, across, down)
            if 0 <= cost < least:
                least, u, v = cost, across, down
    return u, v


@portable
def match_level(
    first: Short2,
    others: tuple[Short2, Short2],
    guesses: Matches,
    wanted: Byte2,
    search: Search,
    found: Matches,
) -> None:
    """Find where each patch of `first` lies in each of `others`, refining by Lucas and Kanade (1981)."""
    for direction, row, column in grid(*found.values.shape[:3]):
        match, second = found.values[direction, row, column], others[1] if direction else others[0]
        x = (found.left + column + 0.5) / search.ratio - 0.5 - guesses.left
        y = (found.top + row + 0.5) / search.ratio - 0.5 - guesses.top
        for field in range(len(match)):
            match[field] = 0
        if not search.everywhere and not wanted[found.top + row, found.left + column]:
            match[FLOW_X] = search.ratio * bilinear(guesses.values[direction], x, y, FLOW_X)
            match[FLOW_Y] = search.ratio * bilinear(guesses.values[direction], x, y, FLOW_Y)
            continue
        left = (found.left + column) * CELL + BORDER + (CELL - PATCH) // 2
        top = (found.top + row) * CELL + BORDER + (CELL - PATCH) // 2
        u, v = _best_start(first, second, guesses.values[direction], x, y, left, top, search)
        match[FLOW_X], match[FLOW_Y] = u / _SUBPIXELS, v / _SUBPIXELS
        for _ in range(_REFINEMENTS):
            fine_x, fine_y = left * _SUBPIXELS + u, top * _SUBPIXELS + v
            if not _is_inside(second, fine_x, fine_y):
                break
            count, e, ee, gx, gy, gxx, gxy, gyy, gxe, gye = gradient_sums(
                first, second, left, top, fine_x, fine_y
            )
            if count < _FEWEST_PIXELS:
                break
            mean_x, mean_y, variance = gx / count, gy / count, _variance(count, e, ee)
            xx, xy, yy = (gxx - mean_x * gx) / 4, (gxy - mean_x * gy) / 4, (gyy - mean_y * gy) / 4
            xe, ye, damping = (gxe - mean_x * e) / 32, (gye - mean_y * e) / 32, 2 * variance + 10
            determinant = max((xx + damping) * (yy + damping) - xy * xy, 1.0)
            across = u + _SUBPIXELS * clamp(((yy + damping) * xe - xy * ye) / determinant, -1.0, 1.0)
            down = v + _SUBPIXELS * clamp(((xx + damping) * ye - xy * xe) / determinant, -1.0, 1.0)
            match[FLOW_X], match[FLOW_Y] = across / _SUBPIXELS, down / _SUBPIXELS
            match[XX], match[XY], match[YY], match[VARIANCE], match[COMPARED] = xx, xy, yy, variance, count
            moved = abs(floor(across + 0.5) - u) + abs(floor(down + 0.5) - v)
            u, v = floor(across + 0.5), floor(down + 0.5)
            if moved <= 2:
                break


def brightness(planes: Planes, x: int, y: int, is_rgb: bool) -> float:
    """Return a pixel's luma, from 0 to 1."""
    level = float(planes.first[y, x])
    if is_rgb:
        level = 0.299 * level + 0.587 * planes.second[y, x] + 0.114 * planes.third[y, x]
    return clamp(finite(level), 0.0, 1.0) if planes.is_float else level * planes.gain


@portable
def mark_picture(planes: Planes, is_rgb: bool, linear: bool, scale: int, hole: Bool2, marked: Short2) -> None:
    """Write a picture's brightness, `scale` times smaller, to `marked`.

    The hole, and a border around the image, get -1.
    """
    for y, x in grid(*marked.shape):
        row, column, value = y - BORDER, x - BORDER, -1
        if 0 <= row < hole.shape[0] and 0 <= column < hole.shape[1] and not hole[row, column]:
            last_y, last_x = planes.first.shape[0] - 1, planes.first.shape[1] - 1
            near, far = (scale - 1) // 3, scale - 1 - (scale - 1) // 3  # four samples stand for the square
            left, top = min(column * scale + near, last_x), min(row * scale + near, last_y)
            level = brightness(planes, left, top, is_rgb)
            if scale > 1:
                right, bottom = min(column * scale + far, last_x), min(row * scale + far, last_y)
                level += brightness(planes, right, top, is_rgb) + brightness(planes, left, bottom, is_rgb)
                level = (level + brightness(planes, right, bottom, is_rgb)) / 4
            value = min(int(255 * (sqrt(level) if linear else level) + 0.5), 255)
        marked[y, x] = value


@portable
def halve_marked(marked: Short2, half: Short2) -> None:
    """Average a marked image over 2 x 2 pixels. The result is known where at least two of them are.

    Unknown pixels are -1 in both images.
    """
    for y, x in grid(*half.shape):
        top, left, total, count = 2 * y - BORDER, 2 * x - BORDER, 0, 0
        if 0 <= top < marked.shape[0] - 1 and 0 <= left < marked.shape[1] - 1:
            a, b = marked[top, left], marked[top, left + 1]
            c, d = marked[top + 1, left], marked[top + 1, left + 1]
            count = (a >= 0) + (b >= 0) + (c >= 0) + (d >= 0)
            total = a + b + c + d + 4 - count
        half[y, x] = (total + 2) >> 2 if count == 4 else int(total / count + 0.5) if count >= 2 else -1


def marked_pyramid(
    backend: Backend, planes: Planes, layout: PixelLayout, scale: int, hole: DeviceArray
) -> list[DeviceArray]:
    """Return a whole picture as marked images: `scale` times smaller like its bool `hole`, then
    ever halved.
    """
    marked = backend.empty(tuple(side + 2 * BORDER for side in hole.shape), np.int16)
    backend[mark_picture](planes, layout.family == "rgb", layout.linear, scale, hole, marked)
    return pyramid_from(backend, marked)


def pyramid_from(backend: Backend, marked: DeviceArray) -> list[DeviceArray]:
    """Return a marked image, followed by copies of ever half the size."""
    levels = [marked]
    while max(size := [side - 2 * BORDER for side in levels[-1].shape]) > _COARSEST_SIDE:
        levels.append(backend.empty(tuple((side + 1) // 2 + 2 * BORDER for side in size), np.int16))
        backend[halve_marked](levels[-2], levels[-1])
    return levels


def match_pyramids(
    backend: Backend,
    first: list[DeviceArray],
    others: list[list[DeviceArray]],
    wanted: DeviceArray,
    box: Rect,
) -> Matches:
    """Match the cells of `box` in one pyramid to one or two others.

    `wanted` is uint8, with one value a cell.
    """
    windows = [box]
    for level in first[1:]:
        whole = downscale_rect(Rect(0, 0, level.shape[1] - 2 * BORDER, level.shape[0] - 2 * BORDER), CELL)
        windows.append(downscale_rect(windows[-1], 2).padded(_MARGIN) & whole)
    matches = Matches(backend.constant(np.zeros((2, 1, 1, 2), np.float32)), 0, 0)
    for level, window in reversed(list(enumerate(windows))):
        found = Matches(backend.empty((len(others), window.height, window.width, 7), np.float32), *window[:2])
        search = Search(2, _SEARCH_RADIUS * (level + 1 == len(first)), everywhere=level > 0)
        backend[match_level](
            first[level], (others[0][level], others[-1][level]), matches, wanted, search, found
        )
        matches = found
    return matches


def match_again(
    backend: Backend, first: DeviceArray, others: list[DeviceArray], wanted: DeviceArray, matches: Matches
) -> Matches:
    """Return the matches of a marked image to two others after each has also tried its neighbours'
    results.
    """
    found = matches._replace(values=backend.empty(matches.values.shape, np.float32))
    backend[match_level](
        first, (others[0], others[1]), matches, wanted, Search(1, 0, everywhere=False), found
    )
    return found


def mark_hole(grey: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Convert a uint8 image on the host, with a bool hole, to a marked image."""
    marked = grey.astype(np.int16)
    marked[hole] = -1
    return cv2.copyMakeBorder(marked, *(BORDER,) * 4, cv2.BORDER_CONSTANT, value=-1)


def match_cells(
    first: np.ndarray, second: np.ndarray, guess: np.ndarray, wanted: np.ndarray, backend: Backend
) -> np.ndarray:
    """Refine an (h, w, 2) float32 flow in the cells of the bool `wanted`, and return the (h, w, 7) matches.

    All arrays are on the host, and the images come from `mark_hole`.
    """
    one, other, guesses, cells = backend.upload_all([first, second, guess[None], wanted.view(np.uint8)])
    found = Matches(backend.empty((1, *wanted.shape, 7), np.float32), 0, 0)
    backend[match_level](one, (other, other), Matches(guesses, 0, 0), cells, Search(1, 0, False), found)
    return backend.download(found.values[0])
