"""The containers that are written, and how one output is put together."""

from dataclasses import dataclass

from vinbatch.media.encoder import Recipe

MUXERS = {".mkv": "matroska", ".mov": "mov", ".mxf": "mxf", ".mp4": "mp4", ".m4v": "mp4", ".avi": "avi"}
MUXERS |= {".ts": "mpegts", ".webm": "webm"}


@dataclass(frozen=True)
class Wrapping:
    """How an output file is put together."""

    muxer: str
    recipe: Recipe
    copies: bool  # the picture track is declared as the source's is
    tracks: tuple[int, ...] = ()  # the source's other streams that are kept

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
