"""Checking candidates against the ring: how much each one counts, and whether the ring lies in shadow.

What is measured on the ring is spread into the hole by a Poisson solve at half the working size.
"""

from math import pow
from typing import NamedTuple

import numpy as np

from vinbatch.imaging.multigrid import MIN_DATA_WEIGHT, System, new_system, solve
from vinbatch.kernels.image.filters import sample_plane
from vinbatch.kernels.portable.language import (
    Bool2,
    Byte2,
    Float2,
    Float3,
    Int1,
    Int2,
    atomic_add,
    clamp,
    grid,
    portable,
)
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.methods.flow.atlas import RING, Atlas, in_picture
from vinbatch.methods.flow.sampling import Candidates, kind_of
from vinbatch.methods.flow.tracing import SYNTHETIC_AGE, Sources
from vinbatch.motion.completion import FIRST_ZONE

LEVEL = 1 / 255

_GRIP = 0.6  # the higher, the less far along the ring a mismatch is felt
_UNCHECKED = 0.02  # weight of the assumption that a candidate is half as wrong as a flat fill
_LEAST_ERROR = 2 * LEVEL**2  # smaller mismatches are not told apart
_POWER = 1.5  # how strongly the better fit is preferred
_CAUTION = 0.4  # how much contrast is reduced where the candidates disagree with the ring

_DIMMING = 0.2  # a ring that lacks this share of its light may be in shadow, and one that lacks twice that is
_BLACK = 0.02  # keeps noise in the dark from counting as a large share
_SHADOW_REACH = 2.0  # half-size pixels over which a shadow on the ring fades, where the blend is sure
_SHADOW_HOLD = 8.0  # data weight of the shadow on the ring
_BINS = 65  # of the histogram of the ring's errors
_BIN_WIDTH = 2 * LEVEL


class Blend(NamedTuple):
    """How the candidates are mixed, for each working pixel of hole and ring."""

    shares: Float3  # (K, h, w), which add up to 1 where `covered`; zero outside hole and ring
    covered: Bool2
    texture: Float2  # the ring's mean squared slope nearby
    error: Float2  # the same of the candidates' error on the ring
    kept: Float2  # the share of the blend's contrast that its fit to the ring justifies
    real: Float2  # the share that was seen and not synthesised; 1 outside the hole
    age: Float2  # frames from the pictures that were read; 0 outside the hole
    frozen: Float2  # the share of the grain that stands still, since a sample serves several frames
    moving: Float2  # the share of the picture's moving grain that the blend has


def upsample(plane: Float2, x: float, y: float) -> float:
    """Interpolate a half-size plane. The position is in working pixels from the atlas's corner."""
    return sample_plane(plane, x / 2 - 0.5, y / 2 - 0.5)


def _is_ring(atlas: Atlas, x: int, y: int) -> bool:
    """Return whether all of a working pixel is ring."""
    if x >= atlas.owners.shape[1] or y >= atlas.owners.shape[0] or atlas.owners[y, x] < 0:
        return False
    scale = atlas.tiles.scale
    return atlas.distance[y, x] > 0 and atlas.state[(y + 1) * scale - 1, (x + 1) * scale - 1] == RING


def _has_domain(atlas: Atlas, column: int, row: int) -> bool:
    """Return whether a half-size pixel has any hole or ring."""
    if 2 * column >= atlas.owners.shape[1] or 2 * row >= atlas.owners.shape[0]:
        return False
    upper, lower = atlas.owners[2 * row], atlas.owners[2 * row + 1]
    return (upper[2 * column] & upper[2 * column + 1] & lower[2 * column] & lower[2 * column + 1]) >= 0


def _start_equation(atlas: Atlas, column: int, row: int, system: System) -> bool:
    """Set up one pixel of a half-size interpolation equation: link it to its neighbours and zero its other
    entries.

    Return whether the pixel lies in or beside a hole, and so takes part.
    """
    inside, weights = _has_domain(atlas, column, row), system.weights[0]
    weights[0, row, column] = inside * MIN_DATA_WEIGHT
    weights[1, row, column] = inside and _has_domain(atlas, column + 1, row)
    weights[2, row, column] = inside and _has_domain(atlas, column, row + 1)
    for channel in range(system.rhs.shape[1]):
        system.rhs[0, channel, row, column] = system.values[0, channel, row, column] = 0
    return inside


def _mean(plane: Float2, x: int, y: int, scale: int) -> float:
    """Return the mean of the `scale` x `scale` block of `plane` whose block coordinates are x, y."""
    if scale == 1:
        return plane[y, x]
    total = 0.0
    for row in range(y * scale, (y + 1) * scale):
        for column in range(x * scale, (x + 1) * scale):
            total += plane[row, column]
    return total / (scale * scale)


