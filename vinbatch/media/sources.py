"""Opening a source, whether a video file, an image, or a folder or pattern of images."""

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

from vinbatch.job.errors import MediaError
from vinbatch.job.files import digest, stamp
from vinbatch.media.faults import reported
from vinbatch.media.reel import Header, Reel
from vinbatch.media.stills import names
from vinbatch.media.stills.reel import open_sequence, probe_sequence
from vinbatch.media.video.probe import probe_video
from vinbatch.media.video.reel import open_video_reel

_ADVICE = "check the path and its permissions"


def probe(path: Path, *, fps: Fraction | None = None) -> Header:
    """Read a source's header and first frame. `fps` is a sequence's rate; a video has its own."""
    with reported(f"{path}: cannot be read", _ADVICE):
        if names.is_sequence(path):
            return probe_sequence(path, fps)
        if not path.exists():
            raise MediaError(f"{path}: no such file; check the path") from FileNotFoundError(errno.ENOENT, "")
        if not path.is_file():
            raise MediaError(f"{path}: not a regular file; check the path")
        return probe_video(path)


def open_reel(
    path: Path,
    cache: Path,
    *,
    fps: Fraction | None = None,
    allow_truncated: bool = False,
    tick: Callable[[], None] = lambda: None,
) -> Reel:
    """Index a source, or reuse its index from the folder `cache`. `tick` is called as a sign of life.

    A video that stops early is an error, unless `allow_truncated` asks for the frames that are whole.
    """
    with reported(f"{path}: cannot be read", _ADVICE):
        if names.is_sequence(path):
            return open_sequence(path, fps, tick)
        return open_video_reel(probe(path), cache, tick, allow_truncated=allow_truncated)


def exists(path: Path) -> bool:
    """Tell whether there is such a file, or any image in such a folder or of such a pattern."""
    return bool(_files(path))


def fingerprint(path: Path) -> str:
    """Return a key that changes when any of the files does, without reading them."""
    stamps = []
    for file in _files(path):
        with suppress(OSError):
            stamps.append((file.name, *stamp(file)))
    return digest(stamps)


def same_media(source: Path, output: Path) -> bool:
    """Tell whether writing `output` would touch `source`, under whatever name or link."""
    if os.path.realpath(source) == os.path.realpath(output):
        return True
    if (
        source.is_dir()
        and names.is_sequence(output)
        and not output.is_dir()
        and _identities([source]) == _identities([output.parent])
    ):
        return True  # the folder would no longer be one sequence
    written = _identities(_files(output))
    return bool(written) and not written.isdisjoint(_identities(_files(source)))


def _files(path: Path) -> list[Path]:
    try:
        return names.files(path) if names.is_sequence(path) else [path] * path.exists()
    except OSError:
        return []


def _identities(files: list[Path]) -> set[tuple[int, int]]:
    found = set()
    for file in files:
        with suppress(OSError):
            status = file.stat()
            found.add((status.st_dev, status.st_ino))
    return found
