"""A window over large pictures that are cheap to read again, which keeps only the parts in use."""

from collections.abc import Callable, Iterator

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header
from vinbatch.media.window import Excerpt, Window

_LEAST_BYTES = 24 << 20  # a window of smaller pictures is small enough whole
_WHOLE = 3  # pictures, the last that were used
_MARGIN = 1 / 16  # of the height, round what was asked for


def suits(header: Header) -> bool:
    """DPX and Cineon cost little to read twice, and can be cropped anywhere unless subsampled."""
    is_plain = header.codec in ("dpx", "cineon") and header.layout.chroma_shift == (0, 0)
    return header.is_sequence and is_plain and header.raw_bytes >= _LEAST_BYTES


class ExcerptWindow(Window):
    """Gives the same samples as a `Window`. Whatever it let go of, it gets from `read_again`."""

    def __init__(
        self, pictures: Iterator[Picture], frames: range, read_again: Callable[[int], Picture]
    ) -> None:
        super().__init__(pictures, frames)
        self._read_again = read_again
        self._asked: dict[int, Rect] = {}
        self._excerpts: dict[int, Excerpt] = {}

    def __getitem__(self, frame: int) -> Picture:
        if self._excerpts.pop(frame, None):
            self._kept[frame] = self._read_again(frame)
        picture = super().__getitem__(frame)
        self._kept[frame] = self._kept.pop(frame)  # so the dictionary is in order of use
        for other in list(self._kept)[:-_WHOLE]:
            self._cut_down(other)
        return picture

    def excerpt(self, frame: int, rect: Rect) -> Excerpt:
        self._asked[frame] = self._asked.get(frame, rect) | rect
        held = self._excerpts.get(frame)
        return held if held and held.place & rect == rect else super().excerpt(frame, rect)

    def forget(self, before: int) -> None:
        for frame in range(self._oldest, before):
            self._asked.pop(frame, None)
            self._excerpts.pop(frame, None)
        super().forget(before)

    def _cut_down(self, frame: int) -> None:
        if frame not in self._asked:
            return
        picture = self._kept[frame]
        whole = picture.rect
        place = self._asked[frame].padded(int(_MARGIN * whole.height)) & whole
        if 2 * place.width * place.height < whole.width * whole.height:
            planes = tuple(plane[place.slices].copy() for plane in picture.planes)
            self._excerpts[frame] = Excerpt(Picture(picture.layout, planes), place)
            del self._kept[frame]
