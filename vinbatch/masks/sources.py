"""Reading a mask path frame by frame: one image, numbered images or a video."""

import hashlib
import json
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TypeVar

import numpy as np

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import atomic, digest
from vinbatch.masks.images import check_mask, mask_stamps, read_mask
from vinbatch.masks.numbering import IMAGE_SUFFIXES, find_first_number, index_by_number, list_masks
from vinbatch.masks.orientation import as_shown, as_stored, check_size, read_only, shown_size
from vinbatch.masks.polarity import marked_in
from vinbatch.media.files import open_reel, probe
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header
from vinbatch.media.window import weak_method

T = TypeVar("T")

_VERSION = 1  # of the remembered keys: raise it when the same file would give another mask
_CACHED_MASKS = 512  # masks kept in memory, compressed, for frames that are read again
_PRECHECKED_IMAGES = 100  # images whose size is checked before work starts
_MAX_SKIP = 64  # a gap of up to this many frames in a mask video is decoded; longer ones seek


class _KeyCache:
    """Hashes of masks by the state of their file, saved between runs so that only edited ones are decoded."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._changed = False

    def get(self, stamp: str, make: Callable[[], str]) -> str:
        """Return the cached hash for a file stamp, calling `make` if there is none."""
        if stamp not in self._keys:
            self._keys[stamp], self._changed = make(), True
        return self._keys[stamp]

    def save(self) -> None:
        """Write the cache file if hashes were added."""
        if self._changed:
            with atomic(self._file, durable=False) as partial:
                partial.write_text(json.dumps(self._keys))
            self._changed = False

    @cached_property
    def _keys(self) -> dict[str, str]:
        """The hashes in the cache file; empty if it is missing or damaged."""
        try:
            return dict(json.loads(self._file.read_text()))
        except (OSError, ValueError):
            return {}


class MaskSource(ABC):
    """The masks of one path, by frame. `frames` is None while only the source's header is known."""

    def __init__(
        self,
        path: Path,
        header: Header,
        frames: int | None,
        cache: Path,
        *,
        invert: bool,
        tick: Callable[[], None],
    ) -> None:
        self._tick = tick
        self.path = path
        self.warnings: list[str] = []
        self._header = header
        self._invert = invert
        reading = digest(
            _VERSION, path, invert, header.width, header.height, header.quarter_turns, header.mirrored
        )
        self._key_cache = _KeyCache(cache / f"masks-{reading}.json")
        self._packed = lru_cache(_CACHED_MASKS)(weak_method(self._read_packed))
        self._unpacked = lru_cache(2)(weak_method(self._unpack))
        self._key_of = lru_cache(_CACHED_MASKS)(_content_key)
        self._open_and_check(frames, cache)

    def mask(self, frame: int) -> np.ndarray | None:
        """Return a frame's read-only (H, W) bool mask, or None. Equal masks in a row are the same object."""
        packed = self._packed(self._mask_index(frame))
        return self._unpacked(packed) if packed else None

    def key(self, frame: int) -> str:
        """Return a hash of the pixels of a frame's mask, or "" if it has none."""
        index = self._mask_index(frame)
        return self._key_cache.get(self._file_stamp(index), lambda: self._key_of(self._packed(index)))

    @cached_property
    def whole_key(self) -> str:
        """What `key` returns for a mask that covers the whole frame."""
        return _content_key(self._pack(np.full((self._header.height, self._header.width), not self._invert)))

    def sample_frames(self) -> list[int]:
        """Return a few frame numbers whose masks are typical and quick to read."""
        return [0]

    def close(self) -> None:
        """Save the cached hashes and free the cached masks."""
        self._key_cache.save()
        self._packed.cache_clear()
        self._unpacked.cache_clear()

    @abstractmethod
    def _open_and_check(self, frames: int | None, cache: Path) -> None:
        """Open the mask files and raise RefusedError if their size or count does not fit the source video."""

    @abstractmethod
    def _read_packed(self, index: int) -> bytes:
        """Read the mask with this index, in the compressed form of `_pack`."""

    def _mask_index(self, frame: int) -> int:
        """Return the index of the mask that applies to a frame."""
        return frame

    def _file_stamp(self, index: int) -> str:
        """Return a string that changes when the file of this mask changes."""
        return f"{index} {self._stamp}"

    @cached_property
    def _stamp(self) -> object:
        """A value that changes when any file of the mask path changes."""
        return mask_stamps(self.path)

    def _pack(self, white: np.ndarray) -> bytes:
        """Invert a bool mask if asked, and compress it to bytes; an empty mask gives b""."""
        bits = np.packbits(~white if self._invert else white)
        return zlib.compress(bits.data, 1) if bits.any() else b""

    def _unpack(self, packed: bytes) -> np.ndarray:
        """Decompress the bytes of `_pack` to a read-only (H, W) bool mask."""
        height, width = self._header.height, self._header.width
        bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8), count=height * width)
        return read_only(bits.view(bool).reshape(height, width))


