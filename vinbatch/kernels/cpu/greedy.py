"""Numba version of greedy filling.

The search is exhaustive in effect. It starts from the offsets of the previous frame and of the
patches nearby, and most candidates then fall to a lower bound on their distance, computed from sums
over small blocks a row at a time.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.kernels.cpu._strips import compiled, distance, flat_planes, load_patch, new_patch
from vinbatch.kernels.reference.greedy import (
    BOTTOM,
    FULL_CONFIDENCE,
    HINT,
    LEFT,
    MAX_DATA_TERM,
    RIGHT,
    RIVALS,
    TOP,
)
from vinbatch.kernels.reference.patches import (
    FILLED,
    KNOWN,
    MISSING,
    POSITION_BITS,
    SOURCE,
    UNMATCHED,
    Scene,
)

_BLOCK = 4  # side of the blocks whose sums give the lower bound, in pixels
_BLOCK_BITS = 4  # log2 of its area
_RUN = 32  # rows are rounded up to this many candidates, which spares the vector loop a scalar tail
_MAX_DISTANCE = UNMATCHED - _BLOCK**2  # just below the lower bound given to pixels that are not sources
_LAST_POSITION = 2**POSITION_BITS - 1


# Keep this name, like that of `Scene`, for Numba's disk cache.
class _Work(NamedTuple):
    """Flat arrays that last for one call."""

    planes: np.ndarray
    state: np.ndarray
    confidence: np.ndarray
    priority: np.ndarray  # 0 off the front
    shifts: np.ndarray  # from each filled pixel to where it came from
    sums: np.ndarray  # of each plane, over the block that starts at each pixel
    responses: np.ndarray  # of lightness to each quarter of the taper
    strips: np.ndarray
    offsets: np.ndarray
    blocks: np.ndarray  # the target's blocks: offset, weight and three sums
    lower_bounds: np.ndarray  # lower bounds along one row of candidates
    histogram: np.ndarray


def fill_greedily(
    scene: Scene, cells: np.ndarray, taper: np.ndarray, inner: int, shortlist: int
) -> np.ndarray:
    """Fill the scene's MISSING pixels patch by patch in place; return each patch's round and source."""
    height, width = scene.state.shape
    stacked = np.pad(scene.planes.reshape(-1, width), ((0, _RUN), (0, 0)))
    work = _Work(
        flat_planes(scene),
        scene.state.ravel(),
        (scene.state.ravel() >= KNOWN) * np.int32(FULL_CONFIDENCE),
        np.zeros(height * width, np.int64),
        np.zeros(height * width, np.int32),
        cv2.boxFilter(stacked, cv2.CV_16S, (_BLOCK, _BLOCK), anchor=(0, 0), normalize=False).ravel(),
        _quarter_means(scene, taper) if shortlist else np.zeros((4, 0), np.uint8),
        *new_patch(scene),
        np.zeros((len(scene.planes) * (len(taper) // _BLOCK) ** 2, 5), np.int64),
        np.zeros(width + _RUN, np.uint32),
        np.zeros(256, np.int64),
    )
    steps = np.zeros((2, height * width), np.int32)
    _fill_rounds(
        scene, work, cells, taper, inner, shortlist, np.zeros((2, *cells.shape[:2]), np.int64), steps
    )
    scene.planes[0] = work.planes[: 3 * height * width].reshape(3, height, width)
    return steps.reshape(2, height, width)


def _quarter_means(scene: Scene, taper: np.ndarray) -> np.ndarray:
    """Return the (4, H * W) weighted mean lightness of each quarter of the patch at every pixel."""
    radius, light = scene.radius, scene.planes[0, 0].astype(np.float64)
    responses = []
    for top, left in ((0, 0), (0, radius), (radius, 0), (radius, radius)):
        quarter = taper[top : top + radius + 1, left : left + radius + 1]
        summed = cv2.filter2D(light, -1, quarter.astype(np.float64), anchor=(radius - left, radius - top))
        responses.append(np.rint(summed).astype(np.int32).ravel() // quarter.sum())
    return np.array(responses, np.uint8)


@compiled
def _fill_rounds(
    scene: Scene,
    work: _Work,
    cells: np.ndarray,
    taper: np.ndarray,
    inner: int,
    shortlist: int,
    keys: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Fill patches in rounds, by priority, until the hole is closed, and record them in `steps`.

    `keys` holds each cell's best priority and position: now, and at the start of the round.
    """
    width, side, (rows, columns) = scene.state.shape[1], len(taper), cells.shape[:2]
    now, began = keys[0], keys[1]
    _update_priorities(scene, work, now, inner, np.int64(0), max(scene.state.shape))
    for number in range(1, work.state.size):
        active = False
        for cell in range(now.size):
            began.flat[cell] = now.flat[cell]
            active |= now.flat[cell] > 0
        if not active:
            return
        for cell in range(now.size):
            row, column = divmod(cell, columns)
            key = rival = began[row, column]
            if key == 0:
                continue
            for y in range(max(row - RIVALS, 0), min(row + RIVALS + 1, rows)):
                for x in range(max(column - RIVALS, 0), min(column + RIVALS + 1, columns)):
                    rival = max(rival, began[y, x])
            if key == rival:
                target = _LAST_POSITION - (key & _LAST_POSITION)
                source = _best_source(scene, work, cells[row, column], taper, shortlist, target)
                _paste(work, width, taper, side // 2, inner, target, source)
                _update_priorities(scene, work, now, inner, target, 2 * inner)
                steps[0, target], steps[1, target] = number, source


@compiled
def _update_priorities(
    scene: Scene, work: _Work, keys: np.ndarray, inner: int, centre: int, reach: int
) -> None:
    """Recompute the fill priorities within `reach` of a pixel, and the best one of each cell there."""
    state, priority, (height, width) = work.state, work.priority, scene.state.shape
    side, (row, column) = 2 * scene.radius + 1, divmod(centre, width)
    top, bottom = max(row - reach, 0), min(row + reach + 1, height)
    left, right = max(column - reach, 0), min(column + reach + 1, width)
    for y in range(top, bottom):
        for at in range(y * width + left, y * width + right):
            priority[at] = 0
            if state[at] >= FILLED and MISSING in (
                state[at - width],
                state[at - 1],
                state[at + 1],
                state[at + width],
            ):
                priority[at] = _priority(work, width, inner, at)
    for i in range(top // side, (bottom - 1) // side + 1):
        for j in range(left // side, (right - 1) // side + 1):
            key = 0
            for y in range(i * side, min(i * side + side, height)):
                for at in range(y * width + j * side, y * width + min(j * side + side, width)):
                    if priority[at]:
                        key = max(key, priority[at] << POSITION_BITS | _LAST_POSITION - at)
            keys[i, j] = key


@compiled
def _priority(work: _Work, width: int, inner: int, at: int) -> int:
    """Return the fill priority of the patch at flat index `at`: its confidence times its edge strength."""
    state, light, confidence = work.state, work.planes, work.confidence
    trust = across = down = 0
    for y in range(-inner, inner + 1):
        for x in range(-inner, inner + 1):
            trust += confidence[at + y * width + x]
    for y in range(-1, 2):
        for x in range(-1, 2):
            if state[at + y * width + x] == MISSING:
                across += x * (2 - abs(y))
                down += y * (2 - abs(x))
    along = 0
    for step, normal in ((np.int64(1), down), (width, -across)):
        ahead = at + step if state[at + step] >= FILLED else at
        behind = at - step if state[at - step] >= FILLED else at
        along += normal * (np.int64(light[ahead]) - light[behind]) * (1 if ahead - behind == 2 * step else 2)
    length = max(abs(across), abs(down)) + min(abs(across), abs(down)) // 2
    return trust * (1 + min(abs(along) // max(length, 1), MAX_DATA_TERM))


@compiled
def _best_source(
    scene: Scene, work: _Work, cell: np.ndarray, taper: np.ndarray, shortlist: int, target: int
) -> int:
    """Return the flat index of the source patch in the cell's search box that is most like the target."""
    planes, state, strips, offsets, lower_bounds = (
        work.planes,
        work.state,
        work.strips,
        work.offsets,
        work.lower_bounds,
    )
    width, radius = scene.state.shape[1], scene.radius
    left, right = cell[LEFT], cell[RIGHT]
    count = load_patch(scene, planes, target, strips, offsets)
    blocks = _load_blocks(scene, work, target)
    quarter, wanted, slack = _shortlist(work, width, cell, taper, shortlist, target)
    response = work.responses[quarter]
    best, least = -1, _MAX_DISTANCE
    for trial in range(10):
        near = target + radius // 2 * ((trial // 3 - 1) * width + trial % 3 - 1)
        source = target + (cell[HINT] if trial == 9 else work.shifts[near])
        inside = cell[TOP] <= source // width < cell[BOTTOM] and left <= source % width < right
        if inside and state[source] == SOURCE and not (shortlist and abs(response[source] - wanted) > slack):
            least = min(least, distance(planes, state.size, source, strips, offsets, count, least))
    # That was only a ceiling: the scan meets the same candidate again, unless an equal comes first.
    for y in range(cell[TOP], cell[BOTTOM]):
        first = y * width + left
        if not _bound_row(work, blocks, first, right - left):
            continue
        for x in range(right - left):
            if np.int64(lower_bounds[np.uint64(x)]) * _BLOCK**2 > least or (
                shortlist and abs(response[first + x] - wanted) > slack
            ):
                continue
            cost = distance(planes, state.size, first + x, strips, offsets, count, least)
            if cost <= least:
                best, least = first + x, cost - 1
    return best


@compiled
def _load_blocks(scene: Scene, work: _Work, target: int) -> int:
    """Store the offset, weight and colour sums of the target patch's small blocks; return their number."""
    size, width, count = work.state.size, scene.state.shape[1], 0
    for layer in range(len(scene.weights)):
        for top in range(-scene.radius, scene.radius + 2 - _BLOCK, _BLOCK):
            for left in range(-scene.radius, scene.radius + 2 - _BLOCK, _BLOCK):
                block = work.blocks[count]
                block[0], block[1] = 3 * layer * size + top * width + left, UNMATCHED
                block[2] = block[3] = block[4] = 0
                for pixel in range(_BLOCK**2):
                    at = target + (top + pixel // _BLOCK) * width + left + pixel % _BLOCK
                    block[1] = min(block[1], scene.weights[layer, work.state[at]])
                    for channel in range(3):
                        block[2 + channel] += work.planes[(3 * layer + channel) * size + at]
                count += block[1] > 0
    return count


@compiled
def _bound_row(work: _Work, blocks: int, first: int, count: int) -> bool:
    """Compute lower bounds on the patch distances of `count` candidates in a row; False if none is a source.

    The bounds follow from the Cauchy-Schwarz inequality, and are per pixel of a block.
    """
    lower_bounds, sums, size, sources = work.lower_bounds, work.sums, work.state.size, 0
    state = work.state[first : first + count]
    for x in range(count):
        lower_bounds[x] = 0
        sources += state[x] == SOURCE
    if not sources:
        return False
    for index in range(blocks):
        block = work.blocks[index]
        start, weight = first + block[0], np.int16(block[1])
        one, two, three = sums[start:], sums[start + size :], sums[start + 2 * size :]
        a, b, c = np.int16(block[2]), np.int16(block[3]), np.int16(block[4])
        for x in range(-(-count // _RUN) * _RUN):
            gap = np.int16(
                abs(np.int16(one[x] - a)) + abs(np.int16(two[x] - b)) + abs(np.int16(three[x] - c))
            )
            mean = np.int16(gap >> _BLOCK_BITS)
            lower_bounds[x] += np.int32(mean * np.int16(mean * weight))
    for x in range(count):
        lower_bounds[x] = lower_bounds[x] if state[x] == SOURCE else 2**32 - 1
    return True


@compiled
def _shortlist(
    work: _Work, width: int, cell: np.ndarray, taper: np.ndarray, count: int, target: int
) -> tuple[int, int, int]:
    """Return target's best-known quarter, its mean lightness and tolerance that admits `count` sources."""
    if count == 0:
        return 0, 0, 0
    radius, histogram = len(taper) // 2, work.histogram
    chosen = wanted = most = 0
    for quarter in range(4):
        known = summed = total = 0
        for y in range(quarter // 2 * radius, quarter // 2 * radius + radius + 1):
            for x in range(quarter % 2 * radius, quarter % 2 * radius + radius + 1):
                at = target + (y - radius) * width + x - radius
                if work.state[at] >= FILLED:
                    known, summed, total = (
                        known + 1,
                        summed + taper[y, x] * work.planes[at],
                        total + taper[y, x],
                    )
        if known > most:
            chosen, wanted, most = quarter, summed // total, known
    for gap in range(256):
        histogram[gap] = 0
    for y in range(cell[TOP], cell[BOTTOM]):
        for at in range(y * width + cell[LEFT], y * width + cell[RIGHT]):
            histogram[abs(work.responses[chosen, at] - wanted)] += work.state[at] == SOURCE
    slack, found = 0, histogram[0]
    while found < count and slack < 255:
        slack += 1
        found += histogram[slack]
    return chosen, wanted, slack


@compiled
def _paste(
    work: _Work, width: int, taper: np.ndarray, radius: int, inner: int, target: int, source: int
) -> None:
    """Blend the source patch into the target patch in place, and update its state and confidence."""
    state, planes, trust = work.state, work.planes, 0
    for y in range(-inner, inner + 1):
        for x in range(-inner, inner + 1):
            trust += work.confidence[target + y * width + x]
    for y in range(-inner, inner + 1):
        for x in range(-inner, inner + 1):
            at, share = target + y * width + x, taper[radius + y, radius + x]
            if state[at] == MISSING:
                state[at], share = FILLED, 256
                work.confidence[at] = max(1, trust // (2 * inner + 1) ** 2)
            if state[at] == FILLED:
                work.shifts[at] = source - target
                for sample in range(at, 3 * state.size, state.size):
                    planes[sample] = (
                        share * planes[sample + source - target] + (256 - share) * planes[sample] + 128
                    ) >> 8
