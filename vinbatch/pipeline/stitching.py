"""Delivering an item: saving its masks, joining its segments into the output, and deleting leftovers."""

import shutil
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vinbatch.job.errors import MediaError
from vinbatch.job.files import sync
from vinbatch.job.plan import Delivery, Plan, Segment
from vinbatch.job.workdir import ItemDir, save
from vinbatch.masks.archive import MaskArchive
from vinbatch.masks.images import save_mask
from vinbatch.media.files import fingerprint
from vinbatch.media.output import OutputPart
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.spec import check_may_write, intact_delivery
from vinbatch.pipeline.task import Task, TaskContext


@dataclass(frozen=True, kw_only=True)
class SaveMasksTask(Task):
    """Saves the masks that one segment used, for --save-masks."""

    kind = "stitch"
    spec: OpenItem
    part: Segment
    folder: Path

    def run(self, context: TaskContext) -> None:
        """Write one PNG mask for each frame of the segment."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for frame, mask in zip(
            self.part.frames, read_segment_masks(self.spec.folder, self.part), strict=True
        ):
            save_mask(self.folder, frame, mask, self.spec.reel.header)
            context.tick(0)


@dataclass(frozen=True, kw_only=True)
class StitchTask(Task):
    """Joins an item's segments into its output."""

    kind = "stitch"
    spec: OpenItem
    parts: list[OutputPart]
    delivery: Delivery
    keep_segments: bool

    def run(self, context: TaskContext) -> None:
        """Write the output unless it already consists of these segments, then save the delivery record."""
        folder = self.spec.folder
        standing = intact_delivery(self.spec)
        if standing is None or standing.keys != self.delivery.keys:
            self._stitch(context)
        save(folder.delivery, self.delivery.model_copy(update={"output": fingerprint(self.spec.output)}))
        self._delete_unused_files()
        folder.claim.unlink(missing_ok=True)

    def _stitch(self, context: TaskContext) -> None:
        """Check that the source is unchanged and the output may be written, and write it."""
        spec = self.spec
        if fingerprint(spec.item.input) != spec.source:
            raise MediaError(f"{spec.item.input}: changed while it was being repaired; run the job again")
        check_may_write(spec)
        spec.target.stitch(spec.reel, self.parts, lambda: context.tick(0), self._claim)

    def _claim(self) -> None:
        """Create the marker file which says that the file at the output's path is this job's own."""
        check_may_write(self.spec)
        self.spec.folder.claim.touch()
        sync(self.spec.folder.path)

    def _delete_unused_files(self) -> None:
        """Delete what earlier plans left, and the segment files unless they are to be kept."""
        self.spec.folder.keep_only(set(self.delivery.keys))
        segments = self.spec.folder.segments
        if self.keep_segments:
            for file in set(segments.glob("*")) - {part.origin for part in self.parts}:
                file.unlink(missing_ok=True)
        else:
            shutil.rmtree(segments, ignore_errors=True)


def read_used_masks(folder: ItemDir, plan: Plan) -> Iterator[np.ndarray | None]:
    """Yield the hole that the run used on each frame, as (H, W) bool in stored orientation, or None."""
    for segment in plan.segments:
        yield from read_segment_masks(folder, segment)


def read_segment_masks(folder: ItemDir, segment: Segment) -> Iterator[np.ndarray | None]:
    """Yield the stored hole of each frame of one segment, or None where it had none."""
    if segment.scope is None:
        yield from (None for _ in segment.frames)
        return
    with closing(MaskArchive(folder.masks(segment))) as archive:
        yield from map(archive.get, segment.frames)
