"""Measuring how fast an item's tasks go, by running short ones in the plan's scratch directory."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from vinbatch.job.plan import Receipt, Segment
from vinbatch.pipeline.cuts import find_cuts
from vinbatch.pipeline.frame_ranges import intersect_ranges, pad_range, split_evenly
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.overlays import overlay_tasks
from vinbatch.pipeline.planning import PlannedItem
from vinbatch.pipeline.repairing import frames_to_decode
from vinbatch.pipeline.scanning import scan_range
from vinbatch.pipeline.segment import repair_task
from vinbatch.pipeline.task import TaskContext
from vinbatch.pipeline.tracking import TrackTask, tracks_in_shot

_SAMPLE_SECONDS = 2.5
_MIN_SAMPLE_FRAMES = 12
_SCAN_FRAMES = 96
_SCAN_POSITIONS = (0.5, 0.1, 0.9, 0.3, 0.7)  # as shares of the reel
_TRACK_REACH = 10
_MAX_WARM_UP_SECONDS = 2.0  # beyond this, kernels were being compiled, which happens only once

Result = TypeVar("Result")


@dataclass(frozen=True)
class PixelCost:
    """Seconds per pixel of a frame that is written, and of one that is only read as context."""

    written: float
    overlap: float = 0.0
    bytes_per_pixel: float | None = None

    def seconds(self, spec: OpenItem, segment: Segment) -> float:
        """Return the predicted seconds for repairing a segment."""
        return frame_pixels(spec) * (
            self.written * len(segment.frames) + self.overlap * _overlap_frames(spec, segment)
        )


class Checkpoint(NamedTuple):
    """The progress of a timed sample: the frames written, and the frames read beyond those."""

    seconds: float
    written: int
    overlap: int


class _CheckpointRecorder:
    """Records a `Checkpoint` for each frame that a repair finishes."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._read = 0
        self.marks: list[Checkpoint] = []

    def tick(self, finished: int) -> None:
        """Count a decoded frame if `finished` is 0, or else record a checkpoint."""
        if not finished:
            self._read += 1
            return
        written = len(self.marks) + 1
        self.marks.append(
            Checkpoint(time.perf_counter() - self._start, written, max(0, self._read - written))
        )


def frame_pixels(spec: OpenItem) -> int:
    """Return the width times the height of the item's frames."""
    return spec.reel.header.width * spec.reel.header.height


