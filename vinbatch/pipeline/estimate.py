"""Predicting a job's wall time, cost and disk space from its plan."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean

import cv2
import numpy as np

from vinbatch.analytics.estimate import (
    Estimate,
    WorkKind,
    read_earlier_speeds,
    simulate_wall_seconds,
    speed_settings_key,
)
from vinbatch.analytics.rates import read_rates
from vinbatch.job.options import BackendChoice
from vinbatch.job.plan import Segment
from vinbatch.job.records import WorkerLocation
from vinbatch.kernels.backends import open_backend
from vinbatch.kernels.table import CPU
from vinbatch.pipeline import costs
from vinbatch.pipeline.opening import Opened
from vinbatch.pipeline.planning import PlannedItem
from vinbatch.pipeline.sampling import Pace, Sampler, pixels
from vinbatch.pipeline.scanning import scan_tasks
from vinbatch.pipeline.task import Worker

_START_SECONDS = 1.0
_RAY_SECONDS = 6.5  # to start Ray and its workers, and to stop them
_SPARE_CORE_GAIN = 1.5  # from a second core, which decodes and encodes beside the repair
_FEWEST_SAMPLES, _MOST_SAMPLES = 3, 8  # of one kind of work; in between, one for each item

_Stretch = tuple[PlannedItem, Segment]


def estimate(
    planned: Sequence[PlannedItem],
    *,
    workers: int | None,
    backend: BackendChoice,
    rates: Path | None,
    timings: Sequence[Path],
    cores: int,
) -> Estimate:
    """Predict a run from scratch. Workers beyond this machine's `cores` are taken to have one each."""
    prices = read_rates(rates) if rates else None
    opened = open_backend(backend)
    gpus = int(opened is not CPU)
    count = max(1, workers) if workers is not None else 1 if gpus else cores
    threads = max(1, cores // count)
    gpu_hour = prices.gpu_price(opened.device) if prices and gpus else 0.0
    cv2.setNumThreads(threads)
    place = WorkerLocation(opened.name, opened.device, "", "", threads, gpus)
    sampler = Sampler(Worker("estimate", 1, place, opened, threads, lambda _: None))
    paces = _Paces(planned, sampler, read_earlier_speeds(timings, opened.name, threads))

    items = [paces.tasks(item) for item in planned]
    start = _START_SECONDS + sampler.warm_up + (_RAY_SECONDS if workers != 0 else 0.0)
    spare = min(count, cores) > 1 and not gpus
    gains = [_SPARE_CORE_GAIN if spare and kind == "repair" else 1.0 for kind in items[0]]
    wall = start + simulate_wall_seconds([list(item.values()) for item in items], count, gains)
    core_hours, gpu_hours = wall / 3600 * count * threads, wall / 3600 * count * gpus
    sizes = [paces.sizes(item) for item in planned]
    return Estimate(
        basis=" and ".join(sorted(paces.basis, reverse=True)) or "sample",
        workers=count,
        device=opened.device,
        wall_seconds=wall,
        start_seconds=start,
        task_seconds={kind: sum(sum(item[kind]) for item in items) for kind in items[0]},
        core_hours=core_hours,
        gpu_hours=gpu_hours,
        cost=core_hours * prices.cpu_core_hour + gpu_hours * gpu_hour if prices else None,
        currency=prices.currency if prices else None,
        output_bytes=sum(output for output, _ in sizes),
        # Segments go once their item is stitched, and about one item more than there are workers is open.
        work_dir_bytes=sum(sorted(segments for _, segments in sizes)[-count - 1 :]),
    )


class _Paces:
    """Finds the pace of each kind of work once: in earlier timings if they have it, or else by sampling."""

    def __init__(
        self, planned: Sequence[PlannedItem], sampler: Sampler, earlier: dict[WorkKind, float]
    ) -> None:
        self._sampler = sampler
        self._earlier = earlier
        self._sampled: dict[tuple[WorkKind, str], Pace] = {}
        self._stretches: defaultdict[tuple[WorkKind, str], list[_Stretch]] = defaultdict(list)
        self.basis: set[str] = set()
        for item in planned:
            for segment in item.plan.segments:
                self._stretches[_key(item, _task_of(segment))].append((item, segment))

    def tasks(self, item: PlannedItem) -> dict[str, list[float]]:
        """Return the seconds of the item's tasks, by kind in the order in which they run."""
        job, plan, area = item.job, item.plan, pixels(item.job)
        copying = costs.seconds(job.reel.header, copy=plan.frames)
        stitching = self._earlier.get(_key(item, "stitch")[0], 0.0) * area * plan.frames
        busy = [segment.frames for segment in plan.segments if segment.scope]
        scans = [task.frames for task in scan_tasks(Opened(job, busy, [] if job.item.cuts else None, []))]
        shots = [len(range(*plan.shots[shot])) for shot in item.tracks]

        def timed(task: str, counts: list[int], sample: Callable[[], Pace]) -> list[float]:
            return [count * area * self._pace(item, task, sample).written for count in counts]

        return {
            "open": [copying / 2],
            "scan": timed("scan", scans, lambda: self._sampler.scan(job)),
            "track": timed("track", shots, lambda: self._sampler.track(item, min(item.tracks))),
            "repair": [self._segment_pace(item, part).seconds(job, part) for part in plan.segments],
            "stitch": [stitching or copying],
        }

    def sizes(self, item: PlannedItem) -> tuple[int, int]:
        """Return the bytes of the item's output and of its segment files."""
        job = item.job
        encoded = copied = 0.0
        for segment in item.plan.segments:
            if job.target.copies and not segment.scope:
                copied += job.reel.size_bytes * len(segment.frames) / job.reel.frames
                continue
            measured = self._segment_pace(item, segment).bytes_per_pixel
            each = measured * pixels(job) if measured else job.target.bytes_per_frame(job.reel)
            encoded += each * len(segment.frames)
        return round(encoded + copied), round(encoded)

    def _segment_pace(self, item: PlannedItem, segment: Segment) -> Pace:
        task = _task_of(segment)
        if task == "pass" and item.job.target.copies:
            return Pace(0.0)
        return self._pace(item, task, lambda: self._sample(self._stretches[_key(item, task)]))

    def _pace(self, item: PlannedItem, task: str, sample: Callable[[], Pace]) -> Pace:
        key = _key(item, task)
        if key[0] in self._earlier:
            self.basis.add("timings")
            return Pace(self._earlier[key[0]])
        if key not in self._sampled:
            self.basis.add("sample")
            self._sampled[key] = sample()
        return self._sampled[key]

    def _sample(self, stretches: list[_Stretch]) -> Pace:
        """Average samples that are spread evenly over all the pixels of this kind of work."""
        ends = np.cumsum([len(segment.frames) * pixels(item.job) for item, segment in stretches])
        count = min(max(len({item.plan.name for item, _ in stretches}), _FEWEST_SAMPLES), _MOST_SAMPLES)
        marks = (np.arange(count) + 0.5) / count * ends[-1]
        picks = np.searchsorted(ends, marks).tolist()
        measured = {pick: self._sampler.segment(*stretches[pick]) for pick in set(picks)}
        paces = [measured[pick] for pick in picks]
        sizes = [pace.bytes_per_pixel for pace in paces if pace.bytes_per_pixel]
        return Pace(
            fmean(pace.written for pace in paces),
            fmean(pace.overlap for pace in paces),
            fmean(sizes) if sizes else None,
        )


def _task_of(segment: Segment) -> str:
    return "repair" if segment.scope else "pass"


def _key(item: PlannedItem, task: str) -> tuple[WorkKind, str]:
    """Items share a sample if they have the same recipe and the same codecs in and out."""
    job = item.job
    return WorkKind(
        task, speed_settings_key(job.item)
    ), f"{job.reel.header.codec} {job.target.codec} {job.target.copies}"
