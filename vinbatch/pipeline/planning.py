"""From an order to a plan of segments."""

import zlib
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from vinbatch.job.files import digest
from vinbatch.job.item import Box
from vinbatch.job.plan import Algorithms, Plan, Segment
from vinbatch.masks.given import GivenMasks
from vinbatch.pipeline.opening import Opened, OpenItem, open_item, outline_of
from vinbatch.pipeline.order import Order
from vinbatch.pipeline.scanning import scan_tasks
from vinbatch.pipeline.splitting import DEFAULT_SEGMENT_FRAMES, padded, shots_of, split_shot
from vinbatch.pipeline.task import Batch, Task, Worker
from vinbatch.pipeline.versions import current_algorithms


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
        algorithms = current_algorithms(job.item)
        names = [track_archive_name(job, algorithms, shot) for shot in shots]
        tracks = {number: job.folder.tracks / name for number, name in enumerate(names) if name}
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
            segments=list(self._segments(algorithms, shots, tracks, lambda: worker.tick(0))),
            warnings=self.opened.warnings,
            algorithms=algorithms,
        )
        return PlannedItem(job, plan, tracks)

    def _segments(
        self, algorithms: Algorithms, shots: list[range], tracks: dict[int, Path], tick: Callable[[], None]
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
                yield Segment(
                    number=number,
                    shot=shot,
                    start=frames.start,
                    end=frames.stop,
                    scope=(scope.start, scope.stop) if scope else None,
                    key=segment_key(job, algorithms, masks, frames, scope, shots[shot]),
                )


def segment_key(
    job: OpenItem, algorithms: Algorithms, masks: GivenMasks, frames: range, scope: range | None, shot: range
) -> str:
    """Return a hash of the source, settings, masks and algorithms that decide these frames' pixels.

    `scope` is the range of frames that their repair may read, or None if they have no hole. Stored
    jobs depend on the exact form of this key.
    """
    item, repair = job.item, None
    if scope:
        detectors = [(kind.capitalize(), version) for kind, version in sorted(algorithms.detectors.items())]
        repair = [
            (scope.start, scope.stop),
            (item.method, algorithms.method, algorithms.parameters),
            (detectors, item.sensitivity) if detectors else None,
            masks.fingerprint(scope[:1]),
            masks.fingerprint(padded(frames, *algorithms.context, within=scope)),
            (item.mask == "alpha", item.invert_mask, item.grow),
            track_archive_name(job, algorithms, shot),
        ]
    return digest(algorithms.pipeline, job.source, job.target.settings, frames.start, frames.stop, repair)


def track_archive_name(job: OpenItem, algorithms: Algorithms, shot: range) -> str | None:
    """Return the file name of a shot's tracked masks, hashed from what decides them. None without tracks."""
    outlines = [
        (
            track.frame,
            isinstance(track.outline, Box),
            zlib.crc32(outline_of(track, job.reel.header).tobytes()),
        )
        for track in job.item.track
        if track.frame in shot
    ]
    if not outlines:
        return None
    return f"{digest(job.source, shot.start, shot.stop, outlines, algorithms.tracker)}.zip"


def planning_steps(order: Order, opened: Opened | None = None) -> Generator[Batch, list[Any], PlannedItem]:
    """Open the item unless that is done, find its cuts and split it."""
    if opened is None:
        (opened,) = yield Batch([OpenTask(order=order)])
    scans = yield Batch(scan_tasks(opened))
    (planned,) = yield Batch([PlanTask(opened=opened, cuts=[*(opened.known_cuts or ()), *chain(*scans)])])
    assert isinstance(planned, PlannedItem)
    return planned
