"""Random access to the frames near the current one, with a bounded amount of memory."""

import weakref
from collections.abc import Callable, Iterator
from types import MethodType
from typing import Generic, NamedTuple, TypeVar

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header

T = TypeVar("T")

_MIN_CROPPED_BYTES = 24 << 20  # for one picture; smaller pictures are kept whole
_WHOLE_PICTURES = 3  # this many of the most recently used pictures stay whole
_CROP_MARGIN = 1 / 16  # kept around a requested rectangle, as a fraction of the picture's height


def weak_method(function: Callable[..., T]) -> Callable[..., T]:
    """Wrap a bound method so that it does not keep its object alive. Other functions are returned as is.

    An object that stores its own method forms a reference cycle, which keeps its pictures in memory.
    """
    if not isinstance(function, MethodType):
        return function
    unbound, owner = function.__func__, weakref.ref(function.__self__)
    return lambda *arguments: unbound(owner(), *arguments)


class FrameCache(Generic[T]):
    """Computes a value for each frame number on first use, and keeps it until `forget` drops it.

    If `make` is a bound method, the cache works only while something else holds that method's object.
    """

    def __init__(self, make: Callable[[int], T]) -> None:
        self._make = weak_method(make)
        self._kept: dict[int, T] = {}

    def __getitem__(self, frame: int) -> T:
        """Return the value for `frame`, computing it if it is not cached."""
        if frame not in self._kept:
            self._kept[frame] = self._make(frame)
        return self._kept[frame]

    def forget(self, before: int) -> None:
        """Drop the cached values of all frames numbered below `before`."""
        for frame in [frame for frame in list(self._kept) if frame < before]:
            del self._kept[frame]


class PictureCrop(NamedTuple):
    """A part of a frame: `picture` holds the samples of the rectangle `place`."""

    picture: Picture
    place: Rect


class FrameWindow:
    """A sliding window over decoded `frames`: each is decoded on first use and kept until `forget`."""

    def __init__(self, pictures: Iterator[Picture], frames: range) -> None:
        self.frames = frames
        self._pictures = pictures
        self._kept: dict[int, Picture] = {}
        self._next = self._oldest = frames.start

    def __getitem__(self, frame: int) -> Picture:
        """Return the picture of `frame`, decoding up to it. Raises `IndexError` if it was forgotten."""
        if not self._oldest <= frame < self.frames.stop:
            raise IndexError(f"frame {frame} is outside {self._oldest}..{self.frames.stop - 1}")
        while self._next <= frame:
            picture = next(self._pictures)
            if self._next >= self._oldest:
                self._kept[self._next] = picture
            self._next += 1
        return self._kept[frame]

    def excerpt(self, frame: int, rect: Rect) -> PictureCrop:
        """Return a crop of `frame` that covers at least `rect`. Here it is always the whole picture."""
        picture = self[frame]
        return PictureCrop(picture, picture.rect)

    def forget(self, before: int) -> None:
        """Release the pictures of all frames numbered below `before`."""
        for frame in range(self._oldest, before):
            self._kept.pop(frame, None)
        self._oldest = max(self._oldest, before)


def suits_cropping_window(header: Header) -> bool:
    """Return whether a `CroppingWindow` saves memory on this source at little cost.

    That holds for large DPX and Cineon without chroma subsampling, which are cheap to read twice.
    """
    is_plain = header.codec in ("dpx", "cineon") and header.layout.chroma_shift == (0, 0)
    return header.is_sequence and is_plain and header.raw_bytes >= _MIN_CROPPED_BYTES


class CroppingWindow(FrameWindow):
    """A `FrameWindow` that saves memory by keeping only the requested parts of large pictures.

    It gives the same samples, because it calls `read_again(frame)` for anything that it has dropped.
    """

    def __init__(
        self, pictures: Iterator[Picture], frames: range, read_again: Callable[[int], Picture]
    ) -> None:
        super().__init__(pictures, frames)
        self._read_again = read_again
        self._asked: dict[int, Rect] = {}
        self._excerpts: dict[int, PictureCrop] = {}

    def __getitem__(self, frame: int) -> Picture:
        """Return the whole picture of `frame`, and crop the least recently used pictures."""
        if self._excerpts.pop(frame, None):
            self._kept[frame] = self._read_again(frame)
        picture = super().__getitem__(frame)
        self._kept[frame] = self._kept.pop(frame)  # so the dictionary is in order of use
        for other in list(self._kept)[:-_WHOLE_PICTURES]:
            self._shrink_to_crop(other)
        return picture

    def excerpt(self, frame: int, rect: Rect) -> PictureCrop:
        """Return a crop of `frame` that covers at least `rect`, reading the frame again only if needed."""
        self._asked[frame] = self._asked.get(frame, rect) | rect
        held = self._excerpts.get(frame)
        return held if held and held.place & rect == rect else super().excerpt(frame, rect)

    def forget(self, before: int) -> None:
        """Release the pictures and crops of all frames numbered below `before`."""
        for frame in range(self._oldest, before):
            self._asked.pop(frame, None)
            self._excerpts.pop(frame, None)
        super().forget(before)

    def _shrink_to_crop(self, frame: int) -> None:
        """Replace a whole picture by the part that was requested, if that is less than half of it."""
        if frame not in self._asked:
            return
        picture = self._kept[frame]
        whole = picture.rect
        place = self._asked[frame].padded(int(_CROP_MARGIN * whole.height)) & whole
        if 2 * place.width * place.height < whole.width * whole.height:
            planes = tuple(plane[place.slices].copy() for plane in picture.planes)
            self._excerpts[frame] = PictureCrop(Picture(picture.layout, planes), place)
            del self._kept[frame]
