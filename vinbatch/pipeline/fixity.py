"""Fixity: checking a source against its archive's checksums, and the record that `verify` gives."""

import hashlib
from collections import defaultdict
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vinbatch._version import __version__
from vinbatch.job.errors import MediaError
from vinbatch.job.files import digest, stamp
from vinbatch.job.plan import Delivery, Plan
from vinbatch.media.checksums import (
    ListedChecksum,
    checksum_path,
    find_checksums,
    format_line,
    hash_file,
    read_checksums,
)
from vinbatch.media.files import media_files
from vinbatch.pipeline.spec import ItemSpec
from vinbatch.pipeline.task import Task, TaskBatch, TaskContext
from vinbatch.pipeline.versions import algorithms_of_release_1_0

_FILES_PER_TASK = 500


@dataclass(frozen=True, kw_only=True)
class CheckSourceTask(Task):
    """Compares files of a source with their listed checksums, unless they passed before and are unchanged."""

    kind = "open"
    listed: Sequence[ListedChecksum]
    cache: Path

    def run(self, context: TaskContext) -> None:
        """Raise MediaError for the first file that differs."""
        key = digest([(entry.file.name, entry.value, stamp(entry.file)) for entry in self.listed])
        passed = self.cache / f"{key}.checked"
        if passed.exists():
            return
        for entry in self.listed:
            entry.check(hash_file(entry.file, [entry.algorithm], lambda: context.tick(0))[entry.algorithm])
        self.cache.mkdir(parents=True, exist_ok=True)
        passed.touch()


def check_source_steps(spec: ItemSpec) -> Generator[TaskBatch, list[Any], list[str]]:
    """Yield the tasks that check a source against the checksum files around it. Return any warnings."""
    listed, warnings = find_checksums(spec.item.input)
    tasks = [
        CheckSourceTask(listed=listed[start : start + _FILES_PER_TASK], cache=spec.folder.cache)
        for start in range(0, len(listed), _FILES_PER_TASK)
    ]
    if tasks or warnings:
        yield TaskBatch(tasks, warnings=warnings)
    return warnings


def make_record(
    plan: Plan, delivery: Delivery | None, holes: Iterable[np.ndarray | None], *, lossless: bool
) -> dict[str, Any]:
    """Return what was changed in an item, by which release and settings, with the checksums of its files.

    `holes` has an (H, W) bool mask or None for each frame. Raises MediaError if the source or the output
    differs from its checksum file.
    """
    source, output = plan.item.input, plan.item.output
    assert output is not None
    usual = plan.algorithms or algorithms_of_release_1_0(plan.item)
    return {
        "version": 1,
        "source": _describe_media(source, find_checksums(source)[0]),
        "output": _describe_media(output, _output_checksums(output, delivery.checksums if delivery else [])),
        "written_by": delivery and delivery.written_by,
        "written_at": delivery and delivery.written_at,
        "verified_by": __version__,
        "verified_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "settings": plan.item.model_dump(exclude={"input", "output", "overwrite"}),
        "algorithms": usual.model_dump(),
        "older_shots": [group.model_dump() for group in plan.kept],
        "shots": [[start, stop - 1] for start, stop in plan.shots],
        "identical_outside_repairs": lossless,
        "repairs": _list_repairs(holes),
    }


def _output_checksums(output: Path, algorithms: Sequence[str]) -> list[ListedChecksum]:
    """Return the entries of the checksum files that the run wrote. Each must list every output file."""
    files, found = {file.name: file for file in media_files(output)}, []
    for algorithm in algorithms:
        path = checksum_path(output, algorithm)
        if path.exists():
            listed = read_checksums(path, algorithm, files, own=True)
            if len(listed) < len(files):
                raise MediaError(f"{path}: does not list all of the output; delete it and run the job again")
            found += listed
    return found


def _describe_media(path: Path, listed: Sequence[ListedChecksum]) -> dict[str, Any]:
    """Return the size and SHA-256 of a video or sequence, after checking its files against `listed`.

    The SHA-256 of several files is that of the lines which `sha256sum` prints for them in their folder.
    """
    by_file = defaultdict(list)
    for entry in listed:
        by_file[entry.file].append(entry)
    values = {}
    for file in media_files(path):
        found = hash_file(file, {"sha256", *(entry.algorithm for entry in by_file[file])}, lambda: None)
        for entry in by_file[file]:
            entry.check(found[entry.algorithm])
        values[file] = found["sha256"]
    lines = b"".join(format_line(value, file.name) for file, value in sorted(values.items()))
    return {
        "name": path.name,
        "files": len(values),
        "bytes": sum(file.stat().st_size for file in values),
        "sha256": values.get(path) or hashlib.sha256(lines).hexdigest(),
        "agrees_with": sorted({entry.listed_in.name for entry in listed}),
    }


def _list_repairs(holes: Iterable[np.ndarray | None]) -> list[dict[str, Any]]:
    """Return each run of frames with holes: its first and last frame, their pixels and the box around all."""
    runs: list[dict[str, Any]] = []
    for frame, hole in enumerate(holes):
        if hole is None or not (pixels := int(np.count_nonzero(hole))):
            continue
        box = np.array(cv2.boundingRect(hole.astype(np.uint8)))
        if runs and runs[-1]["last"] == frame - 1:
            both = np.stack([box, runs[-1]["box"]])
            corner = both[:, :2].min(axis=0)
            box = np.concatenate([corner, (both[:, :2] + both[:, 2:]).max(axis=0) - corner])
            runs[-1].update(last=frame, pixels=runs[-1]["pixels"] + pixels, box=box.tolist())
        else:
            runs.append({"first": frame, "last": frame, "pixels": pixels, "box": box.tolist()})
    return runs
