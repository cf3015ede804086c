"""Encoding the GOPs that repairs have touched, for an output that copies all other GOPs from the source.

A GOP may span segments and shots, and only the detectors know which frames have holes. So these runs
of frames are found and encoded once all of an item's segments are finished.
"""

import uuid
from collections.abc import Generator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vinbatch.job.files import checksum, digest
from vinbatch.job.plan import Receipt
from vinbatch.job.workdir import load, save
from vinbatch.media.output import OutputPart
from vinbatch.media.segment_file import read_segment_file
from vinbatch.pipeline.frame_ranges import intersect_ranges
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.task import Task, TaskBatch, TaskContext, estimate_memory, estimate_seconds

_PICTURES_HELD = 60  # by an encoder that looks ahead


@dataclass(frozen=True, kw_only=True)
class ListRunsTask(Task):
    """Finds the runs of frames that must be encoded."""

    kind = "stitch"
    spec: OpenItem
    segments: list[Path]

    def run(self, context: TaskContext) -> list[range]:
        """Return the runs, in order."""
        repaired = []
        for file in self.segments:
            repaired += [patch.frame for patch in read_segment_file(file)]
            context.tick(0)
        return self.spec.target.runs_to_encode(self.spec.reel, repaired)


@dataclass(frozen=True, kw_only=True)
class EncodeRunTask(Task):
    """Encodes one run from the source and the segments in it, unless an earlier attempt has done so."""

    kind = "stitch"
    spec: OpenItem
    part: range
    segments: list[Path]

    def run(self, context: TaskContext) -> OutputPart:
        """Return the run with the file that holds its packets."""
        spec, names = self.spec, [file.name for file in self.segments]
        key = digest(spec.source, spec.target.settings, self.part.start, self.part.stop, names)
        file = spec.folder.segments / f"{key}-{uuid.uuid4().hex[:8]}.segment"
        if receipt := load(run_receipt(file), Receipt):
            earlier = spec.folder.segments / str(receipt.file)
            if earlier.exists() and checksum(earlier) == receipt.checksum:
                return OutputPart(self.part, earlier)
        file.parent.mkdir(parents=True, exist_ok=True)
        spec.target.encode_run(spec.reel, self.part, self.segments, file, lambda: context.tick(0))
        size, crc = file.stat().st_size, checksum(file)
        save(run_receipt(file), Receipt(key=key, file=file.name, size=size, checksum=crc, repaired_frames=0))
        return OutputPart(self.part, file)


def run_receipt(file: Path) -> Path:
    """Return where the receipt of a run's segment file is stored."""
    return file.with_name(f"{file.name.partition('-')[0]}.json")


def encode_runs(spec: OpenItem, parts: list[OutputPart]) -> Generator[TaskBatch, list[Any], list[OutputPart]]:
    """Yield the tasks that encode the runs, if the output has any. Return the parts to stitch."""
    target, header = spec.target, spec.reel.header
    if target.intra_only or not target.copies or any(part.origin == "output" for part in parts):
        return parts
    files = [(part.frames, part.origin) for part in parts if isinstance(part.origin, Path)]
    (runs,) = yield TaskBatch([ListRunsTask(spec=spec, segments=[file for _, file in files])])
    tasks = [
        EncodeRunTask(
            spec=spec,
            part=run,
            segments=[file for frames, file in files if intersect_ranges(frames, run)],
            first_frame=run.start,
            frames=len(run),
            cost=estimate_seconds(header, decode=len(run), encode=len(run)),
            memory=estimate_memory(header, _PICTURES_HELD),
        )
        for run in runs
    ]
    joined, done = [], 0
    for part in (yield TaskBatch(tasks)):
        joined += [OutputPart(range(done, part.frames.start), "source"), part]
        done = part.frames.stop
    return [part for part in (*joined, OutputPart(range(done, spec.reel.frames), "source")) if part.frames]
