"""The entry points of this package: opening a source and planning an output, given their paths.

A path is a video file, one image, or a folder or pattern of images.
"""

import errno
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

from vinbatch.job.errors import MediaError, RefusedError, is_storage_outage, unknown
from vinbatch.job.files import digest, listed_stamps, real_path, stamp
from vinbatch.job.storage.path import S3Path
from vinbatch.media.errors import translate_errors
from vinbatch.media.output import OutputTarget
from vinbatch.media.reel import Header, Reel
from vinbatch.media.sequence.reader import (
    IMAGE_FORMATS,
    is_sequence_path,
    list_image_files,
    open_sequence,
    probe_sequence,
)
from vinbatch.media.sequence.writer import plan_sequence
from vinbatch.media.video.mux import MUXERS
from vinbatch.media.video.planning import plan_video
from vinbatch.media.video.probe import probe_video
from vinbatch.media.video.reader import VideoReel, open_video_reel

_PATH_ADVICE = "check the path and its permissions"


def probe(path: Path, *, fps: Fraction | None = None) -> Header:
    """Return the header of a video or image sequence, reading only its start.

    `fps` sets the frame rate of a sequence. Raises `MediaError` if the source cannot be read.
    """
    with translate_errors(f"{path}: cannot be read", _PATH_ADVICE):
        if is_sequence_path(path):
            return probe_sequence(path, fps)
        if not path.exists():
            raise MediaError(f"{path}: no such file; check the path") from FileNotFoundError(
                errno.ENOENT, "", path
            )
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
    """Open a video or image sequence for reading. A video's index is stored in the folder `cache`.

    `fps` sets the frame rate of a sequence. `tick` is called for each frame indexed, as a heartbeat. Raises
    `MediaError` for a damaged source, and for a video that stops early unless `allow_truncated`.
    """
    with translate_errors(f"{path}: cannot be read", _PATH_ADVICE):
        if is_sequence_path(path):
            return open_sequence(path, fps, tick)
        return open_video_reel(probe(path), cache, tick, allow_truncated=allow_truncated)


def exists(path: Path) -> bool:
    """Return whether `path` names an existing file, or a folder or pattern with at least one image."""
    return bool(media_files(path))


def fingerprint(path: Path) -> str:
    """Return a hash of the names, sizes and times or ETags of the files of a video or sequence.

    Missing files are left out. Raises `MediaError` if their storage cannot be reached.
    """
    stamps, files = [], media_files(path)
    listed = listed_stamps(files)
    for file in files:
        with _skip_missing(file):
            stamps.append((file.name, *(listed.get(file) or stamp(file))))
    return digest(stamps)


def same_media(source: Path, output: Path) -> bool:
    """Return whether writing `output` would overwrite or add to `source`, under any name or link."""
    if real_path(source) == real_path(output):
        return True
    if (
        source.is_dir()
        and is_sequence_path(output)
        and not output.is_dir()
        and _inodes([source]) == _inodes([output.parent])
    ):
        return True  # the folder would no longer be one sequence
    written = _inodes(media_files(output))
    return bool(written) and not written.isdisjoint(_inodes(media_files(source)))


def media_files(path: Path) -> list[Path]:
    """Return the files that a video's path, a folder or a pattern stands for, or [] if there are none."""
    with _skip_missing(path):
        return list_image_files(path) if is_sequence_path(path) else [path] * path.exists()
    return []


@contextmanager
def _skip_missing(path: Path) -> Iterator[None]:
    """Ignore file errors in the block, except those of storage that is away: the file may well be there."""
    try:
        yield
    except OSError as error:
        if is_storage_outage(error):
            raise MediaError(f"{path}: cannot be reached ({error.strerror}); check its storage") from error


def _inodes(files: list[Path]) -> set[object]:
    """Return the device and inode number of each of `files` that exists. A bucket has no links."""
    found: set[object] = {file for file in files if isinstance(file, S3Path)}
    for file in files if not found else ():
        with _skip_missing(file):
            status = file.stat()
            found.add((status.st_dev, status.st_ino))
    return found


def plan_target(
    source: Header | Reel, output: Path, *, codec: str | None, options: Mapping[str, str]
) -> OutputTarget:
    """Choose the encoding for `output` and test it with the source. Nothing is created at `output`.

    `codec` and `options` are the user's `--codec` and `--codec-option`. Raises `RefusedError` for what the
    format must hold and cannot. Anything else that it drops is listed in the result's `warnings`.
    GOPs are copied only if `source` is a reel: a header does not show them.
    """
    suffix, header = output.suffix.lower(), source if isinstance(source, Header) else source.header
    if suffix in MUXERS:
        if output.is_dir():
            raise RefusedError(f"{output}: is a folder; give the name of a file")
        return plan_video(header, output, codec, options, source if isinstance(source, VideoReel) else None)
    if is_sequence_path(output) or not suffix:
        return plan_sequence(header, output, codec, options)
    raise RefusedError(f"{output}: {unknown('extension', suffix, [*MUXERS, *IMAGE_FORMATS])}")
