"""From an order to a plan of segments."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from vinbatch.job.files import digest
from vinbatch.job.plan import Plan, Segment
from vinbatch.masks.given import GivenMasks
from vinbatch.pipeline.opening import Opened, OpenItem, open_item
from vinbatch.pipeline.order import Order
from vinbatch.pipeline.scanning import scan_tasks
from vinbatch.pipeline.splitting import DEFAULT_SEGMENT_FRAMES, padded, shots_of, split_shot
from vinbatch.pipeline.task import Batch, Task, Worker
from vinbatch.pipeline.tracking import track_file

# Part of every segment's key: raise it when the pipeline itself would give other pixels.
_VERSION = 1


@dataclass(frozen=True)
class PlannedItem:
    job: OpenItem
    plan: Plan
    tracks: dict[int, Path]  # the archive of tracked masks, for each shot that has one


@dataclass(frozen=True, kw_only=True)
class OpenTask(Task):
    kind = "open"
    order: Order

    def run(self, worker: Worker) -> Opened:
        return open_item(self.order, lambda: worker.tick(0))


@dataclass(frozen=True, kw_only=True)
class PlanTask(Task):
    kind = "open"
    opened: Opened
    cuts: list[int]

    def run(self, worker: Worker) -> PlannedItem:
        job, header = self.opened.job, self.opened.job.reel.header
        shots = shots_of(self.cuts, job.reel.frames)
        tracks = {number: file for number, shot in enumerate(shots) if (file := track_file(job, shot))}
        plan = Plan(
            name=job.name,
            item=job.item,
            work_dir=job.folder.root,
            frames=job.reel.frames,
            width=header.width,
            height=header.height,
            rate=header.rate,
            timecode=header.timecode,
            shots=[(shot.start, shot.stop) for shot in shots],
            segments=list(self._segments(shots, tracks, lambda: worker.tick(0))),
            warnings=self.opened.warnings,
        )
        return PlannedItem(job, plan, tracks)

    def _segments(
        self, shots: list[range], tracks: dict[int, Path], tick: Callable[[], None]
    ) -> Iterator[Segment]:
        job = self.opened.job
        reach = max(job.method.context)
        limit = job.item.max_segment_frames or DEFAULT_SEGMENT_FRAMES
        parts = (
            (index, frames, scope)
            for index, shot in enumerate(shots)
            for frames, scope in split_shot(
                shot, [shot] if index in tracks else self.opened.busy, reach, limit
            )
        )
        with job.masks(tick) as masks:
            for number, (shot, frames, scope) in enumerate(parts):
                tick()
                repair = scope and _repair_key(job, masks, frames, scope, tracks.get(shot))
                yield Segment(
                    number=number,
                    shot=shot,
                    start=frames.start,
                    end=frames.stop,
                    scope=(scope.start, scope.stop) if scope else None,
                    key=digest(_VERSION, job.source, job.target.settings, frames.start, frames.stop, repair),
                )


def _repair_key(job: OpenItem, masks: GivenMasks, frames: range, scope: range, track: Path | None) -> object:
    item, method = job.item, job.method
    detectors = [(detector.__name__, detector.version) for detector in job.detectors]
    return [
        (scope.start, scope.stop),
        (item.method, method.version, method.model_dump()),
        (detectors, item.sensitivity) if detectors else None,
        masks.fingerprint(scope[:1]),
        masks.fingerprint(padded(frames, *method.context, within=scope)),
        (item.mask == "alpha", item.invert_mask, item.grow),
        track and track.name,
    ]


def planning_steps(order: Order, opened: Opened | None = None) -> Generator[Batch, list[Any], PlannedItem]:
    """Open the item unless that is done, find its cuts and split it."""
    if opened is None:
        (opened,) = yield Batch([OpenTask(order=order)])
    scans = yield Batch(scan_tasks(opened))
    (planned,) = yield Batch([PlanTask(opened=opened, cuts=[*(opened.known_cuts or ()), *chain(*scans)])])
    assert isinstance(planned, PlannedItem)
    return planned
