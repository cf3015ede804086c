"""Following hole pixels along the flow to frames that show them, and weighing what each source offers.

A hole pixel has up to six sources, numbered by the constants below. The first four are the ends of paths.
"""

from math import floor, sqrt
from typing import NamedTuple

import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.kernels.image.filters import bilinear
from vinbatch.kernels.portable.language import (
    Byte2,
    Byte3,
    Float2,
    Float3,
    Float4,
    Int1,
    Int2,
    atomic_add,
    atomic_max,
    clamp,
    grid,
    portable,
)
from vinbatch.kernels.table import Backend
from vinbatch.methods.flow.atlas import Atlas, Tiles, in_atlas, in_picture, is_traced
from vinbatch.methods.flow.fields import FOREGROUND, IN_HOLE, FlowStore
from vinbatch.motion.blocks import CELL

# Along the dominant layer, along the nearest motion, and through the anchor frames on each side.
BACK, AHEAD, LOCAL_BACK, LOCAL_AHEAD, PAST_ANCHOR, COMING_ANCHOR = range(6)
SOURCES = 6

# `Summary.counts` has the traced pixels that use each source, and then these counts.
UNFINISHED = 6  # and the next: paths back and ahead that stopped only because no more flow was stored
DOUBTFUL = 8  # pixels that need a better fill than the past anchor's, and pass the coming one
UNSEEN = 9  # pixels that no frame in reach shows
TRACED = 10
UNCOVERED = 11  # pixels that have no source
REPEATED = 12  # not a count: 1 if the picture repeats an earlier one
COUNTS = 13

# `Sources.flags`: no source at all, none but the local paths, and unseen and unmoved since the past anchor.
NO_SOURCE, NO_LASTING_SOURCE, STUCK = 1, 2, 4

SYNTHETIC_AGE = 25.0  # synthesised pixels count as much as real ones this many frames old

_FADE = 4.0  # frames over which one source takes over from another
_LOCAL_WEIGHT = 1.0  # of the nearest motion, against the dominant layer's
_STUCK_DISTANCE = 2.0  # working pixels
_LOST = 255  # the step count of a path that has left the picture
_NOWHERE = -1e6  # the position of a path that does not pass an anchor
_FAR = 1 << 20  # boxes hold this less their left and top, so that all four sides are maxima


class Limits(NamedTuple):
    """How far paths go in one direction of time, in frames."""

    stored: int  # for which the flow is in the store
    last: int  # to the last frame that may be read
    reach: int  # the same if the shot did not end
    anchor: int  # to the anchor frame, or -1 if there is none


class Paths(NamedTuple):
    """Where the traced pixels of an atlas go. Positions are x, y in working pixels of the picture."""

    steps: Byte3  # (2 or 4, h, w) frames to the one that shows the pixel; 0 or _LOST if none does
    ends: Float4  # (2 or 4, h, w, 2) its position there
    passing: Float4  # (2, h, w, 2) its position in the anchor frame, if it is still hidden there


class AnchorHistory(NamedTuple):
    """What is known about the fill of an anchor frame, on that frame's own atlas."""

    tiles: Tiles
    real: Float2  # (h, w) the share that was seen and not synthesised
    age: Float2  # (h, w) frames from the pictures that it was read from
    distance: int  # frames from the one being repaired, or -1 if there is no such anchor


class Sources(NamedTuple):
    """What each source offers each working pixel of hole and ring.

    All but `flags` are (SOURCES, h, w, ...).
    """

    weights: Float3  # before it is checked against the ring; where this is zero, the rest is not set
    steps: Byte3  # frames to the picture that is read, or 1 for an anchor; always set, to 0 if unused
    shifts: Float4  # x, y in working pixels from the pixel to where it is read
    ages: Float3
    real: Float3
    flags: Byte2


class Summary(NamedTuple):
    """What the host needs to know of a frame's tracing. Everything starts as zero."""

    counts: Int1
    boxes: Int2  # (2 * (reach + 1), 4) the working pixels read in each frame: row 2 * step + direction
    missing: Int2  # for each cell of the atlas: 2 if it needs synthesis, 1 if only an anchor's would


