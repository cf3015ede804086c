"""Masks of many frames in one file: a zip of bit-packed masks and an index of their frames."""

import json
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vinbatch.job.errors import MediaError
from vinbatch.job.files import atomic
from vinbatch.job.storage.path import S3Path

_VERSION = 1  # of the file format
_INDEX = "index.json"
_MARKS = "marks.json"
_UNFOLLOWED_SHARE = 0.1  # a frame is reported if motion was not followed in more of it than this


class Mark(NamedTuple):
    """One piece of damage: its detector, its box in the stored picture, and the detector's confidence."""

    kind: str
    left: int
    top: int
    right: int
    bottom: int
    confidence: float  # from 0 to 1


class ArchiveWriter:
    """Adds masks to an open archive. Get one from `write_archive`."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._last: np.ndarray | None = None
        self._members = 0
        self._frames: defaultdict[int, list[int]] = defaultdict(list)
        self._marks: dict[int, Sequence[Mark]] = {}
        self._unfollowed: list[int] = []
        self.notes: list[str] = []

    def add(self, frame: int, mask: np.ndarray) -> None:
        """Add an (H, W) bool mask to a frame; several are united. A repeated array is stored once."""
        if mask is not self._last:
            self._members += 1
            self._archive.writestr(str(self._members), np.packbits(mask).tobytes())
            self._last = mask
        self._frames[frame].append(self._members)

    def add_marks(self, frame: int, marks: Sequence[Mark], unfollowed: float) -> None:
        """Store a frame's marks, and the share of it in which the detectors could not follow the motion."""
        if marks:
            self._marks[frame] = marks
        if unfollowed > _UNFOLLOWED_SHARE:
            self._unfollowed.append(frame)

    def write_index(self, shape: tuple[int, int]) -> None:
        """Write the index that lists each frame's masks, their (H, W) shape and the notes."""
        index = {"version": _VERSION, "shape": shape, "frames": self._frames, "notes": self.notes}
        if self._marks:
            self._archive.writestr(_MARKS, json.dumps(self._marks))
            marks = ((mark, frame) for frame, marks in self._marks.items() for mark in marks)
            index["least_sure"] = min(marks, key=lambda pair: pair[0].confidence)
        self._archive.writestr(_INDEX, json.dumps(index | {"unfollowed": self._unfollowed}))


@contextmanager
def write_archive(path: Path, shape: tuple[int, int]) -> Iterator[ArchiveWriter]:
    """Open a writer for an archive of (H, W) masks. The file appears complete or not at all."""
    with (
        atomic(path) as partial,
        zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file,
    ):
        writer = ArchiveWriter(file)
        yield writer
        writer.write_index(shape)


class MaskArchive:
    """Reads masks from an archive file. Close it after use."""

    def __init__(self, path: Path) -> None:
        try:
            self._archive = _open_zip(path)
            index = json.loads(self._archive.read(_INDEX))
        except (OSError, zipfile.BadZipFile, KeyError, ValueError) as error:
            raise MediaError(f"{path}: stored masks cannot be read ({error}); run the job again") from error
        if index["version"] > _VERSION:
            raise MediaError(f"{path}: masks stored by a newer vinbatch; upgrade to open them")
        self._height, self._width = index["shape"]
        self._frames: dict[str, list[int]] = index["frames"]
        self.notes: list[str] = index["notes"]
        self.unfollowed_frames: list[int] = index.get("unfollowed", [])
        mark, frame = index.get("least_sure", (None, 0))
        self.least_sure: tuple[int, Mark] | None = (frame, Mark(*mark)) if mark else None

    def marks(self, frame: int) -> list[Mark]:
        """Return what the detectors found in a frame. Given masks and release 1.0 have no marks."""
        return [Mark(*values) for values in self._marks.get(str(frame), [])]

    @cached_property
    def _marks(self) -> dict[str, list[list]]:
        """The stored marks, by frame number as text."""
        return json.loads(self._archive.read(_MARKS)) if self.least_sure else {}

    def get(self, frame: int) -> np.ndarray | None:
        """Return the frame's (H, W) bool mask, or None if it has none."""
        members = self._frames.get(str(frame))
        return reduce(np.logical_or, map(self._unpack, members)) if members else None

    def close(self) -> None:
        """Close the archive file."""
        self._archive.close()

    def _unpack(self, member: int) -> np.ndarray:
        """Read one bit-packed member of the zip file as an (H, W) bool mask."""
        bits = np.frombuffer(self._archive.read(str(member)), np.uint8)
        return np.unpackbits(bits, count=self._height * self._width).view(bool).reshape(self._height, -1)


def _open_zip(path: Path) -> zipfile.ZipFile:
    """Open a zip file for reading."""
    return zipfile.ZipFile(path.open("rb") if isinstance(path, S3Path) else path)


def is_intact(path: Path) -> bool:
    """Return whether a mask archive exists and passes its checksums."""
    try:
        with _open_zip(path) as archive:
            return archive.testzip() is None
    except (OSError, zipfile.BadZipFile, zlib.error):
        return False
