"""Planning an item: its shots, its segments and the key that identifies each segment's result."""

import zlib
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from vinbatch.job.files import digest
from vinbatch.job.item import Box
from vinbatch.job.plan import Algorithms, Plan, Segment
from vinbatch.masks.corrected import edits_fingerprint
from vinbatch.masks.given import GivenMasks
from vinbatch.pipeline.frame_ranges import (
    DEFAULT_SEGMENT_FRAMES,
    intersect_ranges,
    merge_ranges,
    pad_range,
    shots_between_cuts,
    split_shot,
)
from vinbatch.pipeline.lost_frames import MAX_RUN, plan_rebuilds
from vinbatch.pipeline.opening import OpenItem, OpenResult, open_item, read_outline
from vinbatch.pipeline.plates import place_plates
from vinbatch.pipeline.scanning import scan_tasks
from vinbatch.pipeline.spec import ItemSpec
from vinbatch.pipeline.task import Task, TaskBatch, TaskContext
from vinbatch.pipeline.versions import current_algorithms


@dataclass(frozen=True)
class PlannedItem:
    """An open item with its plan."""

    spec: OpenItem
    plan: Plan
    tracks: dict[int, Path]  # the archive of tracked masks, for each shot that has one


@dataclass(frozen=True, kw_only=True)
class OpenTask(Task):
    """Indexes an item's source and checks its settings against it."""

    kind = "open"
    spec: ItemSpec

    def run(self, context: TaskContext) -> OpenResult:
        """Open the item and return what was found."""
        return open_item(self.spec, lambda: context.tick(0))


@dataclass(frozen=True, kw_only=True)
class PlanTask(Task):
    """Splits an item into shots and segments, given its cuts."""

    kind = "open"
    opened: OpenResult
    cuts: list[int]
    detected_lost: list[range]

    def run(self, context: TaskContext) -> PlannedItem:
        """Return the item with its plan. Nothing is stored yet."""
        spec, header = self.opened.spec, self.opened.spec.reel.header
        shots = shots_between_cuts(self.cuts, spec.reel.frames)
        lost = merge_ranges([*spec.lost, *self.detected_lost])
        rebuilds, too_long = plan_rebuilds(lost, shots)
        spec = replace(spec, lost=tuple(lost), rebuilds=tuple(rebuilds))
        warnings = [
            f"{spec.item.input}: frames {run.start}-{run.stop - 1} are left as they are: only"
            f" {MAX_RUN} lost frames in a row can be rebuilt, between good frames of one shot"
            for run in too_long
        ]
        algorithms = current_algorithms(spec.item)
        names = [track_archive_name(spec, algorithms, shot) for shot in shots]
        tracks = {number: spec.folder.tracks / name for number, name in enumerate(names) if name}
        spec = replace(spec, plates=place_plates(spec, shots, tracks, lambda: context.tick(0)))
        plan = Plan(
            name=spec.name,
            item=spec.item,
            work_dir=spec.folder.root,
            frames=spec.reel.frames,
            width=header.width,
            height=header.height,
            rate=header.rate,
            timecode=header.timecode,
            shots=[(shot.start, shot.stop) for shot in shots],
            segments=list(self._segments(spec, algorithms, shots, tracks, lambda: context.tick(0))),
            warnings=[*self.opened.warnings, *warnings],
            algorithms=algorithms,
            edits=[edit.key for edit in spec.edits],
        )
        return PlannedItem(spec, plan, tracks)

    def _segments(
        self,
        spec: OpenItem,
        algorithms: Algorithms,
        shots: list[range],
        tracks: dict[int, Path],
        tick: Callable[[], None],
    ) -> Iterator[Segment]:
        """Yield the numbered segments of all shots, each with its key."""
        holes = [*self.opened.hole_ranges, *(rebuild.frames for rebuild in spec.rebuilds)]
        reach = max(spec.method.context)
        limit = spec.item.max_segment_frames or DEFAULT_SEGMENT_FRAMES
        parts = (
            (index, frames, scope)
            for index, shot in enumerate(shots)
            for frames, scope in split_shot(shot, [shot] if index in tracks else holes, reach, limit)
        )
        with spec.masks(tick) as masks:
            for number, (shot, frames, scope) in enumerate(parts):
                tick()
                yield Segment(
                    number=number,
                    shot=shot,
                    start=frames.start,
                    end=frames.stop,
                    scope=(scope.start, scope.stop) if scope else None,
                    key=segment_key(spec, algorithms, masks, frames, scope, shots[shot]),
                )


