"""Turning the failures of FFmpeg and of the file system into messages for users."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager

import av

from vinbatch.job.errors import MediaError, VinbatchError

FAULTS = (av.FFmpegError, OSError, ValueError, struct.error)


class UnsupportedFormatError(ValueError):
    """A file is intact, but of a kind that is not read. `advice` says what to do instead of restoring it."""

    def __init__(self, reason: str, advice: str) -> None:
        super().__init__(reason)
        self.advice = advice


def cause(error: Exception) -> str:
    """Return an error's reason on one line, without its number or file name."""
    logged = getattr(error, "log", None)
    text = logged[2] if logged else getattr(error, "strerror", None) or str(error)
    return " ".join(text.split()).rstrip(".")


@contextmanager
def reported(subject: str, advice: str, kind: type[VinbatchError] = MediaError) -> Iterator[None]:
    """Raise the block's faults as `kind`, worded "subject (cause); advice"."""
    try:
        yield
    except VinbatchError:
        raise
    except FAULTS as error:
        advice = error.advice if isinstance(error, UnsupportedFormatError) else advice
        raise kind(f"{subject} ({cause(error)}); {advice}") from error


@contextmanager
def complaints() -> Iterator[list[tuple[int, str, str]]]:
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
