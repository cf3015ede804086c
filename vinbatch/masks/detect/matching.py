"""Searching the neighbouring frames for an object that looks like a candidate mark.

Dirt is on one frame only. A bird, a ball or a spoke that optical flow could not follow is in both neighbours
too, on a straight path, and block matching along such paths finds it there.
"""

import numpy as np

from vinbatch.kernels.image.opencv import Components
from vinbatch.kernels.portable.language import Float1, Float2, Int1, Int2, Int3, clamp, grid, portable
from vinbatch.kernels.table import Backend, DeviceArray

_SEARCHED = 256  # candidates, the surest first
_CORE, _SAMPLES = 24, 40  # pixels that are compared: at most this many of the candidate, then of its rim
_RIM = 2  # pixels
_REACH, _STEP = 42, 2  # pixels a frame that an object may move, and between the paths that are tried
_ROWS = 2 * _REACH // _STEP + 1
_BEND = 2  # pixels by which an object may be off the straight path in each neighbour
_NO_MATCH = 1000.0


def best_match_errors(
    backend: Backend, lumas: list[DeviceArray], found: Components, priority: DeviceArray, *, one_sided: bool
) -> tuple[DeviceArray, DeviceArray]:
    """Return the labels that were searched, and how badly each matches on its best path.

    `lumas` are the (H, W) float32 frame and its two nearest neighbours. An error is relative to the
    candidate's contrast with its rim: about 1 for dirt, and near 0 for an object. Only candidates with a
    positive int32 `priority` are searched, the highest first. Unused entries have label 0.
    """
    xp, count, luma = backend.xp, len(priority), lumas[0]
    # The label is in the low digits, so that equal priorities have one order on every backend.
    ranked = xp.sort(xp.maximum(priority, 0) * count + xp.arange(count, dtype=np.int32))[-_SEARCHED:]
    labels = xp.where(ranked >= count, ranked % count, 0).astype(np.int32)
    near = backend.image.dilate(found.labels.astype(np.float32), (2 * _RIM + 1, 2 * _RIM + 1))
    points, counts = (
        backend.empty(shape, np.int32) for shape in ((len(labels), _SAMPLES, 2), (len(labels), 2))
    )
    backend[choose_samples](found.labels, near, found.boxes, labels, points, counts)
    levels = xp.stack([each[::8, ::8] for each in lumas[:3]]).mean(axis=(1, 2)) + 1
    errors = backend.empty((len(labels), _ROWS), np.float32)
    backend[search_paths](luma, lumas[1], lumas[2], levels, 2 if one_sided else -1, points, counts, errors)
    return labels, errors.min(axis=1)


@portable
def choose_samples(owners: Int2, near: Float2, boxes: Int2, labels: Int1, points: Int3, counts: Int2) -> None:
    """Write y, x of evenly spread pixels of each label and of its rim in `near`, and the two counts."""
    for number, is_rim in grid(len(labels), 2):
        label, total, seen, taken = labels[number], 0, 0, 0
        first, room = _CORE * is_rim, _SAMPLES - _CORE if is_rim > 0 else _CORE
        left, top = max(boxes[label, 0] - _RIM, 0), max(boxes[label, 1] - _RIM, 0)
        right, bottom = min(boxes[label, 2] + _RIM, near.shape[1]), min(boxes[label, 3] + _RIM, near.shape[0])
        for sweep in range(2):  # the first counts, and the second takes
            for y in range(top, bottom):
                for x in range(left, right):
                    if label > 0 and int(near[y, x]) == label and owners[y, x] == label * (1 - is_rim):
                        if sweep > 0 and taken < room and seen * room >= taken * total:
                            points[number, first + taken, 0] = y
                            points[number, first + taken, 1] = x
                            taken += 1
                        total += 1 - sweep
                        seen += sweep
        counts[number, is_rim] = taken


def _level(image: Float2, y: int, x: int) -> float:
    """Return a pixel of an image, or the nearest one if the position is outside it."""
    return image[clamp(y, 0, image.shape[0] - 1), clamp(x, 0, image.shape[1] - 1)]


def _error(
    luma: Float2, other: Float2, gain: float, points: Int2, counts: Int1, down: int, across: int, limit: float
) -> float:
    """Return how a candidate differs from `gain * other` after a shift, in grey levels, or `limit` if less.

    Its own pixels are compared one by one. Its rim counts by its mean, since an object's background changes.
    """
    core, rim = 0.0, 0.0
    for n in range(counts[0]):
        y, x = points[n, 0], points[n, 1]
        core += abs(luma[y, x] - gain * _level(other, y + down, x + across))
        if core >= limit * counts[0]:
            return limit
    for n in range(_CORE, _CORE + counts[1]):
        y, x = points[n, 0], points[n, 1]
        rim += luma[y, x] - gain * _level(other, y + down, x + across)
    return min(core / counts[0] + 0.6 * abs(rim) / counts[1], limit)


@portable
def search_paths(
    luma: Float2,
    first: Float2,
    second: Float2,
    levels: Float1,
    ratio: int,
    points: Int3,
    counts: Int2,
    errors: Float2,
) -> None:
    """Write, for each candidate and vertical speed, the least relative error over the horizontal speeds.

    An object's shift in `second` is `ratio` times that in `first`. `levels` are the three images' means.
    """
    for number, row in grid(*errors.shape):
        own, count, down = points[number], counts[number], row * _STEP - _REACH
        errors[number, row] = _NO_MATCH
        if count[0] > 0 and count[1] > 0:
            contrast, near, far = 0.0, levels[0] / levels[1], levels[0] / levels[2]
            for n in range(count[0]):
                contrast += luma[own[n, 0], own[n, 1]] / count[0]
            for n in range(_CORE, _CORE + count[1]):
                contrast -= luma[own[n, 0], own[n, 1]] / count[1]
            contrast = abs(contrast) + 1
            best, place = 1.5 * contrast, _REACH + 1
            for column in range(_ROWS):
                across = column * _STEP - _REACH
                error = _error(luma, first, near, own, count, down, across, best)
                if error < best:
                    error += _error(luma, second, far, own, count, ratio * down, ratio * across, best)
                if error < best:
                    best, place = error, across
            if place <= _REACH:
                one, two = contrast, contrast
                for y in range(-_BEND, _BEND + 1):
                    for x in range(-_BEND, _BEND + 1):
                        one = _error(luma, first, near, own, count, down + y, place + x, one)
                        two = _error(luma, second, far, own, count, ratio * down + y, ratio * place + x, two)
                errors[number, row] = max(one, two) / contrast