class StillMask(MaskSource):
    """One image that is the mask of every frame."""

    def _open_and_check(self, frames: int | None, cache: Path) -> None:
        """Check that the image can be read and has the source's size."""
        check_mask(self.path, self._header)

    def _mask_index(self, frame: int) -> int:
        """Return 0: every frame uses the one image."""
        return 0

    def _read_packed(self, index: int) -> bytes:
        """Read the image as a compressed mask."""
        return self._pack(read_mask(self.path, self._header))


class NumberedMasks(MaskSource):
    """A folder or pattern of numbered images. A frame without a file has no mask, even if inverted."""

    def _open_and_check(self, frames: int | None, cache: Path) -> None:
        """List the images, check their size, and match their numbers to the source's frames."""
        self._files = index_by_number(list_masks(self.path))
        self._previous = b"", b""
        if frames is None:
            for file in _pick_evenly(list(self._files.values()), _PRECHECKED_IMAGES):
                check_mask(file, self._header)
            return
        self._first, warning = find_first_number(self.path, list(self._files), self._header, frames)
        self.warnings += [warning] if warning else []

    def sample_frames(self) -> list[int]:
        """Return up to five frame numbers, spread over those that have a mask file."""
        return [number - self._first for number in _pick_evenly(list(self._files), 5)]

    def _file_stamp(self, index: int) -> str:
        """Return a string that changes when this frame's image file changes; "" if it has none."""
        file = self._files.get(self._first + index)
        return "" if file is None else str(mask_stamps(file))

    def _read_packed(self, index: int) -> bytes:
        """Read a frame's image as a compressed mask; b"" if it has no file."""
        if (file := self._files.get(self._first + index)) is None:
            return b""
        try:
            data = file.read_bytes()
        except OSError as error:
            raise MediaError(f"{file}: cannot read the mask: {error.strerror}") from None
        # Long runs of identical files, black ones above all, are decoded once.
        if not data or data != self._previous[0]:
            self._previous = data, self._pack(read_mask(file, self._header))
        return self._previous[1]


class MaskVideo(MaskSource):
    """A video with one mask for each frame of the source."""

    def _open_and_check(self, frames: int | None, cache: Path) -> None:
        """Open the mask video, and check that it has the source's size and frame count."""
        self._pictures: Generator[Picture, None, None] | None = None
        self._next = 0
        check_size(self.path, shown_size(probe(self.path)), self._header)
        if frames is None:
            return
        self._reel = open_reel(self.path, cache, tick=self._tick)
        if self._reel.frames != frames:
            raise RefusedError(
                f"{self.path}: {self._reel.frames} mask frames for the {frames} frames of "
                f"{self._header.path.name}; export the mask over the whole source"
            )

    def close(self) -> None:
        """Save the cached hashes and close the decoder."""
        super().close()
        self._close_decoder()

    def _read_packed(self, index: int) -> bytes:
        """Decode one frame of the mask video as a compressed mask, seeking only if needed."""
        if self._pictures is None or not 0 <= index - self._next <= _MAX_SKIP:
            self._close_decoder()
            self._pictures, self._next = self._reel.read(range(index, self._reel.frames)), index
        while self._next <= index:
            picture = next(self._pictures)
            self._next += 1
        white = as_shown(marked_in(picture, lossy=True), self._reel.header)
        return self._pack(as_stored(white, self._header))

    def _close_decoder(self) -> None:
        """Close the mask video's decoder, if it is open."""
        if self._pictures is not None:
            self._pictures.close()
            self._pictures = None


def open_mask_source(
    path: Path,
    header: Header,
    frames: int | None,
    cache: Path,
    *,
    invert: bool = False,
    tick: Callable[[], None] = lambda: None,
) -> MaskSource:
    """Open a mask path as numbered images, one image or a video, according to what it is.

    `tick` is called as a heartbeat while a video is indexed.
    """
    is_image = path.suffix.lower() in IMAGE_SUFFIXES
    kind = NumberedMasks if not path.is_file() else StillMask if is_image else MaskVideo
    return kind(path, header, frames, cache, invert=invert, tick=tick)


def _content_key(packed: bytes) -> str:
    """Return a hash of a compressed mask's bits. The compressed bytes differ between zlib builds."""
    return hashlib.sha256(zlib.decompress(packed)).hexdigest()[:20] if packed else ""


def _pick_evenly(values: list[T], count: int) -> list[T]:
    """Return at most `count` evenly spaced values, including the first and the last."""
    return [values[n] for n in np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))]