def _weight(sources: Sources, kind: int, x: int, y: int) -> float:
    """Return a source's weight at a working pixel, before the ring is checked; 0 if it is unused."""
    return sources.weights[kind, y, x] if sources.steps[kind, y, x] else 0.0


@portable
def tally_ring(atlas: Atlas, known: Float3, sources: Sources, candidates: Candidates, system: System) -> None:
    """Write the weighted squared slopes of the ring, then each candidate's squared error in them and its
    weight.
    """
    for row, column in grid(*system.rhs.shape[2:]):
        rhs, scale = system.rhs[0], atlas.tiles.scale
        for edge in range(8 if _start_equation(atlas, column, row, system) else 0):
            x, y = 2 * column + (edge & 1), 2 * row + (edge >> 1 & 1)
            next_x, next_y = x + 1 - (edge >> 2), y + (edge >> 2)
            if not _is_ring(atlas, x, y) or not _is_ring(atlas, next_x, next_y):
                continue
            weight = _GRIP / 4 / atlas.distance[y, x]
            system.weights[0, 0, row, column] += weight
            for channel in range(len(known)):
                slope = _mean(known[channel], next_x, next_y, scale) - _mean(known[channel], x, y, scale)
                rhs[0, row, column] += weight / len(known) * slope * slope
                for index in range(len(candidates.values)):
                    kind, plane = kind_of(candidates, index), candidates.values[index, channel]
                    if _weight(sources, kind, x, y) > 0 and _weight(sources, kind, next_x, next_y) > 0:
                        error = _mean(plane, next_x, next_y, scale) - _mean(plane, x, y, scale) - slope
                        rhs[1 + 2 * index, row, column] += weight / len(known) * error * error
                        rhs[2 + 2 * index, row, column] += weight / len(known)


@portable
def share_out(atlas: Atlas, sources: Sources, candidates: Candidates, spread: Float3, blend: Blend) -> None:
    """Write each candidate fill's share of each hole pixel to `blend`, with statistics of the mix.

    A candidate counts for more the better it matches the known pixels around the hole; `spread` has those
    errors, interpolated inward.
    """
    for y, x in grid(*atlas.owners.shape):
        total = error = doubt = real = age = fresh = averaged = texture = 0.0
        if atlas.owners[y, x] >= 0:
            texture = max(upsample(spread[0], x + 0.5, y + 0.5), 0.0)
        for index in range(len(blend.shares)):
            kind = kind_of(candidates, index)
            weight = _weight(sources, kind, x, y)
            if weight > 0:
                own = max(upsample(spread[1 + 2 * index], x + 0.5, y + 0.5), 0.0) + _UNCHECKED * texture / 2
                own /= max(upsample(spread[2 + 2 * index], x + 0.5, y + 0.5), 0.0) + _UNCHECKED
                weight = max(weight * pow(_LEAST_ERROR / (own + _LEAST_ERROR), _POWER), 1e-12)
                total, error, doubt = total + weight, error + weight * own, doubt + weight * weight * own
                real, age = real + weight * sources.real[kind, y, x], age + weight * sources.ages[kind, y, x]
                # A sample from n frames away serves n frames, and averaging samples weakens their grain.
                fresh += weight / sources.ages[kind, y, x]
                averaged += weight * weight / sources.ages[kind, y, x]
            blend.shares[index, y, x] = weight
        inverse = 1 / total if total > 0 else 0.0
        for index in range(len(blend.shares)):
            blend.shares[index, y, x] *= inverse
        in_hole = atlas.owners[y, x] == y << 16 | x
        blend.covered[y, x], blend.texture[y, x], blend.error[y, x] = total > 0, texture, error * inverse
        blend.kept[y, x] = 1 / (1 + _CAUTION * doubt * inverse * inverse / (texture + _LEAST_ERROR))
        blend.real[y, x] = real * inverse if in_hole else 1.0
        blend.age[y, x] = (age * inverse if real > 0 else SYNTHETIC_AGE) if in_hole else 0.0
        blend.frozen[y, x], blend.moving[y, x] = (
            1 - fresh * inverse,
            (fresh + averaged * inverse) * inverse / 2,
        )


