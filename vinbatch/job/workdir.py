"""Where things are in a work directory, and how its documents are read and written."""

import json
import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pydantic import ValidationError

from vinbatch.job.errors import RefusedError
from vinbatch.job.files import atomic, digest
from vinbatch.job.notation import FRAME_NUMBER
from vinbatch.job.plan import JobRecord, Plan, Segment, Stored

FORMAT_VERSION = 1

Document = TypeVar("Document", bound=Stored)


def save(path: Path, document: Stored) -> None:
    # The standard library's encoder also takes file names that are not valid UTF-8.
    text = json.dumps(document.model_dump(), default=str)
    with atomic(path) as partial:
        partial.write_text(text)


def refuse_newer(path: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise RefusedError(f"{path}: format version {version} is from a newer vinbatch; upgrade to open it")


def load(path: Path, kind: type[Document]) -> Document | None:
    """Return the document, or None if it is missing or damaged, so that its work is done again."""
    try:
        data = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    version = data.get("version") if isinstance(data, dict) else None
    if isinstance(version, int):
        refuse_newer(path, version)
    try:
        return kind.model_validate(data)
    except ValidationError:
        return None


@dataclass(frozen=True)
class ItemDir:
    """One item's files."""

    root: Path  # the work directory
    name: str

    @property
    def path(self) -> Path:
        return self.root / "items" / self.name

    @property
    def plan(self) -> Path:
        return self.path / "plan.json"

    @property
    def delivery(self) -> Path:
        return self.path / "delivery.json"

    @property
    def claim(self) -> Path:
        """Exists from just before the output is renamed until it is recorded and the segments are deleted."""
        return self.path / "stitching"

    @property
    def cache(self) -> Path:
        """Indexes and cut scores: anything here can be made again."""
        return self.path / "cache"

    @property
    def tracks(self) -> Path:
        return self.path / "tracks"

    @property
    def segments(self) -> Path:
        return self.path / "segments"

    def receipt(self, segment: Segment) -> Path:
        return self.path / "receipts" / f"{segment.key}.json"

    def masks(self, segment: Segment) -> Path:
        """The masks that the segment's repair really used."""
        return self.path / "masks" / f"{segment.key}.zip"

    def review(self, segment: Segment) -> Path:
        """The before, mask and after crops of the segment's most visible repair."""
        return self.path / "review" / f"{segment.key}.npz"

    def timings(self, segment: Segment) -> Path:
        return self.root / "timings" / f"{self.name}-{segment.key}.parquet"

    def shelved_timings(self, segment: Segment) -> Path:
        """Where its timings wait, outside the dataset, while the segment is not in the plan."""
        return self.path / "shelved" / f"{segment.key}.parquet"

    def keep_only(self, keys: Collection[str]) -> None:
        """Delete the records of all other segments."""
        for kind in ("receipts", "masks", "review", "shelved"):
            for path in (self.path / kind).glob("*"):
                if path.stem not in keys:
                    path.unlink(missing_ok=True)

    def load_plan(self) -> Plan | None:
        """Return the plan. If the work directory has moved with its media, the paths follow."""
        plan = load(self.plan, Plan)
        root = self.root.absolute()
        if plan is None or plan.work_dir == root:
            return plan
        paths = {key: getattr(plan.item, key) for key in ("input", "output", "save_masks")}
        moved = {key: _rebased(path, plan.work_dir, root) for key, path in paths.items() if path}
        if not _is_there(moved["input"]):
            moved = {key: path for key, path in moved.items() if _is_there(path)}
        return plan.model_copy(update={"item": plan.item.model_copy(update=moved), "work_dir": root})


def _rebased(path: Path, old_root: Path, new_root: Path) -> Path:
    return Path(os.path.normpath(new_root / os.path.relpath(path, old_root)))


def _is_there(path: Path) -> bool:
    """A sequence's pattern names no file, so there only the folder can be looked for."""
    return path.exists() or (FRAME_NUMBER.search(path.name) is not None and path.parent.exists())


@dataclass(frozen=True)
class WorkDir:
    """A job's files."""

    root: Path

    @property
    def job(self) -> Path:
        return self.root / "job.json"

    @property
    def lock(self) -> Path:
        return self.root / "driver.lock"

    @property
    def progress(self) -> Path:
        return self.root / "progress.json"

    @property
    def timings(self) -> Path:
        return self.root / "timings"

    @property
    def attempts(self) -> Path:
        return self.root / "attempts"

    def label(self, output: Path) -> str:
        """Return an item's name in the timings: its output, from the work directory's parent."""
        parent = self.root.absolute().parent
        return str(output.relative_to(parent) if output.is_relative_to(parent) else output)

    def item_for(self, output: Path) -> ItemDir:
        """Return the folder of the item that writes `output`."""
        stem = re.sub(r"[^A-Za-z0-9]+", "-", output.stem).strip("-")[:40] or "item"
        return self.item(f"{stem}-{digest(self.label(output))[:12]}")

    def item(self, name: str) -> ItemDir:
        return ItemDir(self.root, name)

    def record(self) -> JobRecord:
        """Return the latest job, or refuse if this is no work directory."""
        record = load(self.job, JobRecord)
        if record is None:
            raise RefusedError(f"{self.root}: not a work directory; give the folder that ends in .vinbatch")
        return record

    def check_unclaimed(self) -> None:
        """Refuse a folder in which someone else's file has the name of one of ours."""
        if self.lock.exists() or load(self.job, JobRecord):
            return
        for path in (self.job, self.progress):
            if path.exists():
                raise RefusedError(f"{path}: would be overwritten; choose an empty folder as --work-dir")
