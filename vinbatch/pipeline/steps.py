"""One item's way through the pipeline, as batches of tasks for the farm."""

from collections.abc import Generator
from typing import Any

from vinbatch.job.plan import Delivery
from vinbatch.job.records import ItemResult
from vinbatch.pipeline import costs
from vinbatch.pipeline.delivery import finished, used_older_algorithms
from vinbatch.pipeline.opening import Opened
from vinbatch.pipeline.order import Order
from vinbatch.pipeline.planning import PlannedItem, planning_steps
from vinbatch.pipeline.resuming import Finished, ResumeTask, finished_by
from vinbatch.pipeline.segment import repair_task
from vinbatch.pipeline.stitching import SaveMasksTask, StitchTask
from vinbatch.pipeline.task import Batch, Steps
from vinbatch.pipeline.tracking import TrackTask
from vinbatch.pipeline.versions import current_algorithms


def item_steps(
    order: Order, opened: Opened | None = None, *, keep_segments: bool = False, upgrade: bool = False
) -> Steps:
    """Plan, track, repair and stitch, leaving out whatever an earlier run has finished."""
    if (delivery := finished(order)) and not (upgrade and used_older_algorithms(order, delivery)):
        return _result(order, delivery, reused=delivery.frames)
    planned = yield from planning_steps(order, opened)
    ((planned, done),) = yield Batch(
        [ResumeTask(planned=planned, upgrade=upgrade)], warnings=planned.plan.warnings
    )
    job, plan = planned.job, planned.plan
    reused = sum(len(segment.part.frames) for segment in done.values())
    notes = yield Batch(_track_tasks(planned))

    todo = [segment for segment in plan.segments if segment.number not in done]
    receipts = yield Batch(
        [repair_task(job, segment, planned.tracks.get(segment.shot)) for segment in todo], reused
    )
    for segment, receipt in zip(todo, receipts, strict=True):
        done[segment.number] = finished_by(receipt, segment, job.folder)

    warnings = [*plan.warnings, *(note for shot in notes for note in shot)]
    delivery = yield from _deliver(
        planned, [done[number] for number in sorted(done)], warnings, keep_segments
    )
    return _result(order, delivery, reused)


def _track_tasks(planned: PlannedItem) -> list[TrackTask]:
    header = planned.job.reel.header
    shots = {range(*planned.plan.shots[number]): file for number, file in planned.tracks.items()}
    return [
        TrackTask(
            job=planned.job,
            shot=shot,
            file=file,
            frames=len(shot),
            cost=costs.seconds(header, decode=len(shot), detect=len(shot)),
            memory=costs.memory(header, 8),
        )
        for shot, file in shots.items()
    ]


def _deliver(
    planned: PlannedItem, segments: list[Finished], warnings: list[str], keep_segments: bool
) -> Generator[Batch, list[Any], Delivery]:
    job, plan = planned.job, planned.plan
    if folder := job.item.save_masks:
        yield Batch([SaveMasksTask(job=job, part=segment, folder=folder) for segment in plan.segments])
    delivery = Delivery(
        request=job.request,
        output="",
        keys=plan.keys,
        frames=plan.frames,
        repaired_frames=sum(segment.repaired_frames for segment in segments),
        warnings=warnings,
        algorithms=[current_algorithms(job.item).label, *(group.algorithms.label for group in plan.kept)],
    )
    stitch = StitchTask(
        job=job,
        parts=[segment.part for segment in segments],
        delivery=delivery,
        keep_segments=keep_segments,
        frames=plan.frames,
        cost=costs.seconds(job.reel.header, copy=plan.frames),
        memory=costs.memory(job.reel.header, 2),
    )
    yield Batch([stitch])
    return delivery


def _result(order: Order, delivery: Delivery, reused: int) -> ItemResult:
    warnings = list(delivery.warnings)
    if used_older_algorithms(order, delivery):
        warnings.append(
            f"{order.output}: a newer algorithm exists, but shots finished by an earlier release were kept;"
            " add --upgrade to repair them again"
        )
    return ItemResult(
        input=str(order.item.input),
        output=str(order.output),
        status="done",
        frames=delivery.frames,
        repaired_frames=delivery.repaired_frames,
        reused_frames=reused,
        warnings=tuple(warnings),
    )
