"""Turning the failures of FFmpeg and of the file system into messages for users."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

import av

from vinbatch.job.errors import MediaError, VinbatchError

# What FFmpeg, the file system and the header parsers raise for a bad file.
MEDIA_EXCEPTIONS = (av.FFmpegError, OSError, ValueError, struct.error)


class UnsupportedFormatError(ValueError):
    """A file is intact, but of a kind that is not read. `advice` says what to do instead of restoring it."""

    def __init__(self, reason: str, advice: str) -> None:
        super().__init__(reason)
        self.advice = advice


def error_reason(error: Exception) -> str:
    """Return an exception's reason as one line of text, without its error number or file name."""
    logged = getattr(error, "log", None)
    text = logged[2] if logged else getattr(error, "strerror", None) or str(error)
    return " ".join(text.split()).rstrip(".")


@contextmanager
def translate_errors(subject: str, advice: str, kind: type[VinbatchError] = MediaError) -> Iterator[None]:
    """Re-raise media and file errors inside the block as `kind`, worded "subject (reason); advice"."""
    try:
        yield
    except VinbatchError:
        raise
    except MEDIA_EXCEPTIONS as error:
        advice = error.advice if isinstance(error, UnsupportedFormatError) else advice
        raise kind(f"{subject} ({error_reason(error)}); {advice}") from error


@contextmanager
def capture_ffmpeg_errors() -> Iterator[list[tuple[int, str, str]]]:
    """Collect level, component and text of the errors that FFmpeg logs in this thread.

    Demuxers log damage that they then skip, and encoders and muxers give their reasons only there.
    """
    level, skipping = av.logging.get_level(), av.logging.get_skip_repeated()
    av.logging.set_level(av.logging.ERROR)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as logged:
            yield logged
    finally:
        av.logging.set_skip_repeated(skipping)
        av.logging.set_level(level)