class SpeedSampler:
    """Times short runs of each kind of task. `warm_up` is the seconds spent on loading code."""

    def __init__(self, context: TaskContext) -> None:
        self._context = context
        self._frame_seconds: dict[str, float] = {}
        self._tracked: dict[Path, tuple[range, PixelCost]] = {}
        self.warm_up = 0.0

    def scan(self, spec: OpenItem) -> PixelCost:
        """Time the search for cuts on ranges from all over the reel, and return its cost per pixel."""
        find_cuts(spec.reel, range(1), threads=1, tick=lambda: None)  # loads the detector
        stretches = split_evenly(range(spec.reel.frames), _SCAN_FRAMES)
        seconds, frames = 0.0, 0
        for place in _SCAN_POSITIONS[: len(stretches)]:
            stretch = stretches[int(place * len(stretches))]
            seconds += _timed(partial(scan_range, spec.reel, stretch, self._context))[1]
            frames += len(stretch)
            if seconds > 2 * _SAMPLE_SECONDS:
                break
        return PixelCost(seconds / frames / frame_pixels(spec))

    def track(self, planned: PlannedItem, shot: int) -> PixelCost:
        """Time the tracker on a few frames around the shot's first outline, and return its cost per pixel."""
        spec, file = planned.spec, planned.tracks[shot]
        if file not in self._tracked:
            whole = range(*planned.plan.shots[shot])
            outlined = tracks_in_shot(spec, whole)[0].frame
            reach = 2 * _TRACK_REACH - min(_TRACK_REACH, outlined - whole.start, whole.stop - 1 - outlined)
            frames = pad_range(range(outlined, outlined + 1), reach, reach, whole)
            _, seconds = _timed(lambda: TrackTask(spec=spec, shot=frames, file=file).run(self._context))
            self._tracked[file] = frames, PixelCost(seconds / len(frames) / frame_pixels(spec))
        return self._tracked[file][1]

    def segment(self, planned: PlannedItem, segment: Segment) -> PixelCost:
        """Time the repair of a few seconds' worth of the segment, and return its cost per pixel."""
        # A plate needs its whole shot tracked, so the method's own fill is timed in its place.
        spec, tracks = replace(planned.spec, plates=()), planned.tracks.get(segment.shot)
        for task in overlay_tasks(spec):
            self.warm_up += _timed(partial(task.run, self._context))[1]
        if tracks:
            self.track(planned, segment.shot)
            tracked = self._tracked[tracks][0]
            segment = _trim_segment(segment, tracked, tracked)
        count = max(
            _MIN_SAMPLE_FRAMES, int(_SAMPLE_SECONDS / self._measure_frame_seconds(spec, segment, tracks))
        )
        sample = _trim_segment(segment, segment.frames[:count])
        watch = _CheckpointRecorder()
        receipt, seconds = self._run(spec, sample, tracks, replace(self._context, tick=watch.tick))
        written, read = split_time(watch.marks[0], watch.marks[-1]._replace(seconds=seconds))
        # A method may read less context than it is allowed.
        allowed = _overlap_frames(spec, _trim_segment(sample, sample.frames[:1]))
        read *= min(1.0, watch.marks[0].overlap / max(allowed, 1))
        encoded = receipt.repaired_frames if spec.target.copies else len(sample.frames)
        size = receipt.size / encoded / frame_pixels(spec) if encoded else None
        return PixelCost(written / frame_pixels(spec), read / frame_pixels(spec), size)

    def _measure_frame_seconds(self, spec: OpenItem, segment: Segment, tracks: Path | None) -> float:
        """Repair three frames twice, to load the code, and return the second run's seconds per frame."""
        key = repr((spec.item.method, spec.item.detect, frame_pixels(spec), bool(segment.scope)))
        if key not in self._frame_seconds:
            few = segment.frames[:3]
            cold, warm = (
                self._run(spec, _trim_segment(segment, few, few), tracks, self._context)[1] for _ in range(2)
            )
            self.warm_up += min(max(cold - warm, 0.0), _MAX_WARM_UP_SECONDS)
            self._frame_seconds[key] = warm / len(few)
        return self._frame_seconds[key]

    @staticmethod
    def _run(
        spec: OpenItem, sample: Segment, tracks: Path | None, context: TaskContext
    ) -> tuple[Receipt, float]:
        """Repair a sample segment and delete its file. Return the receipt and the seconds taken."""
        receipt, seconds = _timed(lambda: repair_task(spec, sample, tracks).run(context))
        if receipt.file:
            (spec.folder.segments / receipt.file).unlink()
        return receipt, seconds


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """Call a function, and return its result and the seconds it took."""
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _trim_segment(segment: Segment, frames: range, within: range | None = None) -> Segment:
    """Return a copy of the segment with only these frames, and its scope clipped to `within`."""
    scope = segment.scope
    if scope and within:
        narrowed = intersect_ranges(range(*scope), within)
        scope = narrowed.start, narrowed.stop
    return segment.model_copy(update={"start": frames.start, "end": frames.stop, "scope": scope})


def _overlap_frames(spec: OpenItem, segment: Segment) -> int:
    """Return how many frames outside the segment its repair decodes."""
    if segment.scope is None:
        return 0
    return len(frames_to_decode(spec, segment.frames, range(*segment.scope))) - len(segment.frames)


def split_time(first: Checkpoint, last: Checkpoint) -> tuple[float, float]:
    """Return the seconds per written frame and per frame that is only read, from two checkpoints.

    Each checkpoint is a sum of both kinds. The first frame reads all its context, so the two sums differ.
    """
    determinant = last.written * first.overlap - first.written * last.overlap
    if determinant <= 0:
        return last.seconds / last.written, 0.0
    read = (last.written * first.seconds - first.written * last.seconds) / determinant
    read = min(max(read, 0.0), last.seconds / (last.written + last.overlap))
    return (last.seconds - read * last.overlap) / last.written, read