def segment_key(
    spec: OpenItem, algorithms: Algorithms, masks: GivenMasks, frames: range, scope: range | None, shot: range
) -> str:
    """Return a hash of the source, settings, masks and algorithms that decide these frames' pixels.

    `scope` is the range of frames that their repair may read, or None if they have no hole. Stored
    jobs depend on the exact form of this key.
    """
    item = spec.item
    repair: list[object] | None = None
    if scope:
        detectors = [(kind.capitalize(), version) for kind, version in sorted(algorithms.detectors.items())]
        repair = [
            (scope.start, scope.stop),
            (item.method, algorithms.method, algorithms.parameters),
            (detectors, spec.sensitivity(scope)) if detectors else None,
            masks.fingerprint(scope[:1]),
            masks.fingerprint(pad_range(frames, *algorithms.context, within=scope)),
            (item.mask == "alpha", item.invert_mask, item.grow),
            track_archive_name(spec, algorithms, shot),
        ]
        # Without detectors, methods also read the first frame of the scope.
        read = pad_range(frames, *algorithms.context, within=scope), *([] if spec.detectors else [scope[:1]])
        repair += [key for part in read for key in edits_fingerprint(spec.edits, part)]
        if settings := item.model_dump(include={"polarity", "max_size", "ignore", "infrared", "text_region"}):
            repair.append(settings)
        if spec.overlay_key:
            repair.append(spec.overlay_key)
        repair += [plate.file.name for plate in spec.plates if plate.shot == shot]
        before, after = (extra + spec.detector_context for extra in algorithms.context)
        for part in (pad_range(frames, before, after, within=scope), scope[:1]):
            for run in (run for run in spec.lost if intersect_ranges(run, part)):
                sides = [each[1:] for each in spec.rebuilds if intersect_ranges(each.frames, run)]
                around = pad_range(run, 1, 1, shot)
                repair.append((run.start, run.stop, sides, masks.fingerprint(around)))
    return digest(algorithms.pipeline, spec.source, spec.target.settings, frames.start, frames.stop, repair)


def track_archive_name(spec: OpenItem, algorithms: Algorithms, shot: range) -> str | None:
    """Return the file name of a shot's tracked masks, hashed from what decides them. None without tracks."""
    outlines = [
        (
            track.frame,
            isinstance(track.outline, Box),
            zlib.crc32(read_outline(track, spec.reel.header).tobytes()),
        )
        for track in spec.item.track
        if track.frame in shot
    ]
    if not outlines:
        return None
    return f"{digest(spec.source, shot.start, shot.stop, outlines, algorithms.tracker)}.zip"


def planning_steps(
    spec: ItemSpec, opened: OpenResult | None = None
) -> Generator[TaskBatch, list[Any], PlannedItem]:
    """Yield the tasks that open the item, find its cuts and plan it. Return the planned item."""
    if opened is None:
        (opened,) = yield TaskBatch([OpenTask(spec=spec)])
    scans = yield TaskBatch(scan_tasks(opened))
    cuts = [cut for scan in scans for cut in scan.frames] if opened.known_cuts is None else opened.known_cuts
    lost = [range(*span) for scan in scans for span in scan.lost]
    (planned,) = yield TaskBatch([PlanTask(opened=opened, cuts=cuts, detected_lost=lost)])
    assert isinstance(planned, PlannedItem)
    return planned
