"""The interface of an output, whether a video file or an image sequence, and what both kinds share.

They share the naming of what an output loses, and the staging folder in which an output is built.
"""

import fcntl
import shutil
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, Protocol

from vinbatch.job.errors import MediaError
from vinbatch.job.files import digest
from vinbatch.job.storage.cache import scratch_folder
from vinbatch.job.storage.path import S3Path
from vinbatch.media.errors import translate_errors
from vinbatch.media.metadata import BT601, RGB_MATRIX, UNSPECIFIED, VideoTags
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header, Reel

SOURCE_CODEC = "source"  # the value of --codec that keeps the source's codec
_TAG_NAMES = {
    "range": "colour range",
    "matrix": "colour matrix",
    "primaries": "colour primaries",
    "transfer": "transfer function",
    "mastering_display": "HDR mastering display",
    "light_level": "HDR light level",
}


@dataclass(frozen=True)
class OutputPart:
    """A range of output frames and their origin: a segment file, the source or the earlier output."""

    frames: range
    origin: Path | Literal["source", "output"]


def check_parts(output: Path, parts: Sequence[OutputPart], frames: int) -> None:
    """Raise `MediaError` unless `parts` cover frames 0 to `frames` - 1 once each, in order."""
    if [0, *(part.frames.stop for part in parts)] != [*(part.frames.start for part in parts), frames]:
        raise MediaError(f"{output}: the plan does not cover the source's {frames} frames; run again")


class SegmentWriter(Protocol):
    """Encodes pictures into one segment file."""

    def write(self, frame: int, picture: Picture, original: Picture | None = None) -> None:
        """Encode one frame, whose picture in the source is `original`. Frames come in rising order."""


@dataclass(frozen=True)
class OutputTarget(ABC):
    """A video or sequence output, tested with the source. It writes segments and joins them."""

    path: Path
    codec: str
    lossless: bool
    intra_only: bool  # frames of an earlier output can be reused one by one
    copies: bool  # frames left out of a segment file are copied from the source, undecoded
    settings: str  # changes whenever the encoded frames would
    warnings: tuple[str, ...]  # what the output cannot keep, by name
    lost: tuple[str, ...]  # the tags among that, as `lost_tags` names them

    @abstractmethod
    def check(self, reel: Reel) -> None:
        """Raise `RefusedError` if the output cannot hold something that only the source's index shows."""

    @abstractmethod
    def segment_writer(
        self, reel: Reel, file: Path, *, threads: int = 1
    ) -> AbstractContextManager[SegmentWriter]:
        """Return a context that yields a writer for the segment `file`, and finishes it on exit."""

    def runs_to_encode(self, reel: Reel, repaired: Iterable[int]) -> list[range]:
        """Return the runs of frames that `encode_run` must make of the segments before they are stitched.

        There are none unless GOPs are copied. `repaired` gives the frames that have a hole.
        """
        return []

    def encode_run(
        self, reel: Reel, run: range, segments: Sequence[Path], file: Path, tick: Callable[[], None]
    ) -> None:
        """Write one of `runs_to_encode` as the segment `file`, given the files of the `segments` in it."""
        raise TypeError(f"{self.path}: its segments need no further encoding")

    @abstractmethod
    def stitch(
        self,
        reel: Reel,
        parts: Sequence[OutputPart],
        tick: Callable[[], None],
        ready: Callable[[], None] = lambda: None,
    ) -> None:
        """Join `parts` with the source's other tracks, check the result and rename it into place.

        `tick` is called for every frame, as a heartbeat, and `ready` just before the first rename.
        """

    @abstractmethod
    def reopen(self, reel: Reel, cache: Path) -> Reel:
        """Open the finished output of `reel` for reading. Its index is stored in the folder `cache`."""

    @abstractmethod
    def differences(self, reel: Reel, written: Reel) -> Iterator[str]:
        """Yield a message for each difference between `written` and `reel` in times and tracks."""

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
        """Return a warning if files of an earlier, longer output would remain beside this output."""
        return []

    def file_is_altered(self, reel: Reel, frame: int, repaired: Picture | None) -> bool:
        """Return whether an output image file differs from the source's in more than its repaired samples.

        `repaired` is the frame's picture in the output, or None if the frame had no hole.
        """
        return False

    @abstractmethod
    def bytes_per_frame(self, reel: Reel) -> int:
        """Estimate the size of one encoded frame, in bytes."""


