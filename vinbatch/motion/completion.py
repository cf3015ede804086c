"""Continuing block-matching flow through holes: by the nearest motion, and by layers.

All work is on the window of cells that the matches cover, for both directions of time at once. Flows are
(2, 2, rows, columns) float32: direction, then x and y in pixels. A zone is a wide hole with a band around it.
"""

from collections.abc import Sequence
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from vinbatch.imaging.multigrid import MIN_DATA_WEIGHT, Solver, System, new_system
from vinbatch.imaging.regions import downscale_rect
from vinbatch.job.geometry import Rect
from vinbatch.kernels.image.filters import sample_plane
from vinbatch.kernels.image.pictures import canvas_planes
from vinbatch.kernels.portable.language import (
    Bool3,
    Byte2,
    Float1,
    Float2,
    Float3,
    Float4,
    Int2,
    Int3,
    blocks,
    grid,
    hash32,
    portable,
    threads,
)
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import PixelLayout
from vinbatch.motion.blocks import (
    CELL,
    COMPARED,
    FLOW_X,
    FLOW_Y,
    PATCH,
    VARIANCE,
    XX,
    XY,
    YY,
    Matches,
    marked_pyramid,
    match_pyramids,
)

# A map of cells has 0 where no flow is needed, BAND beside thin holes, and FIRST_ZONE + n in zone n.
BAND, FIRST_ZONE = 1, 2

_LOCAL_ROUNDS = 7  # of reweighted least squares for the local flow
_BEND_ROUNDS = 2  # the same for the dominant layer's departure from an affine motion
_MOTION_EDGE = 0.3  # pixels of difference between neighbouring cells that count as an edge
_OUTLIER_DISTANCE = 1.5  # pixels by which a match may differ from the flow at full weight
_LAYER_TOLERANCE = 1.0  # pixels by which a layer may differ from an affine motion
_LAYER_DATA_WEIGHT = 0.3  # weight of the matches against smoothness in the dominant layer
_MIN_CELLS = 12  # matched cells needed to fit an affine motion
_MAX_SAMPLES = 256  # matched cells used for that
_HYPOTHESES = 32  # starting points of the fit: half are shifts, half pass through three samples
_MAX_STRETCH = 0.3  # largest plausible change of scale or shear in one frame
_DAMPING = 1e3  # squared pixels; regularises the affine fit when the cells lie on one line
_FOREGROUND_SPEED = 2.0  # pixels by which a subject must move against the dominant layer
_SECOND_LAYER_BIAS = 4.0  # a vector joins the second layer unless it is this many times nearer to the first


class Layers(NamedTuple):
    """The completed motion of a window of cells."""

    local: Float4  # follows whatever is nearest
    bend: Float4  # what the dominant layer adds to its affine motion
    # (2 layers, 2 directions, zones, 7): x and y flow as a * x + b * y + c, and 1 if there is such a layer
    affine: Float4
    foreground: Bool3  # (2, rows, columns) cells that clearly move against the dominant layer


class _Scratch(NamedTuple):
    """Room for `fit_affine`, for each direction and zone."""

    rows: Int3  # (N, rows, 3) measured cells, sum of their log confidence, reliable cells
    samples: Float3  # (N, _MAX_SAMPLES, 4) position x, y and flow x, y
    fits: Float3  # (N, _HYPOTHESES, 7) affine motion and score


def _precision(match: Float1) -> tuple[float, float]:
    """Return the inverse variance of a match's vector in its best and in its worst direction."""
    scale = 1 / ((match[VARIANCE] + 4) * PATCH * PATCH)
    mean, half = (match[XX] + match[YY]) / 2, (match[XX] - match[YY]) / 2
    spread = sqrt(half * half + match[XY] * match[XY])
    return max(mean + spread, 0.0) * scale, max(mean - spread, 0.0) * scale


def _layer_confidence(match: Float1) -> float:
    """Return a match's weight in fitting a layer, which mostly needs it to be sure in both directions."""
    best, worst = _precision(match)
    return worst + 0.05 * best


def _affine_at(affine: Float1, x: float, y: float) -> tuple[float, float]:
    """Return the flow x, y of an affine motion at a position."""
    return affine[0] * x + affine[1] * y + affine[2], affine[3] * x + affine[4] * y + affine[5]


def _squared(x: float, y: float) -> float:
    """Return the squared length of a vector."""
    return x * x + y * y


def _edge_weight(flow: Float3, row: int, column: int, next_row: int, next_column: int) -> float:
    """Return how firmly two neighbouring cells are tied: less, the more their flow differs."""
    across = flow[0, next_row, next_column] - flow[0, row, column]
    return 1 / sqrt(
        1
        + _squared(across, flow[1, next_row, next_column] - flow[1, row, column])
        / (_MOTION_EDGE * _MOTION_EDGE)
    )


