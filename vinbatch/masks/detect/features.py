"""The input of the mark network: how a frame differs from four aligned neighbours, relative to its grain.

The neighbours are warped by optical flow, which also removes gate weave, and matched in brightness, which
removes flicker. Both are for comparison only. Changing anything here needs a new training of the network.
"""

from collections.abc import Sequence
from math import log, sqrt
from typing import NamedTuple

import numpy as np

from vinbatch.kernels.portable.language import Float2, Float3, clamp, grid, portable
from vinbatch.kernels.table import Backend, DeviceArray

CHANNELS = 12
SIZE_MULTIPLE = 16  # the network halves the size four times

_SMOOTH_FLOW_STEP = 8  # pixels between the vectors of the median-filtered flow
_FLICKER_STEP = 48  # pixels between the samples of the flicker gain; its median covers five of them
_FLICKER_OFFSET = 8.0  # grey levels added before a gain is applied, so that it is stable in black
_NOISE_STEP = 4  # pixels between the samples from which grain is measured
_NOISE_KNOTS = 5  # brightness levels at which grain is measured
_NOISE_PRIOR = 0.03  # weight of the whole frame's grain at each of them, as a share of the samples
_LINE_CAP = 40.0  # grey levels; differences are limited to this before they are averaged down a column


class Comparison(NamedTuple):
    """A frame compared with its neighbours. All arrays are float32, on the backend."""

    features: DeviceArray  # (H', W', CHANNELS), padded with zeros to a multiple of SIZE_MULTIPLE
    difference: DeviceArray  # (H, W) grey levels by which the frame exceeds the neighbours' median
    noise: DeviceArray  # (H, W) usual size of that difference at each pixel's brightness
    disagreement: DeviceArray  # (H, W) absolute difference between the two nearest neighbours


class _Aligned(NamedTuple):
    """A neighbour after warping, and the flow that warped it."""

    luma: Float2
    flow: Float3