def lost_tags(source: Header, output: Header) -> list[str]:
    """Name the tags that the source states and the output does not, such as "colour range"."""
    unstated, stated, found = VideoTags(), _normalise_matrix(source.tags), _normalise_matrix(output.tags)
    lost = [
        name
        for tag, name in _TAG_NAMES.items()
        if getattr(stated, tag) not in (getattr(unstated, tag), getattr(found, tag))
    ]
    kept = {
        "rotation": (source.quarter_turns, source.mirrored) == (output.quarter_turns, output.mirrored),
        "aspect ratio": abs(source.pixel_aspect / output.pixel_aspect - 1) < 1e-3,
        "field order": source.frame_format.field_order == output.frame_format.field_order,
        "timecode": source.timecode in (None, output.timecode),
    }
    return lost + [name for name, same in kept.items() if not same]


def lost_ancillary_data(source: Header, output: Header) -> list[str]:
    """Name the source's ancillary data that the output lacks, with its first frame if that is not 0."""
    return [
        extra.name + f" (from frame {extra.frame})" * (extra.frame > 0)
        for extra in source.ancillary
        if not output.find_ancillary(extra.kind)
    ]


def describe_lost_changes(source: Header, held: Collection[str] = ()) -> list[str]:
    """Return a warning for each property that changes part-way through the source and is not in `held`."""
    first = source.frame_format.describe()
    outcomes = {
        "picture size": f"such frames are scaled to {first['picture size']}, so all their samples change",
        "pixel format": f"such frames are converted to {first['pixel format']}, so all their samples change",
    }
    return [
        f"the source's {name} changes at frame {frame} (from {first[name]} to {found.describe()[name]}); "
        f"{outcomes.get(name, 'the output cannot hold the change')}; to keep it, split the source there"
        for name, (frame, found) in source.first_changes().items()
        if name not in held
    ]


def _normalise_matrix(tags: VideoTags) -> VideoTags:
    """Return `tags` with equivalent matrix codes made equal: BT.601 has two codes, and RGB needs none."""
    return replace(tags, matrix={5: BT601, RGB_MATRIX: UNSPECIFIED}.get(tags.matrix, tags.matrix))


@contextmanager
def staging_folder(output: Path, folder: Path) -> Iterator[Path]:
    """Yield a new hidden folder inside `folder` in which to build `output`, and delete it afterwards.

    Each attempt holds a lock on its own folder, so that a later one can tell if it was killed. An output
    for a bucket is built on the node's own disk.
    """
    with translate_errors(f"{output}: cannot be written", "check the disk, then run the same command again"):
        folder = scratch_folder() if isinstance(folder, S3Path) else folder
        folder.mkdir(parents=True, exist_ok=True)
        remove_stale_staging(output, folder)
        stage = Path(tempfile.mkdtemp(".partial", _staging_prefix(output), folder))
        try:
            with (stage / "lock").open("w") as lock:
                with suppress(OSError):  # some network file systems have no locks
                    fcntl.flock(lock, fcntl.LOCK_EX)
                yield stage
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def remove_stale_staging(output: Path, folder: Path) -> None:
    """Delete the staging folders that killed attempts to write `output` have left in `folder`."""
    for stage in folder.glob(f"{_staging_prefix(output)}*.partial"):
        with suppress(OSError), (stage / "lock").open("a") as lock:  # it may have been killed without one
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(stage)


def _staging_prefix(output: Path) -> str:
    """Return the start of the names of `output`'s staging folders. All those for buckets share one."""
    return "upload." if isinstance(output, S3Path) else f".{digest(str(output))}."
