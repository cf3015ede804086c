"""Resuming an item: finding which segments of its plan earlier runs have finished."""

import shutil
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from vinbatch.job.errors import MediaError
from vinbatch.job.files import checksum, nearest_existing
from vinbatch.job.item import Item
from vinbatch.job.plan import Algorithms, Delivery, KeptShots, Plan, Receipt, Segment
from vinbatch.job.storage.path import S3Path
from vinbatch.job.workdir import ItemDir, load, save
from vinbatch.masks.archive import is_intact
from vinbatch.media.output import OutputPart
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.planning import PlannedItem, segment_key
from vinbatch.pipeline.spec import intact_delivery
from vinbatch.pipeline.task import Task, TaskContext
from vinbatch.pipeline.versions import algorithms_of_release_1_0, current_algorithms

# Encoded sizes are estimates, so a job is refused only if less than this share of the space is free.
_REQUIRED_SHARE = 0.5


@dataclass(frozen=True)
class FinishedSegment:
    """A segment whose frames exist: in a segment file, in the source or in the earlier output."""

    part: OutputPart
    repaired_frames: int


def finished_segment(receipt: Receipt, segment: Segment, folder: ItemDir) -> FinishedSegment:
    """Return where a segment's frames are and how many were repaired, from its receipt."""
    part = OutputPart(segment.frames, folder.segments / receipt.file if receipt.file else "source")
    return FinishedSegment(part, receipt.repaired_frames)


@dataclass(frozen=True, kw_only=True)
class ResumeTask(Task):
    """Stores the item's plan and finds the segments that earlier runs finished.

    A shot that older algorithms finished is kept, unless `upgrade` is set. One that they left unfinished
    is repaired again from its start, so that no shot mixes two algorithms.
    """

    kind = "open"
    planned: PlannedItem
    upgrade: bool = False

    def run(self, context: TaskContext) -> tuple[PlannedItem, dict[int, FinishedSegment]]:
        """Return the item with any older shots kept, and its finished segments by number."""
        spec, delivery = self.planned.spec, intact_delivery(self.planned.spec)
        older = {} if self.upgrade else _find_older_shots(self.planned, lambda: context.tick(0))
        while True:
            plan = _with_older_shots(self.planned.plan, older)
            done = _find_finished(spec, plan, delivery, lambda: context.tick(0))
            unfinished = {part.shot for part in plan.segments if part.scope and part.number not in done}
            if unfinished.isdisjoint(older):
                break
            older = {shot: kept for shot, kept in older.items() if shot not in unfinished}
        _store_plan(plan, spec.folder, lambda: context.tick(0))
        left = sum(
            len(segment.frames)
            for segment in plan.segments
            if segment.number not in done and (segment.scope or not spec.target.copies)
        )
        if left and (shortage := space_shortage(spec, left)):
            raise MediaError(shortage)
        tracks = {shot: file for shot, file in self.planned.tracks.items() if shot not in older}
        return PlannedItem(spec, plan, tracks), done


class _OlderShot(NamedTuple):
    """A shot as an earlier release planned it."""

    algorithms: Algorithms
    segments: list[Segment]


def _find_older_shots(planned: PlannedItem, tick: Callable[[], None]) -> dict[int, _OlderShot]:
    """Return, by number, the shots whose stored plan differs from the new one only by older algorithms."""
    spec, plan = planned.spec, planned.plan
    stored = load(spec.folder.plan, Plan)
    if stored is None or _algorithm_settings(stored.item) != _algorithm_settings(spec.item):
        return {}
    usual = stored.algorithms or algorithms_of_release_1_0(spec.item)
    kept = {shot: group.algorithms for group in stored.kept for shot in group.shots}
    numbers = {span: number for number, span in enumerate(plan.shots)}
    new_segments, current, older = _segments_by_shot(plan), current_algorithms(spec.item).label, {}
    with spec.masks(tick) as masks:
        for shot, segments in _segments_by_shot(stored).items():
            algorithms, span = kept.get(shot, usual), stored.shots[shot]
            if algorithms.label == current or span not in numbers:
                continue
            tick()
            keys = (
                segment_key(
                    spec, algorithms, masks, part.frames, part.scope and range(*part.scope), range(*span)
                )
                for part in segments
            )
            unchanged = all(key == part.key for key, part in zip(keys, segments, strict=True))
            holes = _frames_with_holes(segments)
            if unchanged and holes and holes >= _frames_with_holes(new_segments[numbers[span]]):
                older[numbers[span]] = _OlderShot(algorithms, segments)
    return older


def _algorithm_settings(item: Item) -> object:
    """Return the settings that choose an item's algorithms and their parameters, for comparison."""
    return item.method, item.set, set(item.detect)


def _segments_by_shot(plan: Plan) -> dict[int, list[Segment]]:
    """Group a plan's segments by shot number."""
    return {shot: list(segments) for shot, segments in groupby(plan.segments, lambda part: part.shot)}