@portable
def weigh_matches(matches: Matches, cells: Byte2, affine: Float3, first: bool, system: System) -> None:
    """Set up one round of reweighted least squares, from the last round's solution unless it is the `first`.

    Equations 0 and 1 are the local flow, which keeps motion edges by minimising total variation. Equations
    2 and 3, if there are any, are the smooth bend that the dominant layer adds to its `affine` motion.
    """
    for index, row, column in grid(len(system.rhs), *system.rhs.shape[2:]):
        match, flow = matches.values[index & 1, row, column], system.values[index]
        x, y, lowest = matches.left + column, matches.top + row, FIRST_ZONE if index >= 2 else BAND
        if first:
            flow[0, row, column] = flow[1, row, column] = 0
        data = right = down = 0.0
        if cells[y, x] >= lowest:
            u, v = match[FLOW_X], match[FLOW_Y]
            right = float(column + 1 < flow.shape[2] and cells[y, x + 1] >= lowest)
            down = float(row + 1 < flow.shape[1] and cells[y + 1, x] >= lowest)
            if index >= 2:
                across, along = _affine_at(
                    affine[index & 1, cells[y, x] - FIRST_ZONE], column * CELL, row * CELL
                )
                u, v = u - across, v - along
            miss = _squared(u - flow[0, row, column], v - flow[1, row, column])
            if index >= 2:
                fit = _squared(1 - min(miss / (4 * _LAYER_TOLERANCE * _LAYER_TOLERANCE), 1.0), 0.0)
                data = _LAYER_DATA_WEIGHT * _layer_confidence(match) * fit * fit
            else:
                data, _ = _precision(match)
                data += 1e-4
                if not first:
                    data /= sqrt(1 + miss / (_OUTLIER_DISTANCE * _OUTLIER_DISTANCE))
                    right = _edge_weight(flow, row, column, row, column + 1) if right > 0 else 0.0
                    down = _edge_weight(flow, row, column, row + 1, column) if down > 0 else 0.0
            system.rhs[index, 0, row, column], system.rhs[index, 1, row, column] = data * u, data * v
            data += MIN_DATA_WEIGHT
        weights = system.weights[index]
        weights[0, row, column], weights[1, row, column], weights[2, row, column] = data, right, down


