"""Lost frames: finding black, flashed and torn ones, and deciding from which frames each run is rebuilt.

A run is lost if the frames on both sides of it show the same scene and a band of rows in it shows something
else, or nothing. A fade changes gradually, black between scenes has different scenes on its sides, and a
camera flash or lightning still shows a picture. So those stay.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vinbatch.pipeline.cuts import Thumbnail, band_mismatch, unexplained_change
from vinbatch.pipeline.frame_ranges import intersect_ranges

MAX_RUN = 5  # frames; more than this between two good frames would be mostly invented motion
LONGEST_SOUGHT = 12  # frames; longer runs are taken to be picture
CONTEXT = LONGEST_SOUGHT + 2  # frames on each side that decide whether a frame is lost

_MAX_HELD = 2  # frames at the end of a shot that are replaced by their one neighbour
_BANDS = 4  # bands of rows that are compared one by one
_JUMP_RATIO, _JUMP_LEVELS = 1.6, 4.0  # a run starts and ends with this times the usual change, plus this
_SAME_SCENE = 0.45  # `unexplained_change` between the frames on both sides
_MIN_EXCESS = 0.4  # by which a lost band's mismatch exceeds the mismatch between those frames
_FADE_SHARE = 0.15  # a frame whose level differs from the next good one's by more is part of a fade
_FLASH_LEVELS = 12.0  # a frame that is this much brighter is lit, not lost, unless it has no detail
_FLAT_SHARE = 0.15  # of the neighbours' contrast, below which a band has no detail


class Rebuild(NamedTuple):
    """A run of lost frames, and the two frames between which it is interpolated. They may be the same."""

    frames: range
    before: int
    after: int


def find_lost_runs(thumbnails: Sequence[Thumbnail]) -> Iterator[range]:
    """Yield the index ranges of the lost runs among consecutive thumbnails."""
    bands = (
        np.stack([each.luma for each in thumbnails]).astype(np.float32).reshape(len(thumbnails), _BANDS, -1)
    )
    changes = np.abs(np.diff(bands, axis=0)).mean(axis=2)  # from each frame to the next, in each band
    start = 1
    while start < len(thumbnails) - 1:
        stops = range(start + 1, min(start + LONGEST_SOUGHT + 1, len(thumbnails)))
        runs = (range(start, stop) for stop in stops if _is_abrupt(changes, start, stop))
        run = next((run for run in runs if _is_lost(thumbnails, bands, run)), None)
        if run:
            yield run
        start = run.stop + 1 if run else start + 1


def _is_abrupt(changes: np.ndarray, start: int, stop: int) -> bool:
    """Return whether some band changes far more into and out of a run than just outside it."""
    outside = [changes[n] for n in (start - 2, stop) if 0 <= n < len(changes)]
    usual = np.min(outside, axis=0) if outside else 0
    return bool(
        (np.minimum(changes[start - 1], changes[stop - 1]) > _JUMP_RATIO * usual + _JUMP_LEVELS).any()
    )


def _is_lost(thumbnails: Sequence[Thumbnail], bands: np.ndarray, run: range) -> bool:
    """Return whether every frame of a run lacks a part of the scene that the frames on both sides show."""
    first, last = run.start - 1, run.stop
    before, after = thumbnails[first], thumbnails[last]
    outer = thumbnails[max(first - 1, 0)], thumbnails[min(last + 1, len(thumbnails) - 1)]
    fading = all(
        abs(one.level - two.level) > _FADE_SHARE * two.level
        for one, two in zip((before, after), outer, strict=True)
    )
    if fading or unexplained_change(before, after) > _SAME_SCENE + 0.02 * len(run):
        return False
    across, sides = band_mismatch(before, after, _BANDS), bands[[first, last]]
    for frame in run:
        mismatch = np.minimum(*(band_mismatch(side, thumbnails[frame], _BANDS) for side in (before, after)))
        flat = bands[frame].std(axis=1) < _FLAT_SHARE * sides.std(axis=2).min(axis=0)
        brighter = bands[frame].mean(axis=1) > sides.mean(axis=2).max(axis=0) + _FLASH_LEVELS
        is_lit = brighter.sum() > _BANDS / 2 and not flat.all()
        if is_lit or not (flat.all() or (mismatch > across + _MIN_EXCESS).any()):
            return False
    return True


def plan_rebuilds(runs: Iterable[range], shots: Sequence[range]) -> tuple[list[Rebuild], list[range]]:
    """Return how to rebuild each run within its shot, and the runs that are too long for that."""
    rebuilds, left = [], []
    for run in runs:
        for shot in shots:
            if not (frames := intersect_ranges(run, shot)):
                continue
            sides = [frame for frame in (frames.start - 1, frames.stop) if frame in shot]
            if sides and len(frames) <= (MAX_RUN if len(sides) == 2 else _MAX_HELD):
                rebuilds.append(Rebuild(frames, sides[0], sides[-1]))
            else:
                left.append(frames)
    return rebuilds, left
