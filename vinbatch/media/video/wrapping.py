"""The containers that are written, and how one output is put together."""

from dataclasses import dataclass
from fractions import Fraction

from vinbatch.media.encoder import Recipe
from vinbatch.media.reel import Header
from vinbatch.media.timeline import Timeline

MUXERS = {".mkv": "matroska", ".mov": "mov", ".mxf": "mxf", ".mp4": "mp4", ".m4v": "mp4", ".avi": "avi"}
MUXERS |= {".ts": "mpegts", ".webm": "webm"}
_FINEST_AVI_STEP = Fraction(1, 600)  # seconds; a finer time base would fill the file with empty frames


@dataclass(frozen=True)
class Wrapping:
    """How an output file is put together."""

    muxer: str
    recipe: Recipe
    copies: bool  # the picture track is declared as the source's is
    tracks: tuple[int, ...] = ()  # the source's other streams that are kept
    track_starts: tuple[float, ...] = ()  # seconds in the source, of tracks that this container starts at 0
    aspect_in_frames: bool = False  # the aspect ratio changes, so the container states none

    @property
    def is_matroska(self) -> bool:
        return self.muxer in ("matroska", "webm")

    @property
    def is_quicktime(self) -> bool:
        return self.muxer in ("mov", "mp4")

    @property
    def counts_frames(self) -> bool:
        """Whether the container stores no times, but plays every track from zero at a steady rate."""
        return self.muxer in ("mxf", "avi")

    def time_shift(self, header: Header, timeline: Timeline) -> Fraction:
        """Return how many seconds earlier than in the source everything is shown in the output."""
        if self.muxer == "avi" and self.track_starts:  # empty frames can delay the picture
            return (
                timeline.start
                - max(0, round((timeline.start - self.track_starts[0]) * header.rate)) / header.rate
            )
        if self.counts_frames:
            return timeline.start
        return Fraction(0) if self.muxer == "mpegts" else header.clock_start // timeline.base * timeline.base

    def output_timeline(self, header: Header, timeline: Timeline) -> Timeline | None:
        """Return the frames' times in the output, or None if this container cannot hold them."""
        shift = self.time_shift(header, timeline)
        if self.muxer == "mxf":
            return Timeline.steady(timeline.frames, header.rate) if timeline.is_steady(header.rate) else None
        if self.muxer == "avi":  # which stores an empty frame for each step that has no picture
            finer = timeline.on_grid(1 / timeline.base, shift) if timeline.base >= _FINEST_AVI_STEP else None
            return timeline.on_grid(header.rate, shift) or finer
        if self.is_quicktime and timeline.base == Fraction(1, 1000) and not shift:
            return timeline.unrounded(header.rate)
        return Timeline(timeline.stamps - int(shift / timeline.base), timeline.base)
