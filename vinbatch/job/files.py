"""Writing files so that they appear whole or not at all, and telling when files have changed."""

import dataclasses
import hashlib
import json
import os
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def sync(path: Path) -> None:
    """Flush a file, or a folder's list of names, to disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def atomic(path: Path, *, durable: bool = True) -> Iterator[Path]:
    """Write a file atomically: yield a temporary path, which is renamed to `path` if the block succeeds.

    With `durable`, the file and its folder are flushed to disk.
    """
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


def stamp(path: Path) -> tuple[int, int]:
    """Return a file's size and modification time in nanoseconds, which change when it is written."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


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