@portable
def trace_paths(
    atlas: Atlas, store: FlowStore, frame: int, back: Limits, ahead: Limits, paths: Paths, counts: Int1
) -> None:
    """Follow hole pixels along the stored flow, backward and forward, until each reaches known picture.

    `paths` gets the number of frames and the end position of each, and `counts` the totals.
    """
    for path, y, cell in grid(len(paths.steps), len(atlas.owners), atlas.owners.shape[1] // CELL):
        direction, moving = path & 1, 0
        stored, last = ahead.stored if direction else back.stored, ahead.last if direction else back.last
        anchor = -1 if path >= LOCAL_BACK else ahead.anchor if direction else back.anchor
        if path >= LOCAL_BACK:
            last = min(last, back.reach)
        steps, ends, passing = paths.steps[path, y], paths.ends[path, y], paths.passing[direction, y]
        for x in range(cell * CELL, (cell + 1) * CELL):
            if is_traced(atlas, x, y):
                column, row = in_picture(atlas.tiles, x, y)
                steps[x], ends[x, 0], ends[x, 1], moving = 0, column, row, moving | 1 << (x & 3)
                if path < LOCAL_BACK:
                    passing[x, 0], passing[x, 1] = column if anchor == 0 else _NOWHERE, row
        slot = frame % store.slots if moving else 0
        for step in range(1, min(stored, last) + 1 if moving else 0):
            flow = store.flows[slot, path]
            slot += 2 * direction - 1
            slot = 0 if slot == store.slots else store.slots - 1 if slot < 0 else slot
            hidden = store.hidden[slot]
            blocking = IN_HOLE | (FOREGROUND << direction if path < LOCAL_BACK and step < last else 0)
            for x in range(cell * CELL, (cell + 1) * CELL):
                if moving >> (x & 3) & 1:
                    across, down = (ends[x, 0] + 0.5) / CELL - 0.5, (ends[x, 1] + 0.5) / CELL - 0.5
                    across, down = (
                        ends[x, 0] + bilinear(flow, across, down, 0),
                        ends[x, 1] + bilinear(flow, across, down, 1),
                    )
                    ends[x, 0], ends[x, 1], column, row = across, down, floor(across + 0.5), floor(down + 0.5)
                    if not (-1 <= column <= hidden.shape[1] and -1 <= row <= hidden.shape[0]):
                        steps[x], moving = _LOST, moving ^ 1 << (x & 3)
                    elif (
                        not hidden[clamp(row, 0, len(hidden) - 1), clamp(column, 0, hidden.shape[1] - 1)]
                        & blocking
                    ):
                        steps[x], moving = step, moving ^ 1 << (x & 3)
                    elif step == anchor:
                        passing[x, 0], passing[x, 1] = across, down
            if not moving:
                break
        if moving and stored < last:
            atomic_add(counts, UNFINISHED + direction, 1)


@portable
def pass_in_one_step(atlas: Atlas, flow: Float3, passing: Float3) -> None:
    """Write where the traced pixels lie after one step along `flow`."""
    for y, x in grid(*atlas.owners.shape):
        if is_traced(atlas, x, y):
            column, row = in_picture(atlas.tiles, x, y)
            across, down = (column + 0.5) / CELL - 0.5, (row + 0.5) / CELL - 0.5
            passing[y, x, 0] = column + bilinear(flow, across, down, 0)
            passing[y, x, 1] = row + bilinear(flow, across, down, 1)


def _steps(paths: Paths, path: int, x: int, y: int) -> int:
    """Return the frames to the one that shows a traced pixel along a path, or 0 if none does."""
    return 0 if paths.steps[path, y, x] == _LOST else paths.steps[path, y, x]


def _in_reach(steps: int, reach: int) -> float:
    """Return a weight that falls to zero at the limit, so that nothing comes into view suddenly."""
    return min((reach + 1 - steps) / min(_FADE, reach), 1.0) if steps else 0.0


def _history(anchor: AnchorHistory, passing: Float3, x: int, y: int) -> tuple[float, float]:
    """Return the real share and the age of what a path finds in an anchor; the age is 0 if it finds
    nothing.
    """
    if anchor.distance < 0 or passing[y, x, 0] == _NOWHERE:
        return 0.0, 0.0
    column, row = in_atlas(anchor.tiles, floor(passing[y, x, 0] + 0.5), floor(passing[y, x, 1] + 0.5))
    if column < 0:
        return 0.0, 0.0
    return anchor.real[row, column], clamp(anchor.age[row, column] + anchor.distance, 1.0, SYNTHETIC_AGE)


def _offer(
    sources: Sources, kind: int, x: int, y: int, weight: float, steps: int, age: float, real: float
) -> None:
    """Record a source for a working pixel. Its weight falls with its age, as the flow's errors add up."""
    sources.weights[kind, y, x] = weight / sqrt(age) if weight > 0 else 0.0
    sources.steps[kind, y, x] = steps if weight > 0 else 0
    if weight > 0:
        sources.ages[kind, y, x], sources.real[kind, y, x] = age, real


class Fading(NamedTuple):
    """How the two anchors share a pixel."""

    coming: float  # the coming anchor's share where both have something
    always_doubt: bool  # the coming anchor is needed wherever an anchor is
    for_anchor: bool  # the result is itself a coming anchor, which takes all that the past one has


@portable
def weigh_sources(
    atlas: Atlas,
    paths: Paths,
    reach: tuple[int, int],
    past: AnchorHistory,
    coming: AnchorHistory,
    fading: Fading,
    sources: Sources,
    summary: Summary,
) -> None:
    """Write to `sources` the weight and the distance in frames of each place from which a hole pixel can be
    filled.

    Those are the ends of its backward and forward paths, and the two stored repairs `past` and `coming`.
    `summary` counts them.
    """
    for row, column in grid(*atlas.owners.shape):
        owner = atlas.owners[row, column]
        sources.flags[row, column] = 0
        if owner < 0:
            for kind in range(SOURCES):
                sources.steps[kind, row, column] = 0
            continue
        x, y = owner & 0xFFFF, owner >> 16
        back, ahead = _steps(paths, BACK, x, y), _steps(paths, AHEAD, x, y)
        in_reach = _in_reach(ahead, reach[1])
        _offer(sources, BACK, column, row, float(back > 0), back, back, 1.0)
        _offer(sources, AHEAD, column, row, in_reach, ahead, ahead, 1.0)
        for kind in range(LOCAL_BACK, PAST_ANCHOR):
            steps, weight = 0, 0.0
            if kind < len(paths.steps):  # it counts only where it leads elsewhere
                steps, own, other = (
                    _steps(paths, kind, x, y),
                    paths.ends[kind, y, x],
                    paths.ends[kind & 1, y, x],
                )
                apart = clamp(abs(own[0] - other[0]) + abs(own[1] - other[1]) - 1, 0.0, 1.0)
                weight = _LOCAL_WEIGHT * _in_reach(steps, reach[0]) * apart
            _offer(sources, kind, column, row, weight, steps, steps, 1.0)
        need = (
            0.0
            if back
            else clamp((ahead - reach[0]) / _FADE, 0.0, 1.0)
            if ahead and not fading.for_anchor
            else 1.0
        )
        past_real, past_age = _history(past, paths.passing[0], x, y)
        coming_real, coming_age = _history(coming, paths.passing[1], x, y)
        # Synthesis gives way to what is in reach.
        earlier = need * max(past_real, 1 - in_reach) if past_age > 0 else 0.0
        later = need * max(coming_real, 1 - in_reach) if coming_age > 0 else 0.0
        if earlier > 0 and later > 0:
            earlier, later = earlier * (1 - fading.coming), later * fading.coming
        _offer(sources, PAST_ANCHOR, column, row, earlier, 1, past_age, past_real)
        _offer(sources, COMING_ANCHOR, column, row, later, 1, coming_age, coming_real)
        left, top = in_picture(atlas.tiles, x, y)
        is_owner, used = x == column and y == row, 0
        for kind in range(SOURCES):
            if sources.steps[kind, row, column]:
                end = paths.ends[kind, y, x] if kind < PAST_ANCHOR else paths.passing[kind & 1, y, x]
                sources.shifts[kind, row, column, 0], sources.shifts[kind, row, column, 1] = (
                    end[0] - left,
                    end[1] - top,
                )
                used |= 1 << kind
                if is_owner:
                    summary.counts[kind] = 1
                if is_owner and kind < PAST_ANCHOR:
                    box = summary.boxes[2 * sources.steps[kind, row, column] + (kind & 1)]
                    _widen(box, floor(end[0]), floor(end[1]))
        if is_owner:
            moved = abs(paths.passing[0, y, x, 0] - left) + abs(paths.passing[0, y, x, 1] - top)
            # No new picture will push out what such a pixel holds, even if it is the remains of a passer-by.
            stuck = not back and not ahead and moved < _STUCK_DISTANCE
            lasting = used & ~(1 << LOCAL_BACK | 1 << LOCAL_AHEAD)
            sources.flags[y, x] = NO_SOURCE * (used == 0) + NO_LASTING_SOURCE * (lasting == 0) + STUCK * stuck
            doubtful = stuck or fading.always_doubt or (not ahead and past_real < 0.5)
            if doubtful and need > 0 and paths.passing[1, y, x, 0] != _NOWHERE:
                summary.counts[DOUBTFUL] = 1
            if not used:
                summary.counts[UNCOVERED] = 1
            if fading.for_anchor:
                atomic_add(summary.counts, TRACED, 1)
                atomic_add(summary.counts, UNSEEN, not back and not ahead)


def _widen(box: Int1, x: int, y: int) -> None:
    """Make a box of the summary hold a pixel.

    Most pixels are inside already, and need no atomic operation.
    """
    if _FAR - x > box[0] or _FAR - y > box[1] or x + 2 > box[2] or y + 2 > box[3]:
        atomic_max(box, 0, _FAR - x)
        atomic_max(box, 1, _FAR - y)
        atomic_max(box, 2, x + 2)
        atomic_max(box, 3, y + 2)


def _is_all_flagged(flags: Byte2, flag: int, x: int, y: int) -> bool:
    """Return whether all 3 x 3 working pixels around x, y have a flag."""
    if not (0 < x < flags.shape[1] - 1 and 0 < y < flags.shape[0] - 1):
        return False
    for row in range(y - 1, y + 2):
        for column in range(x - 1, x + 2):
            if not flags[row, column] & flag:
                return False
    return True


@portable
def find_missing(flags: Byte2, missing: Byte2, cells: Int2) -> None:
    """Write which working pixels need synthesis, and each cell's maximum, in the levels of `Summary.missing`.

    Slivers less than three pixels wide are too narrow to have texture, and are left to the smooth fill.
    """
    for y, x in grid(*flags.shape):
        level = 0
        for row in range(y - 1, y + 2 if flags[y, x] & NO_LASTING_SOURCE else 0):
            for column in range(x - 1, x + 2):
                if level < 2 and _is_all_flagged(flags, NO_LASTING_SOURCE, column, row):
                    level = 1 + _is_all_flagged(flags, NO_SOURCE, column, row)
        missing[y, x] = level
        if level:
            atomic_max(cells[y >> 2], x >> 2, level)


def new_paths(backend: Backend, atlas: Atlas, count: int) -> Paths:
    """Allocate the first `count` paths of an atlas."""
    shape = atlas.owners.shape
    ends, passing = (backend.empty((planes, *shape, 2), np.float32) for planes in (count, 2))
    return Paths(backend.empty((count, *shape), np.uint8), ends, passing)


def new_sources(backend: Backend, atlas: Atlas) -> Sources:
    """Allocate the sources of an atlas."""
    shape = SOURCES, *atlas.owners.shape
    weights, ages, real = (backend.empty(shape, np.float32) for _ in range(3))
    steps, flags = backend.empty(shape, np.uint8), backend.empty(shape[1:], np.uint8)
    return Sources(weights, steps, backend.empty((*shape, 2), np.float32), ages, real, flags)


def split_summary(words: Int1, atlas: Atlas) -> Summary:
    """View one int32 array, on the host or the backend, as a summary."""
    start = len(words) - atlas.narrow.size
    return Summary(
        words[:COUNTS], words[COUNTS:start].reshape(-1, 4), words[start:].reshape(atlas.narrow.shape)
    )


def summary_size(atlas: Atlas, reach: int) -> int:
    """Return the length of the array that holds a summary."""
    return int(COUNTS + 8 * (reach + 1) + atlas.narrow.size)


def frames_read(summary: Summary) -> list[tuple[int, Rect]]:
    """Return the offset of each frame in which a path ends, in rising order, and a box around the ends."""
    found = [
        (index // 2 * (1 if index & 1 else -1), Rect(_FAR - left, _FAR - top, right, bottom))
        for index, (left, top, right, bottom) in enumerate(summary.boxes.tolist())
        if left
    ]
    return sorted(found)
