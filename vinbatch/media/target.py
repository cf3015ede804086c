"""What the rest of the package knows about an output, whether a video file or an image sequence."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Protocol

from vinbatch.job.errors import MediaError
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Reel


@dataclass(frozen=True)
class Part:
    """Where the output's `frames` come from: a segment file, the source or the earlier output."""

    frames: range
    origin: Path | Literal["source", "output"]


def check_parts(output: Path, parts: Sequence[Part], frames: int) -> None:
    """Raise unless `parts` cover every frame once, in order."""
    if [0, *(part.frames.stop for part in parts)] != [*(part.frames.start for part in parts), frames]:
        raise MediaError(f"{output}: the plan does not cover the source's {frames} frames; run again")


class SegmentWriter(Protocol):
    def write(self, frame: int, picture: Picture) -> None:
        """Encode one frame. Frames come in rising order."""


@dataclass(frozen=True)
class Target(ABC):
    """An output whose format has been tried and found to hold the source. It pickles small."""

    path: Path
    codec: str
    lossless: bool
    intra_only: bool  # frames of an earlier output can be reused one by one
    copies: bool  # frames left out of a segment file are copied from the source, undecoded
    settings: str  # changes whenever the encoded frames would
    warnings: tuple[str, ...]  # what the output cannot keep, by name
    lost: tuple[str, ...]  # the tags among that, as `compare.lost_tags` names them

    @abstractmethod
    def check(self, reel: Reel) -> None:
        """Raise `RefusedError` for what only the source's index shows that the output cannot hold."""

    @abstractmethod
    def segment_writer(
        self, reel: Reel, file: Path, *, threads: int = 1
    ) -> AbstractContextManager[SegmentWriter]:
        """Write one segment file. Leaving the block flushes it, counts its frames and syncs it."""

    @abstractmethod
    def stitch(
        self,
        reel: Reel,
        parts: Sequence[Part],
        tick: Callable[[], None],
        ready: Callable[[], None] = lambda: None,
    ) -> None:
        """Join `parts` with the source's other tracks, check the result and rename it into place.

        `tick` is called for every frame, as a sign of life, and `ready` just before the first rename.
        """

    @abstractmethod
    def reopen(self, reel: Reel, cache: Path) -> Reel:
        """Open what was written for `reel`, as a source."""

    @abstractmethod
    def differences(self, reel: Reel, written: Reel) -> Iterator[str]:
        """Describe each way in which the times and the other tracks are not the source's."""

    def read_pairs(
        self, reel: Reel, written: Reel, warnings: Sequence[str], *, threads: int = 1
    ) -> Generator[tuple[Picture, Picture], None, None]:
        """Yield each frame of the source with the same frame of the output, both decoded afresh.

        Between videos this also compares what the decoder reports for each frame, and the lists of tracks.
        It raises `MediaError` at the first difference that none of `warnings` announces.
        """
        with (
            closing(reel.read(range(reel.frames), threads=threads)) as before,
            closing(written.read(range(reel.frames), threads=threads)) as after,
        ):
            yield from zip(before, after, strict=True)

    def leftovers(self, reel: Reel) -> list[str]:
        """Return a warning if files that look like part of the output would be left beside it."""
        return []

    def file_is_altered(self, reel: Reel, frame: int, repaired: Picture | None) -> bool:
        """Say whether a frame that has a file of its own differs from the source's beyond its repair."""
        return False

    @abstractmethod
    def bytes_per_frame(self, reel: Reel) -> int:
        """Estimate the size of one encoded frame."""
