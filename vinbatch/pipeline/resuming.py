"""Setting a new plan against what earlier runs left: resuming is the plan minus what is done."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.errors import MediaError
from vinbatch.job.files import checksum, nearest_existing
from vinbatch.job.plan import Delivery, Plan, Receipt, Segment
from vinbatch.job.workdir import ItemDir, load, save
from vinbatch.masks.archive import is_intact
from vinbatch.media.target import Part
from vinbatch.pipeline.delivery import standing_delivery
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.planning import PlannedItem
from vinbatch.pipeline.task import Task, Worker

# Encoded sizes are estimates, so a job is turned away only when it falls well short of them.
_SURELY_NEEDED = 0.5


@dataclass(frozen=True)
class Finished:
    """A segment whose frames are at hand."""

    part: Part
    repaired_frames: int


def finished_by(receipt: Receipt, segment: Segment, folder: ItemDir) -> Finished:
    part = Part(segment.frames, folder.segments / receipt.file if receipt.file else "source")
    return Finished(part, receipt.repaired_frames)


@dataclass(frozen=True, kw_only=True)
class ResumeTask(Task):
    """Stores the plan and returns the segments that need no work, by number."""

    kind = "open"
    planned: PlannedItem

    def run(self, worker: Worker) -> dict[int, Finished]:
        job, plan = self.planned.job, self.planned.plan
        delivery = standing_delivery(job)
        _adopt(plan, job.folder)
        # Any output will do as it stands; only an intra-frame one can lend some of its frames.
        lends = delivery and (job.target.intra_only or delivery.keys == plan.keys)
        in_output = set(delivery.keys if delivery and lends else ())
        done = {}
        for segment in plan.segments:
            if found := _find(segment, job.folder, in_output=segment.key in in_output):
                done[segment.number] = found
            worker.tick(0)
        left = sum(
            len(segment.frames)
            for segment in plan.segments
            if segment.number not in done and (segment.scope or not job.target.copies)
        )
        if left and (shortage := space_shortage(job, left)):
            raise MediaError(shortage)
        return done


def space_shortage(job: OpenItem, frames_to_encode: int) -> str | None:
    """Say which disk is too small for the segment files and the output, if one is."""
    per_frame = job.target.bytes_per_frame(job.reel)
    needs: dict[int, tuple[Path, int]] = {}
    for path, frames in ((job.folder.root, frames_to_encode), (job.output, job.reel.frames)):
        disk = nearest_existing(path).stat().st_dev
        needs[disk] = path, needs.get(disk, (path, 0))[1] + per_frame * frames
    for path, needed in needs.values():
        free = shutil.disk_usage(nearest_existing(path)).free
        if free < _SURELY_NEEDED * needed:
            return (
                f"{path}: not enough disk space ({free / 1e6:,.0f} MB free,"
                f" about {needed / 1e6:,.0f} MB needed); free some and run the same command again"
            )
    return None


def _adopt(plan: Plan, folder: ItemDir) -> None:
    """Make `plan` the item's plan. What it does not use is kept until an output is made without it."""
    from vinbatch.analytics.tables import renumber_timings

    if delivery := load(folder.delivery, Delivery):
        save(folder.delivery, delivery.model_copy(update={"request": ""}))
    stored, keys = load(folder.plan, Plan), set(plan.keys)
    earlier = {segment.key: segment for segment in stored.segments} if stored else {}
    for segment in earlier.values():
        if segment.key not in keys:
            _move(folder.timings(segment), folder.shelved_timings(segment))
    for segment in plan.segments:
        if segment != earlier.get(segment.key):
            _move(folder.shelved_timings(segment), folder.timings(segment))
            if folder.timings(segment).exists():
                renumber_timings(folder.timings(segment), shot=segment.shot, segment=segment.number)
    save(folder.plan, plan)


def _move(path: Path, to: Path) -> None:
    if path.exists():
        to.parent.mkdir(exist_ok=True)
        path.replace(to)


def _find(segment: Segment, folder: ItemDir, *, in_output: bool) -> Finished | None:
    receipt = load(folder.receipt(segment), Receipt)
    if receipt is None or not folder.timings(segment).exists():
        return None
    if segment.scope and not is_intact(folder.masks(segment)):
        return None
    found = finished_by(receipt, segment, folder)
    file = found.part.origin
    if not isinstance(file, Path):
        return found
    if file.exists() and file.stat().st_size == receipt.size and checksum(file) == receipt.checksum:
        return found
    return Finished(Part(segment.frames, "output"), receipt.repaired_frames) if in_output else None