def compare_with_neighbours(
    backend: Backend,
    luma: DeviceArray,
    neighbours: Sequence[DeviceArray],
    flows: Sequence[DeviceArray],
    *,
    one_sided: bool,
) -> Comparison:
    """Compare a frame's (H, W) float32 luma, 0 to 255, with that of four neighbours.

    The two nearest neighbours come first. `flows` has the (h, w, 2) flow to each, at any size and in its own
    pixels. `one_sided` says that all of them lie before the frame, or all after it.
    """
    image, (height, width) = backend.image, luma.shape
    aligned = []
    for number, (neighbour, flow) in enumerate(zip(neighbours, flows, strict=True)):
        # Flow bends to hide a large mark. The far neighbours get a median-filtered flow, which does not.
        flow = _resize_flow(backend, flow, luma.shape, smooth=number >= 2)
        aligned.append(_Aligned(image.warp(neighbour, flow, cubic=number < 2), flow))
    gains = _flicker_gains(backend, luma, [neighbour.luma for neighbour in aligned])
    differences = backend.empty((height, width, 5), np.float32)
    difference, capped, disagreement = (backend.empty(luma.shape, np.float32) for _ in range(3))
    first, second, third, fourth = aligned
    backend[subtract_neighbours](
        luma, first, second, third, fourth, gains, differences, difference, capped, disagreement
    )
    noise = _grain_by_brightness(backend, luma, difference)
    columns = image.box_blur(luma, (41, 1))
    padded = (-(-side // SIZE_MULTIPLE) * SIZE_MULTIPLE for side in luma.shape)
    features = backend.empty((*padded, CHANNELS), np.float32)
    backend[stack_features](
        luma,
        differences,
        difference,
        image.box_blur(capped, (21, 1)),
        columns - image.box_blur(columns, (1, 9)),
        image.box_blur(luma, (9, 9)),
        noise,
        float(one_sided),
        features,
    )
    return Comparison(features, difference, noise, disagreement)


def _reduced(shape: tuple[int, ...], step: int) -> tuple[int, int]:
    """Return the height and width of an image that has one sample for every `step` pixels."""
    return max(1, shape[0] // step), max(1, shape[1] // step)


def _resize_flow(backend: Backend, flow: DeviceArray, shape: tuple[int, int], *, smooth: bool) -> DeviceArray:
    """Return a flow at the size and in the pixels of `shape`, median-filtered if `smooth` is set."""
    image, (height, width, _) = backend.image, flow.shape
    if smooth:
        flow = image.median(image.resize(flow, _reduced(flow.shape, _SMOOTH_FLOW_STEP), "area"), (5, 5))
    if (height, width) != shape:
        flow = backend.xp.stack(
            [flow[..., 0] * (shape[1] / width), flow[..., 1] * (shape[0] / height)], axis=2
        )
    return flow if flow.shape[:2] == shape else image.resize(flow, shape)


def _flicker_gains(backend: Backend, luma: DeviceArray, neighbours: list[DeviceArray]) -> DeviceArray:
    """Return the (H, W, 4) smooth gains that bring each aligned neighbour to the frame's brightness."""
    image, xp, cells = backend.image, backend.xp, _reduced(luma.shape, _FLICKER_STEP)
    means = xp.stack([image.resize(each, cells, "area") for each in (luma, *neighbours)], axis=2)
    means = xp.maximum(means, 0) + _FLICKER_OFFSET
    return image.resize(image.median(xp.clip(means[..., :1] / means[..., 1:], 0.6, 1.6), (5, 5)), luma.shape)


def _grain_by_brightness(backend: Backend, luma: DeviceArray, difference: DeviceArray) -> DeviceArray:
    """Return, for each pixel, the frame's geometric mean difference at that pixel's brightness, plus one."""
    xp, samples = backend.xp, np.s_[::_NOISE_STEP, ::_NOISE_STEP]
    sizes = xp.log(xp.abs(difference[samples]) + 0.5)
    knots = xp.clip((luma[samples] - difference[samples]) * ((_NOISE_KNOTS - 1) / 255), 0, _NOISE_KNOTS - 1)
    weights = xp.maximum(1 - xp.abs(knots - xp.arange(_NOISE_KNOTS, dtype=np.float32)[:, None, None]), 0)
    totals = (weights * sizes).sum(axis=(1, 2), keepdims=True) + _NOISE_PRIOR * sizes.sum()
    means = totals / (weights.sum(axis=(1, 2), keepdims=True) + _NOISE_PRIOR * sizes.size)
    return backend.image.resize(1 + xp.exp((weights * means).sum(axis=0)), luma.shape)


def _neighbour_level(neighbour: _Aligned, gain: float, y: int, x: int, outside: float) -> float:
    """Return a neighbour's level at a pixel after the gain, or `outside` if its flow leaves the picture."""
    height, width = neighbour.luma.shape
    across, down = x + neighbour.flow[y, x, 0], y + neighbour.flow[y, x, 1]
    if across <= -1 or down <= -1 or across >= width or down >= height:
        return outside
    return (neighbour.luma[y, x] + _FLICKER_OFFSET) * gain - _FLICKER_OFFSET


@portable
def subtract_neighbours(
    luma: Float2,
    first: _Aligned,
    second: _Aligned,
    third: _Aligned,
    fourth: _Aligned,
    gains: Float3,
    differences: Float3,
    difference: Float2,
    capped: Float2,
    disagreement: Float2,
) -> None:
    """Write the frame minus each neighbour, and minus their range, to `differences`.

    `difference` gets the frame minus their median, and `capped` the same within the cap for lines.
    """
    for y, x in grid(*luma.shape):
        level = luma[y, x]
        b = _neighbour_level(second, gains[y, x, 1], y, x, -1000.0)
        a = _neighbour_level(first, gains[y, x, 0], y, x, level if b == -1000.0 else b)
        if b == -1000.0:
            b = a
        c = _neighbour_level(third, gains[y, x, 2], y, x, a)
        d = _neighbour_level(fourth, gains[y, x, 3], y, x, b)
        low, high = min(a, b), max(a, b)
        one, two = max(low, min(c, d)), min(high, max(c, d))  # the middle two of the four
        differences[y, x, 0] = level - a
        differences[y, x, 1] = level - b
        differences[y, x, 2] = level - c
        differences[y, x, 3] = level - d
        differences[y, x, 4] = level - clamp(level, min(low, two), max(high, one))
        difference[y, x] = level - clamp((one + two) / 2, low, high)
        capped[y, x] = clamp(difference[y, x], -_LINE_CAP, _LINE_CAP)
        disagreement[y, x] = high - low


def _compress(value: float) -> float:
    """Return about half of a small value, and half the square root of a large one, with its sign."""
    return 0.5 * value / sqrt(1 + abs(value))


@portable
def stack_features(
    luma: Float2,
    differences: Float3,
    difference: Float2,
    column_difference: Float2,
    column_contrast: Float2,
    blurred: Float2,
    noise: Float2,
    one_sided: float,
    features: Float3,
) -> None:
    """Write the network's input: nine contrasts over the grain, the luma, the grain and `one_sided`."""
    for y, x in grid(features.shape[0], features.shape[1]):
        if y >= luma.shape[0] or x >= luma.shape[1]:
            for channel in range(CHANNELS):
                features[y, x, channel] = 0.0
        else:
            scale = 1 / noise[y, x]
            for channel in range(5):
                features[y, x, channel] = _compress(scale * differences[y, x, channel])
            features[y, x, 5] = _compress(scale * difference[y, x])
            features[y, x, 6] = _compress(2 * scale * column_difference[y, x])
            features[y, x, 7] = _compress(2 * scale * column_contrast[y, x])
            features[y, x, 8] = _compress(scale * (luma[y, x] - blurred[y, x]))
            features[y, x, 9] = luma[y, x] / 128 - 1
            features[y, x, 10] = log(noise[y, x]) - 1.3
            features[y, x, 11] = one_sided
