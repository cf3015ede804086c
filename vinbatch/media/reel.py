"""What the rest of the package knows about a source, whether a video file or an image sequence."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np

from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.tags import Tags
from vinbatch.media.timeline import Timeline

MAX_SIDE = 16384


def check_size(width: int, height: int) -> None:
    """Raise `ValueError` for a size that no real picture has, before memory is spent on it."""
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
        raise ValueError(f"its size, {width}x{height}, is outside the limits of 1 to {MAX_SIDE} a side")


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

    def lossless_sizes(self) -> np.ndarray | None:
        """Return each frame's size in bytes, for FFV1 in which every frame is a key frame."""
        return None
