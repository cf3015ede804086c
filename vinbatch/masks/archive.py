"""Masks of many frames in one file: a zip of bit-packed masks and an index of their frames."""

import json
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import numpy as np

from vinbatch.job.errors import MediaError
from vinbatch.job.files import atomic

_VERSION = 1
_INDEX = "index.json"


class ArchiveWriter:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._last: np.ndarray | None = None
        self._members = 0
        self._frames: defaultdict[int, list[int]] = defaultdict(list)
        self.notes: list[str] = []

    def add(self, frame: int, mask: np.ndarray) -> None:
        """Add to a frame's mask. The same array given again is stored once."""
        if mask is not self._last:
            self._members += 1
            self._archive.writestr(str(self._members), np.packbits(mask).tobytes())
            self._last = mask
        self._frames[frame].append(self._members)

    def write_index(self, shape: tuple[int, int]) -> None:
        index = {"version": _VERSION, "shape": shape, "frames": self._frames, "notes": self.notes}
        self._archive.writestr(_INDEX, json.dumps(index))


@contextmanager
def write_archive(path: Path, shape: tuple[int, int]) -> Iterator[ArchiveWriter]:
    """Write an archive of (H, W) masks, which appears whole or not at all."""
    with (
        atomic(path) as partial,
        zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
    ):
        writer = ArchiveWriter(file)
        yield writer
        writer.write_index(shape)


class MaskArchive:
    """Reads an archive. Close it after use."""

    def __init__(self, path: Path) -> None:
        try:
            self._archive = zipfile.ZipFile(path)
            index = json.loads(self._archive.read(_INDEX))
        except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
            raise MediaError(f"{path}: stored masks cannot be read ({error}); run the job again") from error
        if index["version"] > _VERSION:
            raise MediaError(f"{path}: masks stored by a newer vinbatch; upgrade to open them")
        self._height, self._width = index["shape"]
        self._frames: dict[str, list[int]] = index["frames"]
        self.notes: list[str] = index["notes"]

    def get(self, frame: int) -> np.ndarray | None:
        members = self._frames.get(str(frame))
        return reduce(np.logical_or, map(self._unpack, members)) if members else None

    def close(self) -> None:
        self._archive.close()

    def _unpack(self, member: int) -> np.ndarray:
        bits = np.frombuffer(self._archive.read(str(member)), np.uint8)
        return np.unpackbits(bits, count=self._height * self._width).view(bool).reshape(self._height, -1)


def is_intact(path: Path) -> bool:
    """Tell whether an archive is there and passes its checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile, zlib.error):
        return False
