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
from vinbatch.pipeline.opening import OpenResult
from vinbatch.pipeline.planning import PlannedItem
from vinbatch.pipeline.sampling import PixelCost, SpeedSampler, frame_pixels
from vinbatch.pipeline.scanning import scan_tasks
from vinbatch.pipeline.task import TaskContext, estimate_seconds

_START_SECONDS = 1.0
_RAY_SECONDS = 6.5  # to start Ray and its workers, and to stop them
_SPARE_CORE_GAIN = 1.5  # from a second core, which decodes and encodes beside the repair
_MIN_SAMPLES, _MAX_SAMPLES = 3, 8  # of one kind of work; in between, one for each item

_ItemSegment = tuple[PlannedItem, Segment]


def estimate(
    planned: Sequence[PlannedItem],
    *,
    workers: int | None,
    backend: BackendChoice,
    rates: Path | None,
    timings: Sequence[Path],
    cores: int,
) -> Estimate:
    """Predict the time, cost and disk space of a fresh run. Workers beyond `cores` get one core each."""
    prices = read_rates(rates) if rates else None
    opened = open_backend(backend)
    gpus = int(opened is not CPU)
    count = max(1, workers) if workers is not None else 1 if gpus else cores
    threads = max(1, cores // count)
    gpu_hour = prices.gpu_price(opened.device) if prices and gpus else 0.0
    cv2.setNumThreads(threads)
    place = WorkerLocation(opened.name, opened.device, "", "", threads, gpus)
    sampler = SpeedSampler(TaskContext("estimate", 1, place, opened, threads, lambda _: None))
    pixel_costs = _CostModel(planned, sampler, read_earlier_speeds(timings, opened.name, threads))

    items = [pixel_costs.tasks(item) for item in planned]
    start = _START_SECONDS + sampler.warm_up + (_RAY_SECONDS if workers != 0 else 0.0)
    spare = min(count, cores) > 1 and not gpus
    gains = [_SPARE_CORE_GAIN if spare and kind == "repair" else 1.0 for kind in items[0]]
    wall = start + simulate_wall_seconds([list(item.values()) for item in items], count, gains)
    core_hours, gpu_hours = wall / 3600 * count * threads, wall / 3600 * count * gpus
    sizes = [pixel_costs.sizes(item) for item in planned]
    return Estimate(
        basis=" and ".join(sorted(pixel_costs.basis, reverse=True)) or "sample",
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


class _CostModel:
    """The cost per pixel of each kind of work: from earlier timings if they have it, or else sampled once."""

    def __init__(
        self, planned: Sequence[PlannedItem], sampler: SpeedSampler, earlier: dict[WorkKind, float]
    ) -> None:
        self._sampler = sampler
        self._earlier = earlier
        self._sampled: dict[tuple[WorkKind, str], PixelCost] = {}
        self._segments: defaultdict[tuple[WorkKind, str], list[_ItemSegment]] = defaultdict(list)
        self.basis: set[str] = set()
        for item in planned:
            for segment in item.plan.segments:
                self._segments[_sample_key(item, _task_name(segment))].append((item, segment))

    def tasks(self, item: PlannedItem) -> dict[str, list[float]]:
        """Return the seconds of the item's tasks, by kind in the order in which they run."""
        spec, plan, area = item.spec, item.plan, frame_pixels(item.spec)
        copying = estimate_seconds(spec.reel.header, copy=plan.frames)
        stitching = self._earlier.get(_sample_key(item, "stitch")[0], 0.0) * area * plan.frames
        hole_ranges = [segment.frames for segment in plan.segments if segment.scope]
        scans = [
            task.frames
            for task in scan_tasks(OpenResult(spec, hole_ranges, [] if spec.item.cuts else None, []))
        ]
        shots = [len(range(*plan.shots[shot])) for shot in item.tracks]

        def timed(task: str, counts: list[int], sample: Callable[[], PixelCost]) -> list[float]:
            return [count * area * self._cost(item, task, sample).written for count in counts]

        return {
            "open": [copying / 2],
            "scan": timed("scan", scans, lambda: self._sampler.scan(spec)),
            "track": timed("track", shots, lambda: self._sampler.track(item, min(item.tracks))),
            "repair": [self._segment_cost(item, part).seconds(spec, part) for part in plan.segments],
            "stitch": [stitching or copying],
        }

    def sizes(self, item: PlannedItem) -> tuple[int, int]:
        """Return the bytes of the item's output and of its segment files."""
        spec = item.spec
        encoded = copied = 0.0
        for segment in item.plan.segments:
            if spec.target.copies and not segment.scope:
                copied += spec.reel.size_bytes * len(segment.frames) / spec.reel.frames
                continue
            measured = self._segment_cost(item, segment).bytes_per_pixel
            each = measured * frame_pixels(spec) if measured else spec.target.bytes_per_frame(spec.reel)
            encoded += each * len(segment.frames)
        return round(encoded + copied), round(encoded)

    def _segment_cost(self, item: PlannedItem, segment: Segment) -> PixelCost:
        """Return the cost per pixel of a segment. It is zero for one that is only copied."""
        task = _task_name(segment)
        if task == "pass" and item.spec.target.copies:
            return PixelCost(0.0)
        return self._cost(item, task, lambda: self._sample(self._segments[_sample_key(item, task)]))

    def _cost(self, item: PlannedItem, task: str, sample: Callable[[], PixelCost]) -> PixelCost:
        """Return a task's cost per pixel from earlier timings, from the cache, or by calling `sample`."""
        key = _sample_key(item, task)
        if key[0] in self._earlier:
            self.basis.add("timings")
            return PixelCost(self._earlier[key[0]])
        if key not in self._sampled:
            self.basis.add("sample")
            self._sampled[key] = sample()
        return self._sampled[key]

    def _sample(self, segments: list[_ItemSegment]) -> PixelCost:
        """Time a few of these segments, spread evenly over their pixels, and return the mean cost."""
        ends = np.cumsum([len(segment.frames) * frame_pixels(item.spec) for item, segment in segments])
        count = min(max(len({item.plan.name for item, _ in segments}), _MIN_SAMPLES), _MAX_SAMPLES)
        marks = (np.arange(count) + 0.5) / count * ends[-1]
        picks = np.searchsorted(ends, marks).tolist()
        measured = {pick: self._sampler.segment(*segments[pick]) for pick in set(picks)}
        pixel_costs = [measured[pick] for pick in picks]
        sizes = [cost.bytes_per_pixel for cost in pixel_costs if cost.bytes_per_pixel]
        return PixelCost(
            fmean(cost.written for cost in pixel_costs),
            fmean(cost.overlap for cost in pixel_costs),
            fmean(sizes) if sizes else None,
        )


def _task_name(segment: Segment) -> str:
    """Return "repair" for a segment with holes, and "pass" for one without."""
    return "repair" if segment.scope else "pass"


def _sample_key(item: PlannedItem, task: str) -> tuple[WorkKind, str]:
    """Return the key by which items share a speed sample: the task, its settings and both codecs."""
    spec = item.spec
    return WorkKind(
        task, speed_settings_key(spec.item)
    ), f"{spec.reel.header.codec} {spec.target.codec} {spec.target.copies}"
