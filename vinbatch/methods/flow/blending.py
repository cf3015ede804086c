"""Blending candidates by how well they fit the ring, in the gradient domain (Pérez et al. 2003)."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from vinbatch.imaging.multigrid import MIN_DATA_WEIGHT, System, new_system, solve
from vinbatch.kernels.image.pictures import components, set_components
from vinbatch.kernels.portable.language import Byte3, Float3, Float4, Int1, atomic_add, clamp, grid, portable
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.methods.flow.atlas import HOLE, RING, Atlas
from vinbatch.methods.flow.sampling import Candidates, kind_of
from vinbatch.methods.flow.tracing import Sources
from vinbatch.methods.flow.weights import Blend, upsample

# The share of the best candidate's finest detail that is put back into a flattened blend. Wide holes mix
# more candidates, and lose more.
_NARROW_DETAIL, _WIDE_DETAIL = 0.19, 0.22
_DETAIL_LIMIT = 2.0  # times the slopes of the ring, so that no outline of a faded shape comes back
_GUESSWORK = 0.6  # the contrast left to synthesis in narrow holes, where a smooth fill is as near
_LEVEL_HOLD = 1e-4  # how firmly the candidates' own brightness is kept far from the ring
_EDGE = 5 / 255  # the slope, per working pixel, that is held half as firmly as a flat
_LOOSE_LINK = 0.05  # ties pixels that no candidate covers
_MID_GREY = 0.5  # where those start


class _Target(NamedTuple):
    """What the gradient-domain solve starts from and aims at."""

    image: Float3  # (C, H, W) the blend in the hole, and the picture without its shadows on the ring
    slopes: Float4  # (2, C, H, W) the x and y differences that are wanted
    lost: Float4  # the same less those of the best candidate
    steepness: Float3  # (2, h, w) their mean square
    links: Float3  # (2, h, w) how firmly they are held


def _shadow_at(shadow: Float3, channel: int, x: int, y: int, scale: int) -> float:
    """Interpolate the half-size shadow at a pixel of the atlas; 0 if there is no shadow."""
    return upsample(shadow[channel], (x + 0.5) / scale, (y + 0.5) / scale) if len(shadow) else 0.0


def _mix_slopes(
    blend: Blend,
    candidates: Candidates,
    steps: Byte3,
    axis: int,
    x: int,
    y: int,
    column: int,
    row: int,
    scale: int,
    contrast: float,
    target: _Target,
) -> float:
    """Write the candidates' mean difference from pixel x, y to the next, and return its mean square.

    Also write what it lacks of the best candidate's. `column`, `row` is the working pixel.
    """
    next_column = column + (axis == 0 and x + 1 == (column + 1) * scale)
    next_row = row + (axis == 1 and y + 1 == (row + 1) * scale)
    total = one = two = three = sharp_total = sharp_one = sharp_two = sharp_three = 0.0
    for index in range(len(blend.shares)):
        share = min(blend.shares[index, row, column], blend.shares[index, next_row, next_column])
        if share > 0:
            source, values = steps[kind_of(candidates, index)], candidates.values[index]
            if source[row, column] != source[next_row, next_column]:
                a, b, c = components(candidates.seams[index, axis], x, y)
            else:
                a, b, c = components(values, x, y)
                d, e, f = components(values, x + 1 - axis, y + axis)
                a, b, c = d - a, e - b, f - c
            total, one, two, three = total + share, one + share * a, two + share * b, three + share * c
            share = share * share * share * share
            sharp_total, sharp_one = sharp_total + share, sharp_one + share * a
            sharp_two, sharp_three = sharp_two + share * b, sharp_three + share * c
    gain, sharp_gain = contrast / (total + 1e-12), 1 / (sharp_total + 1e-12)
    one, two, three = gain * one, gain * two, gain * three
    set_components(target.slopes[axis], x, y, one, two, three)
    set_components(
        target.lost[axis],
        x,
        y,
        one - sharp_gain * sharp_one,
        two - sharp_gain * sharp_two,
        three - sharp_gain * sharp_three,
    )
    return (one * one + two * two + three * three) / 3


@portable
def mix_candidates(
    atlas: Atlas,
    known: Float3,
    shadow: Float3,
    steps: Byte3,
    candidates: Candidates,
    blend: Blend,
    cautious: bool,
    target: _Target,
) -> None:
    """Write to `target` the weighted mean of the candidate fills, and the gradients that the result should
    have.

    A candidate is the hole's content as one other frame shows it. With `cautious`, contrast is lowered where
    the candidates disagree or are guessed.
    """
    for row, column in grid(*atlas.owners.shape):
        target.steepness[0, row, column] = target.steepness[1, row, column] = 0
        if atlas.owners[row, column] < 0:
            continue
        scale, contrast = atlas.tiles.scale, 1.0
        height, width = atlas.state.shape
        if cautious:
            guessed = (1 - blend.real[row, column]) * atlas.narrow[row >> 2, column >> 2]
            contrast = blend.kept[row, column] * (1 - (1 - _GUESSWORK) * guessed)
        for y in range(row * scale, (row + 1) * scale):
            for x in range(column * scale, (column + 1) * scale):
                if atlas.state[y, x] == HOLE:
                    one = two = three = 0.0 if blend.covered[row, column] else _MID_GREY
                    for index in range(len(blend.shares)):
                        share = blend.shares[index, row, column]
                        if share > 0:
                            a, b, c = components(candidates.values[index], x, y)
                            one, two, three = one + share * a, two + share * b, three + share * c
                    set_components(target.image, x, y, one, two, three)
                for channel in range(len(known) if atlas.state[y, x] == RING else 0):
                    target.image[channel, y, x] = known[channel, y, x] - _shadow_at(
                        shadow, channel, x, y, scale
                    )
                for axis in range(2 if atlas.state[y, x] >= RING else 0):
                    if (
                        y + axis < height
                        and x + 1 - axis < width
                        and atlas.state[y + axis, x + 1 - axis] >= RING
                    ):
                        steepness = _mix_slopes(
                            blend, candidates, steps, axis, x, y, column, row, scale, contrast, target
                        )
                        target.steepness[axis, row, column] += steepness


@portable
def weigh_links(atlas: Atlas, target: _Target) -> None:
    """Write the Poisson equation's weight for each pair of neighbouring pixels into `target.links`.

    In a narrow hole, a steep gradient gets a low weight, so that an error in level goes into an existing
    edge.
    """
    for axis, y, x in grid(*target.links.shape):
        if atlas.owners[y, x] < 0 or atlas.distance[y, x] > 1:
            continue
        total, steepness = 0.0, target.steepness[axis]
        for row in range(max(y - 2, 0), min(y + 3, len(steepness)) if atlas.narrow[y >> 2, x >> 2] else 0):
            for column in range(max(x - 2, 0), min(x + 3, steepness.shape[1])):
                total += steepness[row, column]
        target.links[axis, y, x] = 1 / (1 + total / (25 * _EDGE * _EDGE))


@portable
def set_up_poisson(atlas: Atlas, blend: Blend, target: _Target, system: System) -> None:
    """Write the Poisson equation for the offset that joins the fill smoothly to the known pixels around it.

    The offset, once added, also brings the fill's gradients to those in `target`. `system` is written in
    place.
    """
    for row, column in grid(*atlas.owners.shape):
        scale, weights, rhs, image = atlas.tiles.scale, system.weights[0], system.rhs[0], target.image
        for y in range(row * scale, (row + 1) * scale):
            for x in range(column * scale, (column + 1) * scale):
                weights[0, y, x] = weights[1, y, x] = weights[2, y, x] = 0
                for channel in range(len(image)):
                    rhs[channel, y, x] = system.values[0, channel, y, x] = 0
                if atlas.state[y, x] != HOLE:
                    continue
                data = MIN_DATA_WEIGHT + blend.covered[row, column] * _LEVEL_HOLD / (scale * scale)
                for side in range(4):  # right, down, left, up
                    axis, sign = side & 1, 1 - (side & 2)
                    at, line = x + sign * (1 - axis), y + sign * axis
                    if (
                        not (0 <= at < image.shape[2] and 0 <= line < image.shape[1])
                        or atlas.state[line, at] < RING
                    ):
                        continue
                    beside = column + (at >= (column + 1) * scale) - (at < column * scale)
                    below = row + (line >= (row + 1) * scale) - (line < row * scale)
                    link = target.links[axis, min(row, below), min(column, beside)]
                    link *= (
                        1.0 if blend.covered[row, column] and blend.covered[below, beside] else _LOOSE_LINK
                    )
                    if atlas.state[line, at] == RING:
                        data += link
                    elif sign > 0:
                        weights[1 + axis, y, x] = link
                    for channel in range(len(image)):
                        wanted = sign * target.slopes[axis, channel, min(y, line), min(x, at)]
                        rhs[channel, y, x] += link * (
                            image[channel, line, at] - image[channel, y, x] - wanted
                        )
                weights[0, y, x] = data


def _divergence(atlas: Atlas, field: Float4, channel: int, x: int, y: int) -> float:
    """Return the divergence of x and y differences at a pixel, leaving out edges that leave hole and ring."""
    total = 0.0
    if x + 1 < atlas.state.shape[1] and atlas.state[y, x + 1] >= RING:
        total += field[0, channel, y, x]
    if y + 1 < atlas.state.shape[0] and atlas.state[y + 1, x] >= RING:
        total += field[1, channel, y, x]
    if x > 0 and atlas.state[y, x - 1] >= RING:
        total -= field[0, channel, y, x - 1]
    if y > 0 and atlas.state[y - 1, x] >= RING:
        total -= field[1, channel, y - 1, x]
    return total


@portable
def finish_blend(
    atlas: Atlas,
    known: Float3,
    shadow: Float3,
    blend: Blend,
    gained: Float3,
    cautious: bool,
    target: _Target,
    recovered: Int1,
) -> None:
    """Finish the fill in `target.image`: add the Poisson offset `gained`, the shadow and lost detail.

    Known pixels are copied in. `recovered` counts the hole pixels that come mostly from other frames.
    """
    for row, column in grid(*atlas.owners.shape):
        scale, count = atlas.tiles.scale, 0
        detail = _NARROW_DETAIL if atlas.narrow[row >> 2, column >> 2] else _WIDE_DETAIL
        for y in range(row * scale, (row + 1) * scale):
            for x in range(column * scale, (column + 1) * scale):
                count += atlas.state[y, x] == HOLE
                for channel in range(len(known)):
                    value = known[channel, y, x]
                    if atlas.state[y, x] == HOLE:
                        value = (
                            target.image[channel, y, x]
                            + gained[channel, y, x]
                            + _shadow_at(shadow, channel, x, y, scale)
                        )
                        limit = _DETAIL_LIMIT * sqrt(blend.texture[row, column]) if cautious else 0.0
                        value += detail * clamp(_divergence(atlas, target.lost, channel, x, y), -limit, limit)
                    target.image[channel, y, x] = value
        if count and blend.real[row, column] * blend.kept[row, column] > 0.5:
            atomic_add(recovered, row % len(recovered), count)


def integrate(
    backend: Backend,
    atlas: Atlas,
    known: DeviceArray,
    sources: Sources,
    candidates: Candidates,
    blend: Blend,
    shadow: DeviceArray,
    *,
    cautious: bool,
    cycles: int,
) -> tuple[DeviceArray, DeviceArray]:
    """Return the (C, H, W) image that meets the ring and comes closest to the candidates' slopes.

    If `cautious`, doubtful shapes are faded, and the texture stays as fine as one sample's. Otherwise the
    result has full contrast, and is fit to be carried on to other frames. The second result is an int32
    array whose sum is the number of recovered pixels.
    """
    slopes, lost = (backend.empty((2, *known.shape), np.float32) for _ in range(2))
    steepness, links = (backend.empty((2, *atlas.owners.shape), np.float32) for _ in range(2))
    target = _Target(backend.empty(known.shape, np.float32), slopes, lost, steepness, links)
    system, recovered = new_system(backend, 1, len(known), atlas.state.shape), backend.zeros(32, np.int32)
    backend[mix_candidates](atlas, known, shadow, sources.steps, candidates, blend, cautious, target)
    backend[weigh_links](atlas, target)
    backend[set_up_poisson](atlas, blend, target, system)
    solve(backend, system, cycles=cycles)
    backend[finish_blend](atlas, known, shadow, blend, system.values[0], cautious, target, recovered)
    return target.image, recovered
