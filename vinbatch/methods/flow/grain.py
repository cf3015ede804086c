"""Measuring the grain beside a hole, and giving a repair what it lacks of it.

Grain is modelled as Gaussian noise with a covariance between components and a blur that gives it its size.
It is what differs from a neighbouring frame in a few patches, the probes, where the flow fits best.
"""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np

from vinbatch.kernels.image.pictures import Planes, read_pixel, set_components
from vinbatch.kernels.portable.language import (
    Bool2,
    Float1,
    Float2,
    Float3,
    Float4,
    blocks,
    clamp,
    grid,
    hash32,
    portable,
    threads,
)
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.methods.flow.atlas import HOLE, RING, Atlas
from vinbatch.methods.flow.fields import PROBES, FlowCache
from vinbatch.methods.flow.sampling import LANCZOS, TAPS, interpolate
from vinbatch.methods.flow.weights import Blend

_MAX_RADIUS = 8  # of the blurs, in pixels
_GRAIN_BAND = 0.8  # pixels; what a Gaussian of this much more than the grain's size removes may be grain


class GrainModel(NamedTuple):
    """A frame's grain, in the backend's memory."""

    variance: Float1  # (1,) the mean over the components
    mix: Float2  # (3, 3) turns blurred uniform noise into the components' grain
    taps: Float2  # (2, _MAX_RADIUS + 1) half of each blur, ending in zeros: the grain's, and the band's


class _Frame(NamedTuple):
    planes: Planes
    hole: Bool2


def _chosen_direction(probes: Float3) -> int:
    """Return the neighbour that differs more, since the other may repeat this frame, grain and all."""
    balance = 0.0
    for probe in range(PROBES):
        balance += probes[1, probe, 4] - probes[0, probe, 4]
    return int(balance > 0)


@portable
def compare_probes(
    own: _Frame,
    other: _Frame,
    direction: int,
    bounds: tuple[int, int, int, int],
    probes: Float3,
    scale: int,
    taps: Float2,
    changes: Float4,
) -> None:
    """If `other` is the neighbour to use, write how each probe changes: (PROBES, side, side, 3 and
    if known).
    """
    for index, row, column in grid(*changes.shape[:3]):
        if _chosen_direction(probes) != direction:
            continue
        probe, change, side = probes[direction, index], changes[index, row, column], changes.shape[1]
        x, y = int(probe[0]) * scale + column - side // 2, int(probe[1]) * scale + row - side // 2
        to_x, to_y = x + probe[2] * scale, y + probe[3] * scale
        change[3] = 0
        inside = (
            bounds[0] <= min(x, to_x)
            and max(x, to_x) < bounds[2]
            and bounds[1] <= min(y, to_y)
            and max(y, to_y) < bounds[3]
        )
        if probe[4] > 0 and inside and not own.hole[y, x]:
            one, two, three = read_pixel(own.planes, x, y)
            first, second, third, known = interpolate(other.planes, other.hole, taps, to_x, to_y)
            change[0], change[1], change[2], change[3] = one - first, two - second, three - third, known


def _sum_probe(change: Float3, channels: int, sums: Float1) -> None:
    """Write a probe's 3 x 3 covariance apart from brightness, its mean squared slope, and 1 if it
    is whole.
    """
    side, slopes = len(change), 0.0
    for entry in range(len(sums)):
        sums[entry] = 0
    for y in range(side):
        for x in range(side):
            if change[y, x, 3] == 0:
                return
    for one in range(channels):
        for other in range(one + 1):
            first = second = product = 0.0
            for y in range(side):
                for x in range(side):
                    first, second = first + change[y, x, one], second + change[y, x, other]
                    product += change[y, x, one] * change[y, x, other]
            sums[3 * one + other] = (product - first * second / (side * side)) / (side * side)
    for y in range(side):
        for x in range(1, side):
            across, down = change[y, x, 0] - change[y, x - 1, 0], change[x, y, 0] - change[x - 1, y, 0]
            slopes += across * across + down * down
    sums[9], sums[10] = slopes / (2 * side * (side - 1)), 1