def _start_hypothesis(samples: Float2, count: int, number: int, fit: Float1) -> None:
    """Write a first guess of an affine motion to the six numbers of `fit`, from samples of x, y, u, v.

    Guess `number` is one sample's shift or, if it is odd, the motion through three samples when that is
    plausible.
    """
    one = samples[number * count // _HYPOTHESES]
    fit[0], fit[1], fit[2], fit[3], fit[4], fit[5] = 0, 0, one[2], 0, 0, one[3]
    two, three = samples[hash32(number) % count], samples[hash32(number + _HYPOTHESES) % count]
    x1, y1, x2, y2 = two[0] - one[0], two[1] - one[1], three[0] - one[0], three[1] - one[1]
    determinant = x1 * y2 - x2 * y1
    if number & 1 and abs(determinant) > 1:
        u1, v1, u2, v2 = two[2] - one[2], two[3] - one[3], three[2] - one[2], three[3] - one[3]
        a, b = (u1 * y2 - u2 * y1) / determinant, (u2 * x1 - u1 * x2) / determinant
        c, d = (v1 * y2 - v2 * y1) / determinant, (v2 * x1 - v1 * x2) / determinant
        if max(abs(a), abs(b), abs(c), abs(d)) < _MAX_STRETCH:
            fit[0], fit[1], fit[2] = a, b, one[2] - a * one[0] - b * one[1]
            fit[3], fit[4], fit[5] = c, d, one[3] - c * one[0] - d * one[1]


def _refine_hypothesis(samples: Float2, count: int, fit: Float1, move: bool) -> None:
    """Score an affine motion by Tukey's weights, and `move` it by least squares that ignore outliers."""
    score = total = sx = sy = xx = xy = yy = su = sv = xu = yu = xv = yv = 0.0
    for index in range(count):
        u, v = _affine_at(fit, samples[index, 0], samples[index, 1])
        u, v = samples[index, 2] - u, samples[index, 3] - v
        miss = _squared(u, v) / (_LAYER_TOLERANCE * _LAYER_TOLERANCE)
        if miss < 4:
            x, y = samples[index, 0] - samples[0, 0], samples[index, 1] - samples[0, 1]
            score, weight = score + _squared(max(1 - miss, 0.0), 0.0), _squared(1 - miss / 4, 0.0)
            total, sx, sy, su, sv = (
                total + weight,
                sx + weight * x,
                sy + weight * y,
                su + weight * u,
                sv + weight * v,
            )
            xx, xy, yy = xx + weight * x * x, xy + weight * x * y, yy + weight * y * y
            xu, yu, xv, yv = (
                xu + weight * x * u,
                yu + weight * y * u,
                xv + weight * x * v,
                yv + weight * y * v,
            )
    fit[6] = score
    if move and total > 0.01:
        x, y = sx / total, sy / total
        xx, xy, yy = xx - x * sx + _DAMPING, xy - x * sy, yy - y * sy + _DAMPING
        xu, yu, xv, yv = xu - x * su, yu - y * su, xv - x * sv, yv - y * sv
        determinant, x, y = max(xx * yy - xy * xy, _DAMPING), x + samples[0, 0], y + samples[0, 1]
        a, b = (yy * xu - xy * yu) / determinant, (xx * yu - xy * xu) / determinant
        c, d = (yy * xv - xy * yv) / determinant, (xx * yv - xy * xv) / determinant
        fit[0], fit[1], fit[2] = fit[0] + a, fit[1] + b, fit[2] + su / total - a * x - b * y
        fit[3], fit[4], fit[5] = fit[3] + c, fit[4] + d, fit[5] + sv / total - c * x - d * y


@portable
def fit_affine(
    matches: Matches, cells: Byte2, zones: Int2, only: Bool3, limited: bool, scratch: _Scratch, affine: Float3
) -> None:
    """Fit the affine motion that most of each zone's reliable matches agree with, or `only` some if
    `limited`.

    `zones` is (N, 4): the box of each in the map of cells.
    """
    for direction, zone in blocks(2, len(zones)):
        index, left, top = direction * len(zones) + zone, zones[zone, 0], zones[zone, 1]
        rows, samples, fits = scratch.rows[index], scratch.samples[index], scratch.fits[index]
        height, measured, logs, reliable = zones[zone, 3] - top, 0, 0, 0
        for stage in range(3):  # count the measured cells, count the reliable ones, list those
            for line in threads(height):
                count = total = 0
                for earlier in range(line if stage == 2 else 0):
                    count += rows[earlier, 2]
                for x in range(left, zones[zone, 2]):
                    row, column = top + line - matches.top, x - matches.left
                    match = matches.values[direction, row, column]
                    if cells[top + line, x] != FIRST_ZONE + zone or match[COMPARED] == 0:
                        continue
                    if limited and not only[direction, row, column]:
                        continue
                    level = int(16 * log(_layer_confidence(match) * 1e3 + 1e-6))
                    # A cell is reliable if it has a fifth of the typical confidence.
                    if level > (logs // max(measured, 1) - 26 if stage else 0):
                        step = (reliable + _MAX_SAMPLES - 1) // _MAX_SAMPLES
                        if stage == 2 and count % step == 0:
                            sample = samples[count // step]
                            sample[0], sample[1] = column * CELL, row * CELL
                            sample[2], sample[3] = match[FLOW_X], match[FLOW_Y]
                        count, total = count + 1, total + level
                if stage == 0:
                    rows[line, 0], rows[line, 1] = count, total
                elif stage == 1:
                    rows[line, 2] = count
            for each in range(height):
                if stage == 0:
                    measured, logs = measured + rows[each, 0], logs + rows[each, 1]
                elif stage == 1:
                    reliable += rows[each, 2]
        usable, spacing = measured >= _MIN_CELLS, max((reliable + _MAX_SAMPLES - 1) // _MAX_SAMPLES, 1)
        for number in threads(_HYPOTHESES if usable else 0):
            listed = (reliable + spacing - 1) // spacing
            _start_hypothesis(samples, listed, number, fits[number])
            for turn in range(4):
                _refine_hypothesis(samples, listed, fits[number], turn < 3)
        for field in threads(7):
            best = 0
            for rival in range(_HYPOTHESES if usable else 0):
                best = rival if fits[rival, 6] > fits[best, 6] else best
            affine[direction, zone, field] = 0.0 if not usable else fits[best, field] if field < 6 else 1.0


def dominant_at(layers: Layers, direction: int, zone: int, row: int, column: int) -> tuple[float, float]:
    """Return the flow of a zone's dominant layer at a cell of the window."""
    u, v = _affine_at(layers.affine[0, direction, zone], column * CELL, row * CELL)
    return u + layers.bend[direction, 0, row, column], v + layers.bend[direction, 1, row, column]


def local_at(
    layers: Layers, match: Float1, direction: int, zone: int, row: int, column: int
) -> tuple[float, float]:
    """Return the local flow at a cell of a zone.

    Deep in a hole it is an average of foreground and background motion, which is true of neither. A vector
    that leans towards the second layer is replaced by that layer's.
    """
    u, v = layers.local[direction, 0, row, column], layers.local[direction, 1, row, column]
    first_u, first_v = dominant_at(layers, direction, zone, row, column)
    second_u, second_v = _affine_at(layers.affine[1, direction, zone], column * CELL, row * CELL)
    near = _squared(u - second_u, v - second_v)
    leans = near < _SECOND_LAYER_BIAS * _SECOND_LAYER_BIAS * _squared(u - first_u, v - first_v)
    if leans and layers.affine[1, direction, zone, 6] > 0 and match[COMPARED] == 0:
        return second_u, second_v
    return u, v


@portable
def find_foreground(matches: Matches, cells: Byte2, layers: Layers) -> None:
    """Set `layers.foreground` for the flow cells that belong to a moving subject and not to the background.

    Such a cell moves fast against the dominant affine motion around its hole, and most of its neighbours do
    not fit that motion either.
    """
    for direction, row, column in grid(*layers.foreground.shape):
        zone, votes = cells[matches.top + row, matches.left + column] - FIRST_ZONE, 0
        if zone >= 0 and layers.affine[0, direction, zone, 6] > 0:
            for y in range(max(row - 1, 0), min(row + 2, matches.values.shape[1])):
                for x in range(max(column - 1, 0), min(column + 2, matches.values.shape[2])):
                    match = matches.values[direction, y, x]
                    u, v = dominant_at(layers, direction, zone, y, x)
                    u, v = u - match[FLOW_X], v - match[FLOW_Y]
                    growth = match[XX] * u * u + 2 * match[XY] * u * v + match[YY] * v * v
                    votes += _squared(u, v) > 0.5 and growth > 4 * (match[VARIANCE] + 4) * PATCH * PATCH
                    if y == row and x == column and _squared(u, v) <= _FOREGROUND_SPEED * _FOREGROUND_SPEED:
                        votes -= 9
        layers.foreground[direction, row, column] = votes >= 5


def complete_flow(backend: Backend, matches: Matches, cells: DeviceArray, zones: DeviceArray) -> Layers:
    """Fill in the flow over the non-zero `cells`, a uint8 map of the whole picture, from the matches.

    `zones` is (N, 4) int32: left, top, right and bottom of each zone in that map. Without zones, the
    matches may be for one direction only.
    """
    shape, count = matches.values.shape[1:3], len(zones)
    system = new_system(backend, 4 if count else len(matches.values), 2, shape)
    affine, foreground = backend.empty((2, 2, count, 7), np.float32), backend.empty((2, *shape), bool)
    layers = Layers(system.values[:2], system.values[-2:], affine, foreground)
    scratch = _Scratch(
        backend.empty((2 * count, shape[0], 3), np.int32),
        backend.empty((2 * count, _MAX_SAMPLES, 4), np.float32),
        backend.empty((2 * count, _HYPOTHESES, 7), np.float32),
    )
    backend[fit_affine](matches, cells, zones, foreground, False, scratch, affine[0])
    solver, dominant = Solver(backend, system), affine[0]
    for number in range(_LOCAL_ROUNDS):
        if count and number == _BEND_ROUNDS:
            solver = Solver(backend, System(*(array[:2] for array in system)))
        backend[weigh_matches](matches, cells, dominant, number == 0, solver.system)
        solver.run(1, warm=number > 0)
    if count:
        backend[find_foreground](matches, cells, layers)
        backend[fit_affine](matches, cells, zones, foreground, True, scratch, affine[1])
    return layers


@portable
def spread_to_pixels(cells: Float3, flow: Float3) -> None:
    """Interpolate a (2, rows, columns) flow with one vector a cell to an (H, W, 2) flow."""
    for y, x in grid(*flow.shape[:2]):
        across, down = (x + 0.5) / CELL - 0.5, (y + 0.5) / CELL - 0.5
        flow[y, x, 0], flow[y, x, 1] = (
            sample_plane(cells[0], across, down),
            sample_plane(cells[1], across, down),
        )


def flow_across_holes(
    backend: Backend, canvases: Sequence[DeviceArray], holes: Sequence[DeviceArray], layout: PixelLayout
) -> DeviceArray:
    """Return the (H, W, 2) local flow from one (H, W, C) canvas to another, whatever their bool
    holes hold.
    """
    (height, width), pyramids = holes[0].shape, []
    for canvas, hole in zip(canvases, holes, strict=True):
        planes = backend.xp.ascontiguousarray(canvas.transpose(2, 0, 1))
        pyramids.append(marked_pyramid(backend, canvas_planes(planes), layout, 1, hole))
    box = downscale_rect(Rect(0, 0, width, height), CELL)
    cells, flow = (
        backend.xp.full((box.height, box.width), BAND, np.uint8),
        backend.empty((height, width, 2), np.float32),
    )
    matches = match_pyramids(backend, pyramids[0], pyramids[1:], cells, box)
    backend[spread_to_pixels](
        complete_flow(backend, matches, cells, backend.empty((0, 4), np.int32)).local[0], flow
    )
    return flow
