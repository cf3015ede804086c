"""Blocks of objects, kept on the node's own disk for all of its workers.

A source is read to index it, to find its cuts, to repair it and to copy its sound. With the cache, a node
fetches each block once. A block is named after its object's ETag and carries a CRC, so a stale or damaged
one is never used. Any trouble with the cache only makes it miss.
"""

import errno
import hashlib
import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vinbatch.job.errors import RefusedError
from vinbatch.job.system import temporary_environment

BLOCK_BYTES = 1 << 20
FOLDER_VARIABLE, SIZE_VARIABLE = "VINBATCH_SCRATCH", "VINBATCH_CACHE_GB"
_DEFAULT_GB = 50
_TRIMS_PER_FILL = 32  # a process trims the cache this often while it writes the cache's size

_bytes_until_trim = 0.0


def scratch_folder() -> Path:
    """Return the user's private folder on this node for the cache, and for files before their upload."""
    folder = Path(os.getenv(FOLDER_VARIABLE) or tempfile.gettempdir(), f"vinbatch-scratch-{os.getuid()}")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if folder.lstat().st_uid != os.getuid():
        raise PermissionError(errno.EACCES, f"belongs to another user; set {FOLDER_VARIABLE}", str(folder))
    return folder


@contextmanager
def empty_cache() -> Iterator[None]:
    """Use a new cache during the block, so that all that is read comes from the bucket."""
    with (
        tempfile.TemporaryDirectory(
            prefix="vinbatch-", dir=scratch_folder() if os.getenv(FOLDER_VARIABLE) else None
        ) as folder,
        temporary_environment({FOLDER_VARIABLE: folder}),
    ):
        yield


class BlockCache:
    """The cached blocks of one version of one object."""

    def __init__(self, url: str, etag: str) -> None:
        self._name = hashlib.sha256(f"{url} {etag}".encode()).hexdigest()[:32]
        self._folder: Path | None = None
        try:
            self._limit = float(os.getenv(SIZE_VARIABLE) or _DEFAULT_GB) * 1e9
        except ValueError:
            raise RefusedError(f"{SIZE_VARIABLE}: not a number; give gigabytes, or 0 for no cache") from None
        with suppress(OSError):
            self._folder = scratch_folder() if self._limit > 0 else None

    def has(self, number: int) -> bool:
        """Return whether a block is probably stored."""
        return self._folder is not None and os.access(self._file(number), os.R_OK)

    def get(self, number: int) -> bytes | None:
        """Return a block, or None if it is missing or damaged."""
        if self._folder:
            with suppress(OSError), self._file(number).open("rb") as file:
                stored, block = file.read(4), file.read()
                os.utime(file.fileno())
                return block if block and stored == zlib.crc32(block).to_bytes(4) else None
        return None

    def put(self, number: int, block: bytes) -> None:
        """Store a block, and now and then delete those that were used longest ago."""
        global _bytes_until_trim
        if self._folder is None:
            return
        with suppress(OSError):
            _bytes_until_trim -= len(block)
            if _bytes_until_trim < 0:
                _bytes_until_trim = self._limit / _TRIMS_PER_FILL
                _bytes_until_trim = _trim(self._folder, self._limit) / _TRIMS_PER_FILL
            partial = self._folder / f"{uuid.uuid4().hex}.block"  # if it is left behind, it ages out
            partial.write_bytes(zlib.crc32(block).to_bytes(4) + block)
            partial.replace(self._file(number))

    def _file(self, number: int) -> Path:
        assert self._folder is not None
        return self._folder / f"{self._name}-{number}.block"


def _trim(folder: Path, limit: float) -> float:
    """Delete the oldest blocks beyond `limit` bytes or a quarter of the disk's room. Return that bound."""
    blocks = []
    for file in folder.glob("*.block"):
        with suppress(FileNotFoundError):  # another worker trims too
            status = file.stat()
            blocks.append((status.st_mtime_ns, status.st_blocks * 512, file))
    used = sum(size for _, size, _ in blocks)
    limit = min(limit, (used + shutil.disk_usage(folder).free) / 4)
    for _, size, file in sorted(blocks):
        if used <= limit:
            break
        file.unlink(missing_ok=True)
        used -= size
    return limit
