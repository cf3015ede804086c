"""Random access to a bounded stretch of a stream of frames."""

from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple, TypeVar

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture

T = TypeVar("T")


class Recent(Generic[T]):
    """Makes a value per frame on first use, and keeps it until `forget` passes that frame."""

    def __init__(self, make: Callable[[int], T]) -> None:
        self._make = make
        self._kept: dict[int, T] = {}

    def __getitem__(self, frame: int) -> T:
        if frame not in self._kept:
            self._kept[frame] = self._make(frame)
        return self._kept[frame]

    def forget(self, before: int) -> None:
        for frame in [frame for frame in list(self._kept) if frame < before]:
            del self._kept[frame]


class Excerpt(NamedTuple):
    """The samples that lie at `place` in a frame."""

    picture: Picture
    place: Rect


class Window:
    """The pictures of `frames`, by frame number: read when first needed, and dropped in order."""

    def __init__(self, pictures: Iterator[Picture], frames: range) -> None:
        self.frames = frames
        self._pictures = pictures
        self._kept: dict[int, Picture] = {}
        self._next = self._oldest = frames.start

    def __getitem__(self, frame: int) -> Picture:
        if not self._oldest <= frame < self.frames.stop:
            raise IndexError(f"frame {frame} is outside {self._oldest}..{self.frames.stop - 1}")
        while self._next <= frame:
            picture = next(self._pictures)
            if self._next >= self._oldest:
                self._kept[self._next] = picture
            self._next += 1
        return self._kept[frame]

    def excerpt(self, frame: int, rect: Rect) -> Excerpt:
        """Return at least `rect` of a frame."""
        picture = self[frame]
        return Excerpt(picture, picture.rect)

    def forget(self, before: int) -> None:
        for frame in range(self._oldest, before):
            self._kept.pop(frame, None)
        self._oldest = max(self._oldest, before)
