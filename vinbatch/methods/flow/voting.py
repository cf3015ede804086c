"""Votes for a frame's holes, from windows of a first repair that are matched directly to another frame.

Windows overlap, so each pixel gets several motions from each frame. A window counts by how well it fits the
known pixels in it; the first repair only guides the search. Sizes are in working pixels.
"""

from math import floor
from typing import NamedTuple

from vinbatch.kernels.image.pictures import Planes, components, read_pixel
from vinbatch.kernels.portable.language import Bool2, Byte2, Float1, Float2, Float3, clamp, grid, portable
from vinbatch.methods.flow.atlas import HOLE, RING, Atlas, in_atlas, in_picture
from vinbatch.methods.flow.sampling import interpolate
from vinbatch.motion.blocks import CELL, FLOW_X, FLOW_Y, Matches

# A fitted window has the three components' offsets in level, its weight, its error in squared grey levels,
# and its motion x, y in the picture's pixels. The sums of votes have the components, weight and error.
WEIGHT, ERROR, _MOTION = 3, 4, 5
FIELDS, SUMS = 7, 5

_GUIDE = 0.03  # weight of a pixel of the first repair, against a known one
_LEVEL_FORGIVEN = 0.8  # share of a difference in level that is not counted as an error
_LEAST_ERROR = 3.0  # squared grey levels; smaller errors are not told apart
_FEW_SAMPLES = 6.0  # a window with this many has its error doubled, since it may fit by chance
_NEGLIGIBLE = 0.02  # share of a pixel's votes so far below which another is not sampled
_LARGEST_ERROR = 1e9  # beyond it, or NaN, a float picture holds something that is not a number


class Frame(NamedTuple):
    """A whole uploaded picture and its hole."""

    planes: Planes
    hole: Bool2


class Windows(NamedTuple):
    """One size of window."""

    spacing: int  # cells between centres
    radius: int
    step: int  # between the pixels that are compared
    cells: int  # the least value in the map of cells at a centre, or 0 for cells that have a tile


