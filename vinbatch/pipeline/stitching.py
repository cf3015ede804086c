"""Delivering an item: saving its masks, joining its segments into the output, and deleting leftovers."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from vinbatch._version import __version__
from vinbatch.job.errors import MediaError
from vinbatch.job.files import remove_folder, sync
from vinbatch.job.plan import Delivery, Plan, Segment
from vinbatch.job.storage.transfer import ForeignOutputError
from vinbatch.job.workdir import ItemDir, load, save
from vinbatch.masks.archive import MaskArchive
from vinbatch.masks.images import save_mask
from vinbatch.media.checksums import checksum_path, write_checksums
from vinbatch.media.files import fingerprint, probe
from vinbatch.media.output import OutputPart
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.runs import run_receipt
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
    segment_files: list[Path]  # those of `parts`, or those from which they were encoded

    def run(self, context: TaskContext) -> None:
        """Write the output unless it already consists of these segments, then save the delivery record."""
        folder = self.spec.folder
        standing = intact_delivery(self.spec)
        origin: tuple[str | None, str | None]
        if standing is None or standing.keys != self.delivery.keys:
            self._stitch(context)
            origin = __version__, datetime.now(UTC).isoformat(timespec="seconds")
        else:
            origin = standing.written_by, standing.written_at
        facts = {
            "output": fingerprint(self.spec.output),
            "checksums": self._write_checksums(context),
            "written_by": origin[0],
            "written_at": origin[1],
        }
        save(folder.delivery, self.delivery.model_copy(update=facts))
        self._delete_unused_files()
        folder.claim.unlink(missing_ok=True)

    def _stitch(self, context: TaskContext) -> None:
        """Check that the source is unchanged and the output may be written, and write it."""
        spec = self.spec
        if fingerprint(spec.item.input) != spec.source:
            probe(spec.item.input, fps=spec.item.fps)  # a source whose mount has gone is waited for
            raise MediaError(f"{spec.item.input}: changed while it was being repaired; run the job again")
        check_may_write(spec)
        try:
            spec.target.stitch(spec.reel, self.parts, lambda: context.tick(0), self._prepare_rename)
        except ForeignOutputError:
            spec.folder.claim.unlink(missing_ok=True)
            raise

    def _prepare_rename(self) -> None:
        """Claim the output's path, and delete the checksum files that the new output makes wrong."""
        self._claim()
        for algorithm in self._checksum_algorithms():
            checksum_path(self.spec.output, algorithm).unlink(missing_ok=True)

    def _checksum_algorithms(self) -> dict[str, bool]:
        """Return the algorithms of the output's checksum files, and whether an earlier run wrote each."""
        earlier, asked = load(self.spec.folder.delivery, Delivery), self.spec.item.checksums
        algorithms: dict[str, bool] = {asked: False} if asked else {}
        return algorithms | dict.fromkeys(earlier.checksums if earlier else (), True)

    def _write_checksums(self, context: TaskContext) -> list[str]:
        """Write the missing checksum files, and return the algorithms of all.

        One of this job's that still stands is kept, so that it shows any damage done to the output since.
        """
        algorithms = self._checksum_algorithms()
        for algorithm, written in algorithms.items():
            if not (written and checksum_path(self.spec.output, algorithm).exists()):
                self._claim()
                write_checksums(self.spec.output, algorithm, lambda: context.tick(0))
        return sorted(algorithms)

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
            used = {*self.segment_files, *(part.origin for part in self.parts)}
            used |= {run_receipt(file) for file in used if isinstance(file, Path)}
            for file in set(segments.glob("*")) - used:
                file.unlink(missing_ok=True)
        else:
            remove_folder(segments)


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
