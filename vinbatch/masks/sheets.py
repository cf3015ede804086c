"""A mask path, frame by frame: one image, numbered images or a video."""

import hashlib
import zlib
from abc import ABC, abstractmethod
from collections.abc import Generator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import digest
from vinbatch.masks.images import check_mask, mask_stamps, read_mask
from vinbatch.masks.known_keys import KnownKeys
from vinbatch.masks.numbering import IMAGE_SUFFIXES, by_number, first_number, list_masks
from vinbatch.masks.orientation import as_shown, as_stored, check_size, read_only, shown_size
from vinbatch.masks.polarity import marked_in
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header
from vinbatch.media.sources import open_reel, probe

T = TypeVar("T")

_VERSION = 1  # of the remembered keys: raise it when the same file would give another mask
_LOOK_BACK = 512  # masks kept, compressed, for frames that are asked for again
_CHECKED_FIRST = 100  # images whose size is checked before any is read
_LONGEST_SKIP = 64  # frames of a video that are decoded rather than sought over


class Sheets(ABC):
    """The masks of one path. `frames` is None while the source is known only by its header."""

    def __init__(self, path: Path, header: Header, frames: int | None, cache: Path, *, invert: bool) -> None:
        self.path = path
        self.warnings: list[str] = []
        self._header = header
        self._invert = invert
        reading = digest(
            _VERSION, path, invert, header.width, header.height, header.quarter_turns, header.mirrored
        )
        self._known = KnownKeys(cache / f"masks-{reading}.json")
        self._packed = lru_cache(_LOOK_BACK)(self._read)
        self._unpacked = lru_cache(2)(self._unpack)
        self._key_of = lru_cache(_LOOK_BACK)(_content_key)
        self._open(frames, cache)

    def mask(self, frame: int) -> np.ndarray | None:
        """Return the frame's read-only mask, which is the same object while it does not change."""
        packed = self._packed(self._sheet(frame))
        return self._unpacked(packed) if packed else None

    def key(self, frame: int) -> str:
        """Return a key for the pixels of the frame's mask, which is "" if it has none."""
        sheet = self._sheet(frame)
        return self._known.get(self._state(sheet), lambda: self._key_of(self._packed(sheet)))

    def samples(self) -> list[int]:
        """Return a few frames that are quick to read and show what the masks are like."""
        return [0]

    def close(self) -> None:
        self._known.save()
        self._packed.cache_clear()
        self._unpacked.cache_clear()

    @abstractmethod
    def _open(self, frames: int | None, cache: Path) -> None:
        """Refuse what does not fit the source."""

    @abstractmethod
    def _read(self, sheet: int) -> bytes:
        """Return a mask as `_pack` does."""

    def _sheet(self, frame: int) -> int:
        return frame

    def _state(self, sheet: int) -> str:
        """Return what changes when the mask's file does."""
        return f"{sheet} {self._stamp}"

    @cached_property
    def _stamp(self) -> object:
        return mask_stamps(self.path)

    def _pack(self, white: np.ndarray) -> bytes:
        bits = np.packbits(~white if self._invert else white)
        return zlib.compress(bits.data, 1) if bits.any() else b""

    def _unpack(self, packed: bytes) -> np.ndarray:
        height, width = self._header.height, self._header.width
        bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), count=height * width)
        return read_only(bits.view(bool).reshape(height, width))


class Still(Sheets):
    def _open(self, frames: int | None, cache: Path) -> None:
        check_mask(self.path, self._header)

    def _sheet(self, frame: int) -> int:
        return 0

    def _read(self, sheet: int) -> bytes:
        return self._pack(read_mask(self.path, self._header))


class Numbered(Sheets):
    """A frame without a file has no mask, inverted or not."""

    def _open(self, frames: int | None, cache: Path) -> None:
        self._files = by_number(list_masks(self.path))
        self._previous = b"", b""
        if frames is None:
            for file in _spread(list(self._files.values()), _CHECKED_FIRST):
                check_mask(file, self._header)
            return
        self._first, doubt = first_number(self.path, list(self._files), self._header, frames)
        self.warnings += [doubt] if doubt else []

    def samples(self) -> list[int]:
        return [number - self._first for number in _spread(list(self._files), 5)]

    def _state(self, sheet: int) -> str:
        file = self._files.get(self._first + sheet)
        return "" if file is None else str(mask_stamps(file))

    def _read(self, sheet: int) -> bytes:
        if (file := self._files.get(self._first + sheet)) is None:
            return b""
        try:
            data = file.read_bytes()
        except OSError as error:
            raise MediaError(f"{file}: cannot read the mask: {error.strerror}") from None
        # Long runs of identical files, black ones above all, are decoded once.
        if not data or data != self._previous[0]:
            self._previous = data, self._pack(read_mask(file, self._header))
        return self._previous[1]


class Video(Sheets):
    def _open(self, frames: int | None, cache: Path) -> None:
        self._pictures: Generator[Picture, None, None] | None = None
        self._next = 0
        check_size(self.path, shown_size(probe(self.path)), self._header)
        if frames is None:
            return
        self._reel = open_reel(self.path, cache)
        if self._reel.frames != frames:
            raise RefusedError(
                f"{self.path}: {self._reel.frames} mask frames for the {frames} frames of "
                f"{self._header.path.name}; export the mask over the whole source"
            )

    def close(self) -> None:
        super().close()
        self._stop()

    def _read(self, sheet: int) -> bytes:
        if self._pictures is None or not 0 <= sheet - self._next <= _LONGEST_SKIP:
            self._stop()
            self._pictures, self._next = self._reel.read(range(sheet, self._reel.frames)), sheet
        while self._next <= sheet:
            picture = next(self._pictures)
            self._next += 1
        white = as_shown(marked_in(picture, lossy=True), self._reel.header)
        return self._pack(as_stored(white, self._header))

    def _stop(self) -> None:
        if self._pictures is not None:
            self._pictures.close()
            self._pictures = None


def open_sheets(
    path: Path, header: Header, frames: int | None, cache: Path, *, invert: bool = False
) -> Sheets:
    is_image = path.suffix.lower() in IMAGE_SUFFIXES
    kind = Numbered if not path.is_file() else Still if is_image else Video
    return kind(path, header, frames, cache, invert=invert)


def _content_key(packed: bytes) -> str:
    """Hash the bits themselves: zlib's output differs from build to build."""
    return hashlib.sha256(zlib.decompress(packed)).hexdigest()[:20] if packed else ""


def _spread(values: list[T], count: int) -> list[T]:
    """Return at most `count` evenly spaced values, the first and the last among them."""
    return [values[n] for n in np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