def _write_taps(taps: Float1, sigma: float) -> float:
    """Write half of a Gaussian that is 1 at its centre, and return the sum of the whole one's squares."""
    squares = -1.0
    for offset in range(len(taps)):
        taps[offset] = exp(-offset * offset / (2 * sigma * sigma)) if offset < 2.5 * sigma + 0.5 else 0.0
        squares += 2 * taps[offset] * taps[offset]
    return squares


@portable
def fit_grain(changes: Float4, channels: int, sums: Float2, model: GrainModel) -> None:
    """Estimate the grain's variance, size and colour mix from frame-to-frame differences, and write them to
    `model`.

    `changes` has the differences in small, flat patches (probes). `sums` is (PROBES + 1, 11) scratch.
    """
    for _block in blocks(1):
        for index in threads(PROBES):
            _sum_probe(changes[index], channels, sums[index])
        for entry in threads(sums.shape[1]):
            sums[PROBES, entry] = 0
            for index in range(PROBES):
                sums[PROBES, entry] += sums[index, entry]
        for _thread in threads(1):
            total, mix = sums[PROBES], model.mix
            share = 0.5 / max(total[10], 1.0)  # a change holds the grain of two frames
            correlation = clamp(1 - total[9] / max(2 * total[0], 1e-20), 1e-3, 0.95)
            size = 0.5 / sqrt(-log(correlation))
            gain = sqrt(12.0) / _write_taps(model.taps[0], size)  # uniform noise has a variance of 1/12
            _write_taps(model.taps[1], _GRAIN_BAND + size)
            model.variance[0] = share * (total[0] + total[4] + total[8]) / channels
            for one in range(3):  # Cholesky's factors. Grey grain in RGB leaves nothing for the later ones.
                for other in range(3):
                    rest = share * total[3 * one + other] if other <= one else 0.0
                    for earlier in range(other if other <= one else 0):
                        rest -= mix[one, earlier] * mix[other, earlier]
                    if other == one:
                        mix[one, one] = sqrt(rest) if rest > 1e-4 * share * total[4 * one] + 1e-20 else 0.0
                    else:
                        mix[one, other] = (
                            rest / mix[other, other] if other < one and mix[other, other] > 0 else 0.0
                        )
            for entry in range(9):
                mix[entry // 3, entry % 3] *= gain


def measure_grain(backend: Backend, flows: FlowCache, frame: int, frames: range, channels: int) -> GrainModel:
    """Return the grain of a frame that has holes. `frames` are those that can be read."""
    flows.measure(frame)
    holes, side = flows.holes[frame], 4 + 4 * min(flows.scale, 3)
    assert holes
    bounds = holes.surroundings
    changes, taps = backend.empty((PROBES, side, side, 4), np.float32), backend.constant(LANCZOS)
    own = _Frame(flows.planes(frame, bounds), holes.mask)
    for direction, number in enumerate((frame - 1, frame + 1)):
        other = (
            _Frame(flows.planes(number, bounds.padded(TAPS)), flows.mask(number)) if number in frames else own
        )
        backend[compare_probes](
            own, other, direction, bounds, flows.probes[frame], flows.scale, taps, changes
        )
    model = GrainModel(*(backend.empty(shape, np.float32) for shape in (1, (3, 3), (2, _MAX_RADIUS + 1))))
    backend[fit_grain](changes, channels, backend.empty((PROBES + 1, 11), np.float32), model)
    return model


def _blur(
    planes: Float3, atlas: Atlas, taps: Float1, x: int, y: int, axis: int
) -> tuple[float, float, float, float]:
    """Return the weighted sums of three planes along one axis, over hole and ring, and of the weights."""
    one = two = three = total = 0.0
    middle, last = min(1, len(planes) - 1), len(planes) - 1
    for tap in range(2 * _MAX_RADIUS + 1):
        offset = (tap + 1) >> 1
        if taps[offset] == 0:
            break
        offset = offset if tap & 1 else -offset
        at, line, weight = x + offset * (1 - axis), y + offset * axis, taps[abs(offset)]
        if 0 <= at < planes.shape[2] and 0 <= line < planes.shape[1] and atlas.state[line, at] >= RING:
            one, two = one + weight * planes[0, line, at], two + weight * planes[middle, line, at]
            three, total = three + weight * planes[last, line, at], total + weight
    return one, two, three, total


@portable
def blur_rows(
    atlas: Atlas, image: Float3, model: GrainModel, seed: int, blurred: Float3, noise: Float3
) -> None:
    """Do the horizontal half of two blurs: of `image` into `blurred`, and of seeded white noise into `noise`.

    The first later separates the grain from the picture. The second gives the noise the grain's size.
    """
    for y, x in grid(*atlas.state.shape):
        if atlas.state[y, x] < RING:
            continue
        one, two, three, total = _blur(image, atlas, model.taps[1], x, y, 0)
        set_components(blurred, x, y, one / total, two / total, three / total)
        one = two = three = 0.0
        start = hash32(hash32(seed) + y) + x
        for tap in range(2 * _MAX_RADIUS + 1):
            weight = model.taps[0, (tap + 1) >> 1] / 1024
            if weight == 0:
                break
            bits = hash32(start + ((tap + 1) >> 1 if tap & 1 else -(tap >> 1)))
            one, two = one + weight * ((bits & 1023) - 511.5), two + weight * ((bits >> 10 & 1023) - 511.5)
            three += weight * ((bits >> 20) - 511.5)
        set_components(noise, x, y, one, two, three)


@portable
def find_fine_detail(
    atlas: Atlas, image: Float3, model: GrainModel, blurred: Float3, fine: Float3, power: Float2
) -> None:
    """Finish the blur vertically. Write `image` minus its blur to `fine`, and its square to `power`."""
    for y, x in grid(*atlas.state.shape):
        power[y, x] = -1
        if atlas.state[y, x] >= RING:
            one, two, three, total = _blur(blurred, atlas, model.taps[1], x, y, 1)
            one, two = image[0, y, x] - one / total, image[min(1, len(image) - 1), y, x] - two / total
            three = image[len(image) - 1, y, x] - three / total
            set_components(fine, x, y, one, two, three)
            power[y, x] = (one * one + two * two + three * three) / 3


@portable
def exchange_grain(
    atlas: Atlas,
    blend: Blend,
    model: GrainModel,
    strength: float,
    fine: Float3,
    power: Float2,
    noise: Float3,
    image: Float3,
) -> None:
    """Correct the grain of the fill in `image`, in place, so that it looks like the grain around the hole.

    Grain that would stand still from frame to frame is removed, and fresh `noise` is added where too little
    is left.
    """
    for y, x in grid(*atlas.state.shape):
        if atlas.state[y, x] != HOLE:
            continue
        local, count = power[y, x], 1
        for tap in range(16):  # a lattice over 7 x 7 pixels
            at, line = x + 2 * (tap & 3) - 3, y + 2 * (tap >> 2) - 3
            if 0 <= at < power.shape[1] and 0 <= line < power.shape[0] and power[line, at] >= 0:
                local, count = local + power[line, at], count + 1
        column, row = x // atlas.tiles.scale, y // atlas.tiles.scale
        noisy = min(1.0, 0.7 * model.variance[0] * count / max(local, 1e-12))
        removed = blend.frozen[row, column] * noisy * min(strength, 1.0)
        added = strength * sqrt(max(1 - blend.moving[row, column], 0.0))
        one, two, three, _ = _blur(noise, atlas, model.taps[0], x, y, 1)
        for channel in range(len(image)):
            fresh = model.mix[channel, 0] * one + model.mix[channel, 1] * two + model.mix[channel, 2] * three
            image[channel, y, x] += added * fresh - removed * fine[channel, y, x]


def renew_grain(
    backend: Backend,
    atlas: Atlas,
    image: DeviceArray,
    blend: Blend,
    model: GrainModel,
    *,
    strength: float,
    seed: int,
) -> None:
    """Give the hole of a (C, H, W) image moving grain, in place."""
    blurred, noise, fine = (backend.empty(image.shape, np.float32) for _ in range(3))
    power = backend.empty(atlas.state.shape, np.float32)
    backend[blur_rows](atlas, image, model, seed, blurred, noise)
    backend[find_fine_detail](atlas, image, model, blurred, fine, power)
    backend[exchange_grain](atlas, blend, model, strength, fine, power, noise, image)
