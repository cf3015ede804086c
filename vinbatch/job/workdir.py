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
from vinbatch.job.files import atomic, digest, join_path, relative_path
from vinbatch.job.notation import FRAME_NUMBER
from vinbatch.job.plan import JobRecord, Plan, Segment, StoredDocument
from vinbatch.job.storage.path import as_path

FORMAT_VERSION = 1

Document = TypeVar("Document", bound=StoredDocument)


def save(path: Path, document: StoredDocument) -> None:
    """Write a document as JSON, atomically."""
    # The standard library's encoder also takes file names that are not valid UTF-8.
    text = json.dumps(document.model_dump(), default=str)
    with atomic(path) as partial:
        partial.write_text(text)


def refuse_newer(path: Path, version: int) -> None:
    """Raise RefusedError if a file's format version is newer than this release reads."""
    if version > FORMAT_VERSION:
        raise RefusedError(f"{path}: format version {version} is from a newer vinbatch; upgrade to open it")


def load(path: Path, kind: type[Document]) -> Document | None:
    """Read a JSON document. Return None if it is missing or damaged, so that its work is done again."""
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
    """The paths of one item's files in the work directory."""

    root: Path  # the work directory
    name: str

    @property
    def path(self) -> Path:
        """The item's folder."""
        return self.root / "items" / self.name

    @property
    def plan(self) -> Path:
        """The JSON file with the item's settings, shots and segments."""
        return self.path / "plan.json"

    @property
    def delivery(self) -> Path:
        """The JSON file which records that the output is finished, and from which segments."""
        return self.path / "delivery.json"

    @property
    def claim(self) -> Path:
        """A marker file that exists from just before the output is renamed into place until cleanup ends."""
        return self.path / "stitching"

    @property
    def cache(self) -> Path:
        """The folder of frame indexes and detected cuts, all of which can be computed again."""
        return self.path / "cache"

    @property
    def tracks(self) -> Path:
        """The folder of tracked objects' masks, one archive for each shot."""
        return self.path / "tracks"

    @property
    def segments(self) -> Path:
        """The folder of encoded segment files."""
        return self.path / "segments"

    def receipt(self, segment: Segment) -> Path:
        """Return the path of the JSON file which records that a segment is finished."""
        return self.path / "receipts" / f"{segment.key}.json"

    def receipt_keys(self) -> set[str]:
        """Return the keys of the segments that have a receipt. One listing spares a request for each."""
        return {path.stem for path in (self.path / "receipts").glob("*.json")}

    def masks(self, segment: Segment) -> Path:
        """Return the path of the archive of masks that a segment was repaired with."""
        return self.path / "masks" / f"{segment.key}.zip"

    def review(self, segment: Segment) -> Path:
        """Return the path of the before, mask and after crops of a segment's most visible repair."""
        return self.path / "review" / f"{segment.key}.npz"

    def timings(self, segment: Segment) -> Path:
        """Return the path of a segment's per-frame timings in Parquet."""
        return self.root / "timings" / f"{self.name}-{segment.key}.parquet"

    def shelved_timings(self, segment: Segment) -> Path:
        """Return the path where a segment's timings are kept while it is not in the current plan."""
        return self.path / "shelved" / f"{segment.key}.parquet"

    def keep_only(self, keys: Collection[str]) -> None:
        """Delete the receipts, masks, crops and shelved timings of segments that are not in `keys`."""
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
        paths = {key: getattr(plan.item, key) for key in ("input", "output", "save_masks", "corrections")}
        moved = {key: _rebase_path(path, plan.work_dir, root) for key, path in paths.items() if path}
        if not _media_exists(moved["input"]):
            moved = {key: path for key, path in moved.items() if _media_exists(path)}
        return plan.model_copy(update={"item": plan.item.model_copy(update=moved), "work_dir": root})


def _rebase_path(path: Path, old_root: Path, new_root: Path) -> Path:
    """Return where `path` is after it has moved along with a folder from `old_root` to `new_root`."""
    return as_path(os.path.normpath(str(join_path(new_root, relative_path(path, old_root)))))


def _media_exists(path: Path) -> bool:
    """Return whether a file exists or, for a sequence pattern, whether its folder does."""
    return path.exists() or (FRAME_NUMBER.search(path.name) is not None and path.parent.exists())


@dataclass(frozen=True)
class WorkDir:
    """The paths of a job's files."""

    root: Path

    @property
    def job(self) -> Path:
        """The JSON file that lists the latest run's items."""
        return self.root / "job.json"

    @property
    def leases(self) -> Path:
        """The folder with the lease of the latest driver."""
        return self.root / "lease"

    @property
    def log(self) -> Path:
        """The text log of all runs."""
        return self.root / "vinbatch.log"

    @property
    def corrections(self) -> Path:
        """The file in which `vinbatch review` keeps corrections, for items that name no other."""
        return self.root / "corrections.json"

    @property
    def progress(self) -> Path:
        """The JSON file with the latest run's progress."""
        return self.root / "progress.json"

    @property
    def traffic(self) -> Path:
        """The folder with a JSON file for each run that used a bucket: its requests and bytes."""
        return self.root / "traffic"

    @property
    def timings(self) -> Path:
        """The folder of Parquet files with a row for each frame."""
        return self.root / "timings"

    @property
    def attempts(self) -> Path:
        """The folder of Parquet files with a row for each task attempt."""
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
        """Return the paths of the item whose folder has this name."""
        return ItemDir(self.root, name)

    def record(self) -> JobRecord:
        """Read the latest run's list of items, or raise RefusedError if this is not a work directory."""
        record = load(self.job, JobRecord)
        if record is None:
            raise RefusedError(f"{self.root}: not a work directory; give the folder that ends in .vinbatch")
        return record

    def check_unclaimed(self) -> None:
        """Refuse a folder that is not a work directory but holds a job.json or progress.json."""
        if self.leases.is_dir() or (self.root / "driver.lock").exists() or load(self.job, JobRecord):
            return
        for path in (self.job, self.progress):
            if path.exists():
                raise RefusedError(f"{path}: would be overwritten; choose an empty folder as --work-dir")
