"""Measuring how fast an item's tasks go, by running short ones in the plan's scratch directory."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

from vinbatch.job.plan import Receipt, Segment
from vinbatch.pipeline.cuts import find_cuts
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.planning import PlannedItem
from vinbatch.pipeline.repairing import frames_read
from vinbatch.pipeline.scanning import scan
from vinbatch.pipeline.segment import repair_task
from vinbatch.pipeline.splitting import evenly, overlap, padded
from vinbatch.pipeline.task import Worker
from vinbatch.pipeline.tracking import TrackTask, tracks_in

_SECONDS_A_SAMPLE = 2.5
_FEWEST_FRAMES = 12
_SCAN_FRAMES = 96
_SCAN_PLACES = (0.5, 0.1, 0.9, 0.3, 0.7)  # as shares of the reel
_TRACK_REACH = 10
_LONGEST_WARM_UP = 2.0  # beyond this, kernels were being compiled, which happens only once

Result = TypeVar("Result")


@dataclass(frozen=True)
class Pace:
    """Seconds for each pixel of a frame that is put out, and of one that is only read as overlap."""

    written: float
    overlap: float = 0.0
    bytes_per_pixel: float | None = None

    def seconds(self, job: OpenItem, segment: Segment) -> float:
        return pixels(job) * (
            self.written * len(segment.frames) + self.overlap * _overlap_frames(job, segment)
        )


class Mark(NamedTuple):
    """How far a sample had come: the frames that it had put out, and those it had read beyond them."""

    seconds: float
    written: int
    overlap: int


class _Watch:
    """Follows a repair, which ticks with 0 for each frame that it decodes and with 1 for each it finishes."""

    def __init__(self) -> None:
        self._start = time.perf_counter()
        self._read = 0
        self.marks: list[Mark] = []

    def tick(self, finished: int) -> None:
        if not finished:
            self._read += 1
            return
        written = len(self.marks) + 1
        self.marks.append(Mark(time.perf_counter() - self._start, written, max(0, self._read - written)))


def pixels(job: OpenItem) -> int:
    return job.reel.header.width * job.reel.header.height


class Sampler:
    """Runs samples on one worker. `warm_up` is what that worker spent on loading code."""

    def __init__(self, worker: Worker) -> None:
        self._worker = worker
        self._frame_seconds: dict[str, float] = {}
        self._tracked: dict[Path, tuple[range, Pace]] = {}
        self.warm_up = 0.0

    def scan(self, job: OpenItem) -> Pace:
        """Scan stretches from all over the reel, since how much can be skimmed depends on the scene."""
        find_cuts(job.reel, range(1), threads=1, tick=lambda: None)  # loads the detector
        stretches = evenly(range(job.reel.frames), _SCAN_FRAMES)
        seconds, frames = 0.0, 0
        for place in _SCAN_PLACES[: len(stretches)]:
            stretch = stretches[int(place * len(stretches))]
            seconds += _timed(partial(scan, job.reel, stretch, self._worker))[1]
            frames += len(stretch)
            if seconds > 2 * _SECONDS_A_SAMPLE:
                break
        return Pace(seconds / frames / pixels(job))

    def track(self, planned: PlannedItem, shot: int) -> Pace:
        """Track a few frames around the shot's first outline."""
        job, file = planned.job, planned.tracks[shot]
        if file not in self._tracked:
            whole = range(*planned.plan.shots[shot])
            outlined = tracks_in(job, whole)[0].frame
            reach = 2 * _TRACK_REACH - min(_TRACK_REACH, outlined - whole.start, whole.stop - 1 - outlined)
            frames = padded(range(outlined, outlined + 1), reach, reach, whole)
            _, seconds = _timed(lambda: TrackTask(job=job, shot=frames, file=file).run(self._worker))
            self._tracked[file] = frames, Pace(seconds / len(frames) / pixels(job))
        return self._tracked[file][1]

    def segment(self, planned: PlannedItem, segment: Segment) -> Pace:
        """Repair as much of the segment as fits in a few seconds."""
        job, tracks = planned.job, planned.tracks.get(segment.shot)
        if tracks:
            self.track(planned, segment.shot)
            tracked = self._tracked[tracks][0]
            segment = _cut_to(segment, tracked, tracked)
        count = max(_FEWEST_FRAMES, int(_SECONDS_A_SAMPLE / self._pilot(job, segment, tracks)))
        sample = _cut_to(segment, segment.frames[:count])
        watch = _Watch()
        receipt, seconds = self._run(job, sample, tracks, replace(self._worker, tick=watch.tick))
        written, read = split_time(watch.marks[0], watch.marks[-1]._replace(seconds=seconds))
        # A method may read less context than it is allowed.
        allowed = _overlap_frames(job, _cut_to(sample, sample.frames[:1]))
        read *= min(1.0, watch.marks[0].overlap / max(allowed, 1))
        encoded = receipt.repaired_frames if job.target.copies else len(sample.frames)
        size = receipt.size / encoded / pixels(job) if encoded else None
        return Pace(written / pixels(job), read / pixels(job), size)

    def _pilot(self, job: OpenItem, segment: Segment, tracks: Path | None) -> float:
        """Return a frame's rough time, having loaded the code that it needs."""
        key = repr((job.item.method, job.item.detect, pixels(job), bool(segment.scope)))
        if key not in self._frame_seconds:
            few = segment.frames[:3]
            cold, warm = (
                self._run(job, _cut_to(segment, few, few), tracks, self._worker)[1] for _ in range(2)
            )
            self.warm_up += min(max(cold - warm, 0.0), _LONGEST_WARM_UP)
            self._frame_seconds[key] = warm / len(few)
        return self._frame_seconds[key]

    @staticmethod
    def _run(job: OpenItem, sample: Segment, tracks: Path | None, worker: Worker) -> tuple[Receipt, float]:
        receipt, seconds = _timed(lambda: repair_task(job, sample, tracks).run(worker))
        if receipt.file:
            (job.folder.segments / receipt.file).unlink()
        return receipt, seconds


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _cut_to(segment: Segment, frames: range, within: range | None = None) -> Segment:
    scope = segment.scope
    if scope and within:
        narrowed = overlap(range(*scope), within)
        scope = narrowed.start, narrowed.stop
    return segment.model_copy(update={"start": frames.start, "end": frames.stop, "scope": scope})


def _overlap_frames(job: OpenItem, segment: Segment) -> int:
    if segment.scope is None:
        return 0
    return len(frames_read(job, segment.frames, range(*segment.scope))) - len(segment.frames)


def split_time(first: Mark, last: Mark) -> tuple[float, float]:
    """Return the seconds of a written frame and of one that is only read.

    Each mark is a sum of both kinds. The first frame reads all its context, so the two tell them apart.
    """
    determinant = last.written * first.overlap - first.written * last.overlap
    if determinant <= 0:
        return last.seconds / last.written, 0.0
    read = (last.written * first.seconds - first.written * last.seconds) / determinant
    read = min(max(read, 0.0), last.seconds / (last.written + last.overlap))
    return (last.seconds - read * last.overlap) / last.written, read
