"""The stages of one item in order, as batches of tasks for the farm."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

from vinbatch.job.plan import Delivery
from vinbatch.job.records import ItemResult
from vinbatch.pipeline.fixity import check_source_steps
from vinbatch.pipeline.opening import OpenResult
from vinbatch.pipeline.overlays import overlay_tasks
from vinbatch.pipeline.planning import PlannedItem, planning_steps
from vinbatch.pipeline.plates import plate_steps
from vinbatch.pipeline.resuming import FinishedSegment, ResumeTask, finished_segment
from vinbatch.pipeline.runs import encode_runs
from vinbatch.pipeline.segment import repair_task
from vinbatch.pipeline.spec import ItemSpec, finished_delivery, used_older_algorithms
from vinbatch.pipeline.stitching import SaveMasksTask, StitchTask
from vinbatch.pipeline.task import ItemSteps, TaskBatch, estimate_memory, estimate_seconds
from vinbatch.pipeline.tracking import TrackTask
from vinbatch.pipeline.versions import current_algorithms


def item_steps(
    spec: ItemSpec, opened: OpenResult | None = None, *, keep_segments: bool = False, upgrade: bool = False
) -> ItemSteps:
    """Plan, track, repair and stitch, leaving out whatever an earlier run has finished."""
    if (delivery := finished_delivery(spec)) and not (upgrade and used_older_algorithms(spec, delivery)):
        return _result(spec, delivery, reused=delivery.frames)
    unchecked = yield from check_source_steps(spec)
    planned = yield from planning_steps(spec, opened)
    ((planned, done),) = yield TaskBatch(
        [ResumeTask(planned=planned, upgrade=upgrade)], warnings=planned.plan.warnings
    )
    plan = planned.plan
    reused = sum(len(segment.part.frames) for segment in done.values())
    notes = yield TaskBatch([*_track_tasks(planned), *overlay_tasks(planned.spec)])
    notes = [*notes, (yield from plate_steps(planned.spec, plan))]

    todo = [segment for segment in plan.segments if segment.number not in done]
    receipts = yield TaskBatch(
        [repair_task(planned.spec, segment, planned.tracks.get(segment.shot)) for segment in todo], reused
    )
    for segment, receipt in zip(todo, receipts, strict=True):
        done[segment.number] = finished_segment(receipt, segment, spec.folder)

    warnings = [*unchecked, *plan.warnings, *(note for shot in notes for note in shot)]
    delivery = yield from _deliver(
        planned, [done[number] for number in sorted(done)], warnings, keep_segments
    )
    return _result(spec, delivery, reused)


def _track_tasks(planned: PlannedItem) -> list[TrackTask]:
    """Return a tracking task for each shot that has a --track outline."""
    header = planned.spec.reel.header
    shots = {range(*planned.plan.shots[number]): file for number, file in planned.tracks.items()}
    return [
        TrackTask(
            spec=planned.spec,
            shot=shot,
            file=file,
            frames=len(shot),
            cost=estimate_seconds(header, decode=len(shot), detect=len(shot)),
            memory=estimate_memory(header, 8),
        )
        for shot, file in shots.items()
    ]


def _deliver(
    planned: PlannedItem, segments: list[FinishedSegment], warnings: list[str], keep_segments: bool
) -> Generator[TaskBatch, list[Any], Delivery]:
    """Yield the tasks that save the masks and stitch the output. Return the delivery record."""
    spec, plan = planned.spec, planned.plan
    if folder := spec.item.save_masks:
        yield TaskBatch([SaveMasksTask(spec=spec, part=segment, folder=folder) for segment in plan.segments])
    delivery = Delivery(
        request=spec.request,
        output="",
        keys=plan.keys,
        frames=plan.frames,
        repaired_frames=sum(segment.repaired_frames for segment in segments),
        warnings=warnings,
        algorithms=[current_algorithms(spec.item).label, *(group.algorithms.label for group in plan.kept)],
    )
    parts = [segment.part for segment in segments]
    stitch = StitchTask(
        spec=spec,
        parts=(yield from encode_runs(spec, parts)),
        delivery=delivery,
        keep_segments=keep_segments,
        segment_files=[part.origin for part in parts if isinstance(part.origin, Path)],
        frames=plan.frames,
        cost=estimate_seconds(spec.reel.header, copy=plan.frames),
        memory=estimate_memory(spec.reel.header, 2),
    )
    yield TaskBatch([stitch])
    return delivery


def _result(spec: ItemSpec, delivery: Delivery, reused: int) -> ItemResult:
    """Return a finished item's result, with a warning if older algorithms repaired any of it."""
    warnings = list(delivery.warnings)
    if used_older_algorithms(spec, delivery):
        warnings.append(
            f"{spec.output}: a newer algorithm exists, but shots finished by an earlier release were kept;"
            " add --upgrade to repair them again"
        )
    return ItemResult(
        input=str(spec.item.input),
        output=str(spec.output),
        status="done",
        frames=delivery.frames,
        repaired_frames=delivery.repaired_frames,
        reused_frames=reused,
        warnings=tuple(warnings),
    )