def _frames_with_holes(segments: list[Segment]) -> set[int]:
    """Return the frame numbers of those segments that are repaired and not just copied."""
    return {frame for segment in segments if segment.scope for frame in segment.frames}


def _with_older_shots(plan: Plan, older: dict[int, _OlderShot]) -> Plan:
    """Return the plan with these shots' segments replaced by their older ones, and renumbered."""
    if not older:
        return plan
    segments: list[Segment] = []
    groups: dict[str, KeptShots] = {}
    for shot, parts in _segments_by_shot(plan).items():
        if shot in older:
            algorithms, parts = older[shot]
            groups.setdefault(algorithms.label, KeptShots(algorithms=algorithms, shots=[])).shots.append(shot)
        for part in parts:
            segments.append(part.model_copy(update={"number": len(segments), "shot": shot}))
    return plan.model_copy(update={"segments": segments, "kept": list(groups.values())})


def _find_finished(
    spec: OpenItem, plan: Plan, delivery: Delivery | None, tick: Callable[[], None]
) -> dict[int, FinishedSegment]:
    """Return, by number, the segments whose frames are in a segment file or in the existing output."""
    # An output can be reused whole. Only an intra-frame one can also be reused in part.
    reusable = delivery and (spec.target.intra_only or delivery.keys == plan.keys)
    in_output = set(delivery.keys if delivery and reusable else ())
    done, receipts = {}, spec.folder.receipt_keys()
    for segment in (segment for segment in plan.segments if segment.key in receipts):
        if found := _find_segment(segment, spec.folder, in_output=segment.key in in_output):
            done[segment.number] = found
        tick()
    return done


def space_shortage(spec: OpenItem, frames_to_encode: int) -> str | None:
    """Return an error message if a disk is too small for the segment files and the output, or None."""
    per_frame = spec.target.bytes_per_frame(spec.reel)
    needs: dict[int, tuple[Path, int]] = {}
    for path, frames in ((spec.folder.root, frames_to_encode), (spec.output, spec.reel.frames)):
        if isinstance(path, S3Path):
            continue
        disk = nearest_existing(path).stat().st_dev
        needs[disk] = path, needs.get(disk, (path, 0))[1] + per_frame * frames
    for path, needed in needs.values():
        free = shutil.disk_usage(nearest_existing(path)).free
        if free < _REQUIRED_SHARE * needed:
            return (
                f"{path}: not enough disk space ({free / 1e6:,.0f} MB free,"
                f" about {needed / 1e6:,.0f} MB needed); free some and run the same command again"
            )
    return None


def _store_plan(plan: Plan, folder: ItemDir, tick: Callable[[], None]) -> None:
    """Save the plan and renumber stored timings to match. Timings that it does not use are set aside."""
    from vinbatch.analytics.tables import renumber_timings

    if delivery := load(folder.delivery, Delivery):
        save(folder.delivery, delivery.model_copy(update={"request": ""}))
    stored, keys = load(folder.plan, Plan), set(plan.keys)
    earlier = {segment.key: segment for segment in stored.segments} if stored else {}
    for segment in earlier.values():
        if segment.key not in keys:
            tick()
            _move_if_exists(folder.timings(segment), folder.shelved_timings(segment))
    receipts = folder.receipt_keys()
    for segment in plan.segments:
        if segment.key in receipts and segment != earlier.get(segment.key):
            tick()
            _move_if_exists(folder.shelved_timings(segment), folder.timings(segment))
            if folder.timings(segment).exists():
                renumber_timings(folder.timings(segment), shot=segment.shot, segment=segment.number)
    save(folder.plan, plan)


def _move_if_exists(path: Path, to: Path) -> None:
    """Rename a file, creating the new folder. Do nothing if the file is missing."""
    if path.exists():
        to.parent.mkdir(exist_ok=True)
        path.replace(to)


def _find_segment(segment: Segment, folder: ItemDir, *, in_output: bool) -> FinishedSegment | None:
    """Return a segment's finished result if its receipt, timings, masks and frames are intact, or None."""
    receipt = load(folder.receipt(segment), Receipt)
    if receipt is None or not (folder.timings(segment).exists() or folder.shelved_timings(segment).exists()):
        return None
    if segment.scope and not is_intact(folder.masks(segment)):
        return None
    found = finished_segment(receipt, segment, folder)
    file = found.part.origin
    if not isinstance(file, Path):
        return found
    # An object is never left half written, and its upload was checked.
    whole = file.exists() and file.stat().st_size == receipt.size
    if whole and (isinstance(file, S3Path) or checksum(file) == receipt.checksum):
        return found
    return (
        FinishedSegment(OutputPart(segment.frames, "output"), receipt.repaired_frames) if in_output else None
    )
