"""Writing files so that they appear whole or not at all, and telling when files have changed.

Every function takes local paths and those in a bucket alike.
"""

import dataclasses
import hashlib
import json
import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from vinbatch.job.errors import BucketError, is_storage_outage
from vinbatch.job.storage.cache import scratch_folder
from vinbatch.job.storage.path import S3Path, as_path
from vinbatch.job.storage.transfer import abort_uploads, map_in_threads, upload, upload_output


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to disk."""
    if isinstance(path, S3Path):
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def atomic(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Write a file atomically: yield a temporary path, which is renamed to `path` if the block succeeds.

    With `durable`, the file and its folder are flushed to disk. For a bucket, the temporary file is local.
    """
    if isinstance(path, S3Path):
        with tempfile.TemporaryFile(dir=scratch_folder()) as file:  # it has no name, so a kill leaves nothing
            yield (partial := Path(f"/proc/self/fd/{file.fileno()}"))
            upload(partial, path)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        if durable:
            sync(partial)
        partial.replace(path)
        if durable:
            sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def publish(file: Path, output: Path, tick: Callable[[], None], ready: Callable[[], None]) -> None:
    """Move a finished local file to `output`. `ready` is called just before it appears, `tick` meanwhile."""
    if isinstance(output, S3Path):
        return upload_output(file, output, tick, ready)
    sync(file)
    ready()
    file.replace(output)
    sync(output.parent)


def copy_file(source: Path, target: Path) -> None:
    """Copy a file. Between buckets the server does it."""
    if isinstance(source, S3Path) and isinstance(target, S3Path):
        target.copy_from(source)
    elif isinstance(source, S3Path) or isinstance(target, S3Path):
        target.write_bytes(source.read_bytes())
    else:
        shutil.copyfile(source, target)


def remove_folder(folder: Path) -> None:
    """Delete a folder with all that is in it or on its way there, as far as that is allowed."""
    if not isinstance(folder, S3Path):
        return shutil.rmtree(folder, ignore_errors=True)
    abort_uploads(folder, below=True)
    try:
        list(map_in_threads(S3Path.unlink, folder.glob("**")))
    except BucketError as error:
        if is_storage_outage(error):
            raise


def stamp(path: Path) -> tuple[int, int | str]:
    """Return a file's size and its modification time in nanoseconds or ETag, which change with its bytes."""
    status: Any = path.stat()
    return status.st_size, status.etag if isinstance(path, S3Path) else status.st_mtime_ns


def listed_stamps(files: Sequence[Path]) -> dict[Path, tuple[int, str]]:
    """Return the stamps of several objects of one folder from its listing. Local files give none."""
    if len(files) < 2 or not isinstance(folder := files[0].parent, S3Path):
        return {}
    return {folder / name: (status.st_size, status.etag) for name, status in folder.entries().items()}


def real_path(path: Path) -> str:
    """Return an absolute path without links, or an object's URL."""
    return str(path) if isinstance(path, S3Path) else os.path.realpath(path)


def name_is_taken(path: Path) -> bool:
    """Return whether there is a file, a folder or a link, even a broken one, of this name."""
    return path.exists() if isinstance(path, S3Path) else os.path.lexists(path)


def relative_path(path: Path, start: Path) -> str:
    """Return the way from the folder `start` to `path`, or all of `path` if it is in other storage."""
    buckets = {place.bucket if isinstance(place, S3Path) else None for place in (path, start)}
    return str(path) if len(buckets) > 1 else os.path.relpath(str(path), str(start))


def join_path(base: Path, text: str) -> Path:
    """Return the path that `text` names from the folder `base`. Either can be in a bucket."""
    path = as_path(text)
    if path.is_absolute():
        return path
    return as_path(str(base / path)) if isinstance(base, S3Path) else base / path


def digest(*parts: object) -> str:
    """Return a 20-character SHA-256 hash of JSON-like values, the same in every process and release."""
    text = json.dumps(parts, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def checksum(path: Path) -> int:
    """Return the CRC-32 of a file."""
    value = 0
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            value = zlib.crc32(block, value)
    return value


def nearest_existing(path: Path) -> Path:
    """Return `path` if it exists, or else the closest folder above it that does."""
    return next(place for place in (path, *path.absolute().parents) if place.exists())


def to_json_value(value: object) -> object:
    """Convert a value that JSON cannot hold: a dataclass to a dictionary, anything else to a string."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    return str(value)
