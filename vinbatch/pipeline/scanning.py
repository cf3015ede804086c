"""Scanning a reel for cuts, in chunks that run in parallel and are cached.

Decoding FFV1 costs about as much as encoding it, so a full scan would add half to a job. But the size of
a losslessly coded frame follows its content closely. Where the sizes are steady and the pictures at both
ends show one scene, the frames between them are not decoded. Other ranges are halved and tried again.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from statistics import median_low

import numpy as np

from vinbatch.job.files import digest
from vinbatch.job.plan import StoredCuts
from vinbatch.job.workdir import load, save
from vinbatch.masks.detect.base import ITEM_DETECTORS
from vinbatch.media.reel import Reel
from vinbatch.pipeline import cuts, lost_frames
from vinbatch.pipeline.cuts import Thumbnail, unexplained_change
from vinbatch.pipeline.frame_ranges import intersect_ranges, merge_ranges, pad_range, split_evenly
from vinbatch.pipeline.opening import OpenItem, OpenResult
from vinbatch.pipeline.task import Task, TaskContext, estimate_memory, estimate_seconds

_CHUNK_FRAMES = 256
_LOST_REACH = lost_frames.CONTEXT + 6  # frames around a chunk that are read where frames may be lost


@dataclass(frozen=True, kw_only=True)
class ScanTask(Task):
    """Finds the cuts in one chunk of a reel, or reads them from the cache."""

    kind = "scan"
    spec: OpenItem
    chunk: range

    def run(self, context: TaskContext) -> StoredCuts:
        """Return the frames in the chunk that start a new shot, and its lost frames if those are sought."""
        spec, chunk = self.spec, self.chunk
        near = pad_range(chunk, _LOST_REACH, _LOST_REACH, range(spec.reel.frames))
        known = [(run.start, run.stop) for run in spec.lost if intersect_ranges(run, near)]
        version = ITEM_DETECTORS["lost"] if "lost" in spec.item.detect else 0
        settings = [known, version] if known or version else []
        key = digest(spec.source, chunk.start, chunk.stop, cuts.VERSION, *settings)
        path = spec.folder.cache / f"cuts-{key}.json"
        found = load(path, StoredCuts)
        if found is None:
            found = (
                self._scan_around_lost(near, context)
                if settings
                else StoredCuts(frames=scan_range(spec.reel, chunk, context))
            )
            save(path, found)
        boundaries = (frame for frame in spec.reel.format_boundaries() if frame in chunk)
        return found.model_copy(update={"frames": sorted({*found.frames, *boundaries})})

    def _scan_around_lost(self, near: range, context: TaskContext) -> StoredCuts:
        """Scan the frames `near` the chunk without the lost ones, so that those are not taken for cuts."""
        thumbnails = []
        with closing(self.spec.reel.read(near, threads=context.threads)) as pictures:
            for picture in pictures:
                context.tick(0)
                thumbnails.append(Thumbnail(picture))
        lost = {frame for run in self.spec.lost for frame in intersect_ranges(run, near)}
        good = [frame for frame in near if frame not in lost]
        found = []
        if "lost" in self.spec.item.detect and len(good) > 2:
            runs = lost_frames.find_lost_runs([thumbnails[frame - near.start] for frame in good])
            found = [range(good[run.start], good[run.stop - 1] + 1) for run in runs]
            good = [frame for frame in good if not any(frame in run for run in found)]
        indices = cuts.find_cuts_in_thumbnails((thumbnails[frame - near.start] for frame in good), 0)
        return StoredCuts(
            frames=[good[index] for index in indices if good[index] in self.chunk],
            lost=[(run.start, run.stop) for run in found if run.start in self.chunk],
        )


def scan_range(reel: Reel, frames: range, context: TaskContext) -> list[int]:
    """Return the cuts among `frames`, decoding only the ranges that may hold one."""
    tick = partial(context.tick, 0)
    stretches = ranges_to_scan(reel, frames, tick, context.threads)
    return [
        cut for part in stretches for cut in cuts.find_cuts(reel, part, threads=context.threads, tick=tick)
    ]


def scan_tasks(opened: OpenResult) -> list[ScanTask]:
    """Return the scan tasks that an item needs. Frames that are only copied are not scanned."""
    spec = opened.spec
    if opened.known_cuts is not None and "lost" not in spec.item.detect:
        return []
    stretches = [range(spec.reel.frames)]
    if (
        spec.target.copies
        and spec.removes_something
        and not (spec.item.track or spec.item.plate)
        and "lost" not in spec.item.detect
    ):
        reach = max(*spec.method.context, 2 * bool(spec.lost))
        stretches = merge_ranges(
            pad_range(frames, reach, reach, stretches[0]) for frames in opened.hole_ranges
        )
    header = spec.reel.header
    return [
        ScanTask(
            spec=spec,
            chunk=chunk,
            frames=len(chunk),
            cost=estimate_seconds(header, decode=len(chunk)),
            memory=estimate_memory(header, 4),
        )
        for stretch in stretches
        for chunk in split_evenly(stretch, _CHUNK_FRAMES)
    ]


_MIN_PIXELS_TO_SKIP = 900_000  # smaller pictures are cheap enough to scan whole
_STRIDE = 12  # frames between the two pictures that are compared
_MAX_SIZE_CHANGE = 0.01  # relative change in coded size from one frame to the next
# Sizes vary more if the pictures were once compressed. Over a stride this short, they may change by three
# times their median change, up to the limit.
_SHORT_STRIDE, _MAX_UNSTEADY_CHANGE = 3, 0.05
_MAX_SCENE_CHANGE = 0.25  # `unexplained_change` between two pictures of one shot
# In fast motion, it may exceed its median over the nearby short strides by this much, up to the limit.
_MOTION_EXCESS, _MAX_MOTION_CHANGE = 0.15, 0.6


def ranges_to_scan(reel: Reel, frames: range, tick: Callable[[], None], threads: int = 1) -> list[range]:
    """Return the parts of `frames` in which coded frame sizes cannot rule out a cut."""
    sizes = reel.lossless_sizes() if reel.header.width * reel.header.height >= _MIN_PIXELS_TO_SKIP else None
    if sizes is None:
        return [frames]

    @cache
    def thumbnail(frame: int) -> Thumbnail:
        tick()
        with closing(reel.read(range(frame, frame + 1), threads=threads)) as pictures:
            return Thumbnail(next(pictures))

    steps = np.abs(np.diff(np.log(sizes)))

    @cache
    def change(first: int, last: int) -> float:
        return unexplained_change(thumbnail(first), thumbnail(last))

    def is_one_scene(first: int, last: int) -> bool:
        if change(first, last) < _MAX_SCENE_CHANGE:
            return True
        start = first // _STRIDE * _STRIDE
        if last - first > _SHORT_STRIDE or start + _STRIDE >= reel.frames:
            return False
        usual = median_low(
            change(*ends) for ends in pairwise(range(start, start + _STRIDE + 1, _SHORT_STRIDE))
        )
        return change(first, last) < min(usual + _MOTION_EXCESS, _MAX_MOTION_CHANGE)

    def possible_cuts(first: int, last: int) -> Iterator[range]:
        inside = intersect_ranges(range(first + 1, last + 1), frames)
        if not inside:
            return
        limit = _MAX_SIZE_CHANGE
        if last - first <= _SHORT_STRIDE:
            usual = np.median(steps[max(first - _STRIDE, 0) : last + _STRIDE])
            limit = np.clip(3 * usual, limit, _MAX_UNSTEADY_CHANGE)
        is_steady = last - first == 1 or steps[first:last].max() < limit
        if is_steady and is_one_scene(first, last):
            return
        if last - first == 1:
            yield inside
        else:
            yield from possible_cuts(first, (first + last) // 2)
            yield from possible_cuts((first + last) // 2, last)

    firsts = range(max(frames.start - 1, 0) // _STRIDE * _STRIDE, frames.stop - 1, _STRIDE)
    found = [part for first in firsts for part in possible_cuts(first, min(first + _STRIDE, reel.frames - 1))]
    # A scan reads some frames on each side, so near ranges are cheaper as one.
    return merge_ranges(found, _STRIDE)
