"""Delivering an item: its saved masks, its output, and the clearing up after."""

import shutil
from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.errors import MediaError
from vinbatch.job.files import sync
from vinbatch.job.plan import Delivery, Segment
from vinbatch.job.workdir import save
from vinbatch.masks.images import save_mask
from vinbatch.media.sources import fingerprint
from vinbatch.media.target import Part
from vinbatch.pipeline.delivery import check_may_write, standing_delivery
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.task import Task, Worker
from vinbatch.pipeline.used_masks import segment_masks


@dataclass(frozen=True, kw_only=True)
class SaveMasksTask(Task):
    kind = "stitch"
    job: OpenItem
    part: Segment
    folder: Path

    def run(self, worker: Worker) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        for frame, mask in zip(self.part.frames, segment_masks(self.job.folder, self.part), strict=True):
            save_mask(self.folder, frame, mask, self.job.reel.header)
            worker.tick(0)


@dataclass(frozen=True, kw_only=True)
class StitchTask(Task):
    """Writes the output, unless it is already made of these segments, and then `delivery`."""

    kind = "stitch"
    job: OpenItem
    parts: list[Part]
    delivery: Delivery
    keep_segments: bool

    def run(self, worker: Worker) -> None:
        folder = self.job.folder
        standing = standing_delivery(self.job)
        if standing is None or standing.keys != self.delivery.keys:
            self._stitch(worker)
        save(folder.delivery, self.delivery.model_copy(update={"output": fingerprint(self.job.output)}))
        self._clear_up()
        folder.claim.unlink(missing_ok=True)

    def _stitch(self, worker: Worker) -> None:
        job = self.job
        if fingerprint(job.item.input) != job.source:
            raise MediaError(f"{job.item.input}: changed while it was being repaired; run the job again")
        check_may_write(job)
        job.target.stitch(job.reel, self.parts, lambda: worker.tick(0), self._claim)

    def _claim(self) -> None:
        """From here until the delivery is saved, whatever is at the output's path is ours."""
        check_may_write(self.job)
        self.job.folder.claim.touch()
        sync(self.job.folder.path)

    def _clear_up(self) -> None:
        """Delete what earlier plans left, and the segment files unless they are to be kept."""
        self.job.folder.keep_only(set(self.delivery.keys))
        segments = self.job.folder.segments
        if self.keep_segments:
            for file in set(segments.glob("*")) - {part.origin for part in self.parts}:
                file.unlink(missing_ok=True)
        else:
            shutil.rmtree(segments, ignore_errors=True)
