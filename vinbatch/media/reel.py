"""The interface of a source, whether a video file or an image sequence: header, frame times and frames."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np

from vinbatch.media.errors import UnsupportedFormatError
from vinbatch.media.metadata import (
    PROGRESSIVE,
    AncillaryData,
    FormatChange,
    FrameFormat,
    VideoTags,
    normalise_field_order,
)
from vinbatch.media.picture import Picture, PixelLayout

# The largest width or height that is read, in pixels.
MAX_SIDE = 16384


@dataclass(frozen=True, eq=False)
class FrameTimes:
    """Presentation times: `stamps` holds each frame's start, then the last one's end, in `base` seconds."""

    stamps: np.ndarray
    base: Fraction

    @classmethod
    def constant_rate(cls, frames: int, rate: Fraction) -> FrameTimes:
        """Return the times of `frames` frames that start at 0 and follow at `rate` frames a second."""
        return cls(np.arange(frames + 1), 1 / rate)

    @property
    def frames(self) -> int:
        """The number of frames."""
        return len(self.stamps) - 1

    @property
    def start(self) -> Fraction:
        """The time of the first frame, in seconds."""
        return int(self.stamps[0]) * self.base

    def seconds(self) -> np.ndarray:
        """Return each frame's start in seconds, as a (frames,) float64 array."""
        return self.stamps[:-1] * float(self.base)

    def stamp(self, frame: int) -> int:
        """Return a frame's start in units of `base`. Negative frames are extrapolated, for decoding times."""
        if frame < 0:
            return int(self.stamps[0] + frame * (self.stamps[1] - self.stamps[0]))
        return int(self.stamps[frame])

    def is_constant_rate(self, rate: Fraction) -> bool:
        """Return whether the frames follow at `rate`, apart from rounding to a millisecond or to `base`."""
        drift = self.seconds() - float(self.start) - np.arange(self.frames) / float(rate)
        return bool(np.abs(drift).max() <= min(max(self.base, Fraction(1, 1000)), 1 / rate / 4))

    def snap_to_grid(self, rate: Fraction, origin: Fraction) -> FrameTimes | None:
        """Return these times as whole steps of 1/`rate` after `origin` seconds, or None if they are not."""
        steps = (self.seconds() - float(origin)) * float(rate)
        slots = np.rint(steps).astype(np.int64)
        rounding = min(max(self.base, Fraction(1, 1000)) * rate, Fraction(1, 4))
        if np.abs(steps - slots).max() > rounding or (np.diff(slots, prepend=-1) < 1).any():
            return None
        return FrameTimes(np.append(slots, slots[-1] + 1), 1 / rate)

    def first_difference(self, copy: FrameTimes, shift: Fraction = Fraction(0)) -> int | None:
        """Return the first frame whose time in `copy` is not its time here minus `shift` seconds, or None."""
        count = min(self.frames, copy.frames)
        error = np.abs(self.seconds()[:count] - float(shift) - copy.seconds()[:count])
        wrong = np.flatnonzero(error > float(max(self._tolerance, copy._tolerance)))
        return int(wrong[0]) if len(wrong) else None

    @property
    def _tolerance(self) -> Fraction:
        """The rounding error that a time may have, in seconds. A time base that counts frames is exact."""
        return self.base if self.base <= Fraction(1, 600) else Fraction(1, 10**6)

    def undo_rounding(self, rate: Fraction) -> FrameTimes:
        """Return exact times at `rate` if these are such times rounded to a coarse base, else `self`."""
        if (1 / rate / self.base).denominator == 1 or not self.is_constant_rate(rate):
            return self
        first = round(self.start * rate)
        if abs(first / rate - self.start) > self.base:
            return self
        return FrameTimes(np.arange(first, first + self.frames + 1), 1 / rate)


def check_picture_size(width: int, height: int) -> None:
    """Raise `ValueError` unless width and height are from 1 to `MAX_SIDE` pixels."""
    if not (0 < width <= MAX_SIDE and 0 < height <= MAX_SIDE):
        reason = f"its size, {width}x{height}, is outside the limits of 1 to {MAX_SIDE} a side"
        raise UnsupportedFormatError(reason, "scale or crop it") if width and height else ValueError(reason)


@dataclass(frozen=True)
class Header:
    """The properties of a source: size, pixel layout, frame rate and tags. Sizes are before rotation."""

    path: Path
    width: int
    height: int
    layout: PixelLayout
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
    tags: VideoTags = field(default_factory=VideoTags)
    states_aspect: bool = True  # if not, `pixel_aspect` is assumed, and outputs state none either
    is_sequence: bool = False
    clock_start: Fraction = Fraction(0)  # the reading of a broadcast clock, in seconds, that becomes time 0
    overruled: tuple[tuple[str, str], ...] = ()  # name and explanation, where frames and container disagree
    # The rest is complete only in the header of a `Reel`, for which the whole file was read.
    ancillary: tuple[AncillaryData, ...] = ()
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

    def find_ancillary(self, kind: str) -> AncillaryData | None:
        """Return the source's ancillary data of one kind, such as "ICC_PROFILE", or None."""
        return next((extra for extra in self.ancillary if extra.kind == kind), None)

    @property
    def raw_bytes(self) -> int:
        """The size of one uncompressed frame, in bytes."""
        layout = self.layout
        planes = 1 + self.has_alpha + (layout.channels - 1) / 2 ** sum(layout.chroma_shift)
        return round(self.width * self.height * planes * layout.depth / 8)


@dataclass(frozen=True)
class Reel(ABC):
    """An opened and indexed source, video file or image sequence, from which any frames can be read.

    Its pickle is small, because its index stays in a file.
    """

    header: Header
    frames: int
    size_bytes: int

    @abstractmethod
    def read(self, frames: range, *, threads: int = 1) -> Generator[Picture, None, None]:
        """Decode `frames` and yield their pictures, identical to those of a decode from the start.

        Raises `MediaError`, naming the frame, where the source is corrupt or ends early.
        """

    @abstractmethod
    def timeline(self) -> FrameTimes:
        """Return the presentation time of each frame."""

    def format_boundaries(self) -> list[int]:
        """Return the frames at which the format changes, so that no repair may reach across them."""
        return []

    def is_interlaced(self, frames: range) -> bool:
        """Return whether these frames are interlaced. Unless a subclass knows better, the header says."""
        return self.header.interlaced

    @property
    def warnings(self) -> list[str]:
        """What an operator should know about how this source is read, whatever the output."""
        return []

    def prores_packets(self, frames: range) -> Generator[bytes, None, None]:
        """Yield the coded `frames` if the source is ProRes of one format, else nothing. It may stop early."""
        yield from ()

    def lossless_sizes(self) -> np.ndarray | None:
        """Return each frame's compressed size in bytes if the source is intra-only FFV1, else None."""
        return None
