"""Scanning a reel for cuts, in chunks that run in parallel and are cached.

Decoding FFV1 costs about as much as encoding it, so a full scan would add half to a job. But the size of
a losslessly coded frame follows its content closely. Where the sizes are steady and the pictures at both
ends show one scene, the frames between them are not decoded.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache, partial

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
    stretches = ranges_to_scan(reel, frames, tick)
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
_MAX_SCENE_CHANGE = 0.25  # `unexplained_change` between two pictures of one shot


def ranges_to_scan(reel: Reel, frames: range, tick: Callable[[], None]) -> list[range]:
    """Return the parts of `frames` in which coded frame sizes cannot rule out a cut."""
    sizes = reel.lossless_sizes() if reel.header.width * reel.header.height >= _MIN_PIXELS_TO_SKIP else None
    if sizes is None:
        return [frames]

    @lru_cache(1)
    def thumbnail(frame: int) -> Thumbnail:
        tick()
        with closing(reel.read(range(frame, frame + 1))) as pictures:
            return Thumbnail(next(pictures))

    def has_no_cut(first: int, last: int) -> bool:
        steps = np.abs(np.diff(np.log(sizes[first : last + 1])))
        return (
            steps.max() < _MAX_SIZE_CHANGE
            and unexplained_change(thumbnail(first), thumbnail(last)) < _MAX_SCENE_CHANGE
        )

    firsts = range(max(frames.start - 1, 0) // _STRIDE * _STRIDE, frames.stop - 1, _STRIDE)
    ends = ((first, min(first + _STRIDE, reel.frames - 1)) for first in firsts)
    return merge_ranges(
        intersect_ranges(range(first + 1, last + 1), frames)
        for first, last in ends
        if not has_no_cut(first, last)
    )