def _own_pixel(own: Frame, atlas: Atlas, image: Float3, x: int, y: int) -> tuple[float, float, float]:
    """Return a pixel of the picture, from the first repair `image` if it is in the hole."""
    if not own.hole[y, x]:
        return read_pixel(own.planes, x, y)
    scale = atlas.tiles.scale
    column, row = in_atlas(atlas.tiles, x // scale, y // scale)
    return components(image, column * scale + x % scale, row * scale + y % scale)


def _taper(offset: float, radius: int) -> float:
    """Return a window's weight along one axis."""
    return max(1 - offset * offset / (radius * radius), 0.0)


def _fit_window(
    own: Frame,
    other: Frame,
    atlas: Atlas,
    image: Float3,
    size: Windows,
    x: int,
    y: int,
    move: bool,
    fit: Float1,
) -> None:
    """Score the window at working pixel x, y for the motion in `fit`; `move` adds a Lucas-Kanade step."""
    scale, shift_x, shift_y = atlas.tiles.scale, floor(fit[_MOTION]), floor(fit[_MOTION + 1])
    right, down, height, width = (
        fit[_MOTION] - shift_x,
        fit[_MOTION + 1] - shift_y,
        len(own.hole),
        own.hole.shape[1],
    )
    total = known = one = two = three = squares = gx = gy = xx = xy = yy = xe = ye = 0.0
    count = 2 * size.radius // size.step
    for row in range(count):
        below = row * size.step + size.step // 2 - size.radius
        line = (y + below) * scale + scale // 2
        top = line + shift_y
        for column in range(count if 0 <= line < height and 0 <= top < height - 1 else 0):
            beside = column * size.step + size.step // 2 - size.radius
            at = (x + beside) * scale + scale // 2
            left = at + shift_x
            if not (0 <= at < width and 0 <= left < width - 1):
                continue
            upper, lower = other.hole[top], other.hole[top + 1]
            if upper[left] or upper[left + 1] or lower[left] or lower[left + 1]:
                continue
            weight = _taper(below + 0.5, size.radius) * _taper(beside + 0.5, size.radius)
            if own.hole[line, at]:
                weight *= _GUIDE
            else:
                known += weight
            a1, a2, a3 = read_pixel(other.planes, left, top)
            b1, b2, b3 = read_pixel(other.planes, left + 1, top)
            c1, c2, c3 = read_pixel(other.planes, left, top + 1)
            d1, d2, d3 = read_pixel(other.planes, left + 1, top + 1)
            e1, e2, e3 = _own_pixel(own, atlas, image, at, line)
            high, low = a1 + right * (b1 - a1), c1 + right * (d1 - c1)
            across, along = (b1 - a1) * (1 - down) + (d1 - c1) * down, low - high
            e1 -= high + down * along
            e2 -= (a2 + right * (b2 - a2)) * (1 - down) + (c2 + right * (d2 - c2)) * down
            e3 -= (a3 + right * (b3 - a3)) * (1 - down) + (c3 + right * (d3 - c3)) * down
            total, one, two, three = total + weight, one + weight * e1, two + weight * e2, three + weight * e3
            squares += weight * (e1 * e1 + e2 * e2 + e3 * e3)
            gx, gy, xy = gx + weight * across, gy + weight * along, xy + weight * across * along
            xx, yy = xx + weight * across * across, yy + weight * along * along
            xe, ye = xe + weight * across * e1, ye + weight * along * e1
    fit[WEIGHT] = 0
    if total < 1:
        return
    one, two, three = one / total, two / total, three / total
    error = 255 * 255 * (squares / total - _LEVEL_FORGIVEN * (one * one + two * two + three * three)) / 3
    if not error < _LARGEST_ERROR:
        return
    if move:
        damping = (2 * error + 10) / (255 * 255 * scale * scale)
        xx, xy, yy = xx + damping - gx * gx / total, xy - gx * gy / total, yy + damping - gy * gy / total
        xe, ye, determinant = xe - gx * one, ye - gy * one, max(xx * yy - xy * xy, damping * damping)
        fit[_MOTION] += clamp((yy * xe - xy * ye) / determinant, -1.0, 1.0)
        fit[_MOTION + 1] += clamp((xx * ye - xy * xe) / determinant, -1.0, 1.0)
    error = (error + _LEAST_ERROR) * (1 + _FEW_SAMPLES / total)
    fit[0], fit[1], fit[2], fit[ERROR] = one, two, three, error
    fit[WEIGHT] = (known / total + 0.02) / (error * error)


@portable
def fit_windows(
    own: Frame,
    other: Frame,
    atlas: Atlas,
    image: Float3,
    cells: Byte2,
    matches: Matches,
    size: Windows,
    fits: Float3,
) -> None:
    """Write the (rows, columns, FIELDS) fits of one size of window, from block matches to `other`."""
    for row, column in grid(*fits.shape[:2]):
        fit, match = fits[row, column], matches.values[0, row * size.spacing, column * size.spacing]
        x, y = matches.left + column * size.spacing, matches.top + row * size.spacing
        fit[_MOTION], fit[_MOTION + 1] = match[FLOW_X] * atlas.tiles.scale, match[FLOW_Y] * atlas.tiles.scale
        fit[WEIGHT] = cells[y, x] >= size.cells if size.cells else atlas.tiles.places[y, x] >= 0
        for turn in range(2):
            if fit[WEIGHT] > 0:
                _fit_window(own, other, atlas, image, size, CELL * x + 2, CELL * y + 2, turn == 0, fit)


@portable
def add_votes(
    other: Frame, taps: Float2, atlas: Atlas, matches: Matches, size: Windows, fits: Float3, sums: Float3
) -> None:
    """Add what the fitted windows find in `other` to the (SUMS, H, W) sums, in the hole and on its rim."""
    for y, x in grid(*atlas.state.shape):
        scale, pitch = atlas.tiles.scale, CELL * size.spacing
        if atlas.state[y, x] < RING or (
            atlas.state[y, x] != HOLE and atlas.distance[y // scale, x // scale] > 1
        ):
            continue
        left, top = in_picture(atlas.tiles, x // scale, y // scale)
        at, line = left * scale + x % scale, top * scale + y % scale
        left, top = left - CELL * matches.left - 2, top - CELL * matches.top - 2
        for row in range(
            max(top - size.radius + pitch, 0) // pitch, min((top + size.radius) // pitch + 1, len(fits))
        ):
            for column in range(
                max(left - size.radius + pitch, 0) // pitch,
                min((left + size.radius) // pitch + 1, fits.shape[1]),
            ):
                fit = fits[row, column]
                taper = _taper(top - row * pitch + 0.5, size.radius) * _taper(
                    left - column * pitch + 0.5, size.radius
                )
                weight, to_x, to_y = fit[WEIGHT] * taper * taper, at + fit[_MOTION], line + fit[_MOTION + 1]
                if weight <= _NEGLIGIBLE * sums[WEIGHT, y, x]:
                    continue
                if not (0 <= to_x <= other.hole.shape[1] - 1 and 0 <= to_y <= len(other.hole) - 1):
                    continue
                one, two, three, known = interpolate(other.planes, other.hole, taps, to_x, to_y)
                if known:
                    sums[0, y, x] += weight * (one + fit[0])
                    sums[1, y, x] += weight * (two + fit[1])
                    sums[2, y, x] += weight * (three + fit[2])
                    sums[WEIGHT, y, x] += weight
                    sums[ERROR, y, x] += weight * fit[ERROR]