def weigh_candidates(
    backend: Backend, atlas: Atlas, known: DeviceArray, sources: Sources, candidates: Candidates
) -> Blend:
    """Return each candidate fill's share of each hole pixel, from how well it matches the pixels around the
    hole.

    `known` is the (C, H, W) picture there. A candidate is the hole's content as one other frame shows it.
    """
    count, shape = len(candidates.values), atlas.owners.shape
    system = new_system(backend, 1, 1 + 2 * count, (shape[0] // 2, shape[1] // 2))
    backend[tally_ring](atlas, known, sources, candidates, system)
    solve(backend, system)
    planes = (backend.empty(shape, np.float32) for _ in range(7))
    blend = Blend(backend.empty((count, *shape), np.float32), backend.empty(shape, bool), *planes)
    backend[share_out](atlas, sources, candidates, system.values[0], blend)
    return blend


@portable
def measure_ring_light(
    atlas: Atlas,
    cells: Byte2,
    known: Float3,
    candidates: Candidates,
    blend: Blend,
    sums: Float3,
    histograms: Int2,
) -> None:
    """Sum, at half size on the rings of wide holes: each component less the blend's, the light, and the
    pixels.
    """
    for row, column in grid(*sums.shape[1:]):
        channels, scale = len(known), atlas.tiles.scale
        for channel in range(channels + 2):
            sums[channel, row, column] = 0
        for corner in range(4):
            x, y = 2 * column + (corner & 1), 2 * row + (corner >> 1)
            left, top = in_picture(atlas.tiles, x, y)
            if (
                not _is_ring(atlas, x, y)
                or not blend.covered[y, x]
                or cells[top >> 2, left >> 2] < FIRST_ZONE
            ):
                continue
            for channel in range(channels):
                error = _mean(known[channel], x, y, scale)
                for index in range(len(blend.shares)):
                    if blend.shares[index, y, x] > 0:
                        error -= blend.shares[index, y, x] * _mean(
                            candidates.values[index, channel], x, y, scale
                        )
                sums[channel, row, column] += error
                place = int(clamp(error / _BIN_WIDTH + _BINS / 2, 0.0, _BINS)) if abs(error) < 1 else 0
                atomic_add(histograms[channel], min(place, _BINS - 1), 1)
            sums[channels, row, column] += _mean(known[0], x, y, scale) + _BLACK
            sums[channels + 1, row, column] += 1


def _median_error(histogram: Int1) -> float:
    """Return the median of the ring's errors, in a canvas's units, from their histogram."""
    total = below = place = 0
    for index in range(_BINS):
        total += histogram[index]
    while 2 * (below + histogram[place]) < total:
        below, place = below + histogram[place], place + 1
    return (place - _BINS // 2) * _BIN_WIDTH


@portable
def set_up_shadow(atlas: Atlas, blend: Blend, sums: Float3, histograms: Int2, system: System) -> None:
    """Write the equation that spreads a shadow at the hole's border, which the other frames lack, into the
    hole.

    The median difference at the border is taken to be flicker, and is left out.
    """
    for row, column in grid(*sums.shape[1:]):
        if not _start_equation(atlas, column, row, system):
            continue
        channels = len(histograms)
        count = sums[channels + 1, row, column]
        if count == 0:  # where the blend is not sure, the shadow spreads like any other misfit
            sure = blend.real[2 * row, 2 * column] * pow(blend.kept[2 * row, 2 * column], 8.0)
            system.weights[0, 0, row, column] += sure / (_SHADOW_REACH * _SHADOW_REACH)
            continue
        lacking, light, flicker = 0.0, 0.0, _median_error(histograms[0])
        for y in range(
            max(row - 2, 0), min(row + 3, sums.shape[1])
        ):  # the errors of misplaced texture cancel
            for x in range(max(column - 2, 0), min(column + 3, sums.shape[2])):
                lacking += flicker * sums[channels + 1, y, x] - sums[0, y, x]
                light += sums[channels, y, x]
        shaded = clamp(lacking / max(light + lacking, 1e-6) / _DIMMING - 1, 0.0, 1.0)
        system.weights[0, 0, row, column] = _SHADOW_HOLD
        for channel in range(channels if shaded > 0 else 0):
            error = sums[channel, row, column] / count - _median_error(histograms[channel])
            system.rhs[0, channel, row, column] = _SHADOW_HOLD * shaded * error


def find_shadow(
    backend: Backend,
    atlas: Atlas,
    cells: DeviceArray,
    known: DeviceArray,
    candidates: Candidates,
    blend: Blend,
) -> DeviceArray:
    """Return (C, h / 2, w / 2): the shadows on the rings of wide holes, dying away inwards.

    Without this, a removed object's shadow on the ring would darken the whole fill.
    """
    channels, shape = len(known), tuple(side // 2 for side in atlas.owners.shape)
    sums, histograms = (
        backend.empty((channels + 2, *shape), np.float32),
        backend.zeros((channels, _BINS), np.int32),
    )
    system = new_system(backend, 1, channels, shape)
    backend[measure_ring_light](atlas, cells, known, candidates, blend, sums, histograms)
    backend[set_up_shadow](atlas, blend, sums, histograms, system)
    solve(backend, system)
    return system.values[0]
