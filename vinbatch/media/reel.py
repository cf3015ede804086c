"""What the rest of the package knows about a source, whether a video file or an image sequence."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np

from vinbatch.media.faults import UnsupportedFormatError
from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.tags import PROGRESSIVE, Extra, FormatChange, FrameFormat, Tags, normalise_field_order
from vinbatch.media.timeline import Timeline

MAX_SIDE = 16384


def check_size(width: int, height: int) -> None:
    """Raise `ValueError` for a size that no real picture has, before memory is spent on it."""
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
        reason = f"its size, {width}x{height}, is outside the limits of 1 to {MAX_SIDE} a side"
        raise UnsupportedFormatError(reason, "scale or crop it") if width and height else ValueError(reason)


@dataclass(frozen=True)
class Header:
    """What a source says of itself without being read through. Sizes are as stored."""

    path: Path
    width: int
    height: int
    layout: Layout
    has_alpha: bool
    rate: Fraction
    codec: str
    intra_only: bool
    interlaced: bool = False
    quarter_turns: int = 0  # a player shows np.rot90(stored, quarter_turns)
    mirrored: bool = False  # and then flips that left to right
    pixel_aspect: Fraction = Fraction(1)
    timecode: str | None = None  # of frame 0
    first_number: int = 0  # of a sequence's first file
    pix_fmt: str = ""  # FFmpeg's name for how a video's frames are stored
    tags: Tags = field(default_factory=Tags)
    states_aspect: bool = True  # if not, `pixel_aspect` is assumed, and outputs state none either
    is_sequence: bool = False
    clock_start: Fraction = Fraction(0)  # the reading of a broadcast clock, in seconds, that becomes time 0
    overruled: tuple[tuple[str, str], ...] = ()  # name and explanation, where frames and container disagree
    # The rest is complete only in the header of a `Reel`, for which the whole file was read.
    extras: tuple[Extra, ...] = ()
    changes: tuple[FormatChange, ...] = ()  # the first few of each property
    truncated: bool = False  # the file stops early, and is read up to its last whole frame

    @property
    def frame_format(self) -> FrameFormat:
        """The format of the first frame."""
        order = normalise_field_order(self.tags.field_order) if self.interlaced else PROGRESSIVE
        aspect = self.pixel_aspect if self.states_aspect else None
        return FrameFormat(self.width, self.height, self.pix_fmt, order, aspect, self.tags.colour)

    def first_changes(self) -> dict[str, FormatChange]:
        """Return the first change of each property that changes, by its name in `FrameFormat.describe`."""
        first = self.frame_format.describe()
        return {
            name: change
            for change in reversed(self.changes)
            for name, value in change.format.describe().items()
            if value != first[name]
        }

    def extra(self, kind: str) -> Extra | None:
        """Return the source's extra data of one kind, such as "ICC_PROFILE", if it has any."""
        return next((extra for extra in self.extras if extra.kind == kind), None)

    @property
    def raw_bytes(self) -> int:
        """The size of one frame's samples."""
        layout = self.layout
        planes = 1 + self.has_alpha + (layout.channels - 1) / 2 ** sum(layout.chroma_shift)
        return round(self.width * self.height * planes * layout.depth / 8)


@dataclass(frozen=True)
class Reel(ABC):
    """An indexed source. It pickles small: its index stays in a file."""

    header: Header
    frames: int
    size_bytes: int

    @abstractmethod
    def read(self, frames: range, *, threads: int = 1) -> Generator[Picture, None, None]:
        """Yield exactly the pictures that one straight decode gives for `frames`.

        Raises `MediaError`, naming the frame, where the source is corrupt or ends early.
        """

    @abstractmethod
    def timeline(self) -> Timeline:
        """Return when each frame is shown."""

    def format_boundaries(self) -> list[int]:
        """Return the frames at which the format changes, so that no repair may reach across them."""
        return []

    def is_interlaced(self, frames: range) -> bool:
        """Say whether any of `frames` consists of two fields, which a repair must keep apart."""
        return self.header.interlaced

    @property
    def warnings(self) -> list[str]:
        """What an operator should know about how this source is read, whatever the output."""
        return []

    def lossless_sizes(self) -> np.ndarray | None:
        """Return each frame's size in bytes, for FFV1 in which every frame is a key frame."""
        return None
