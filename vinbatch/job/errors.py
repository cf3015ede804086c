"""Errors meant for users. Each message gives the file, the cause and what to do."""

import difflib
import errno
import traceback
from collections.abc import Iterable
from pathlib import Path

_OUTAGE_ERRNOS = errno.EIO, errno.ESTALE, errno.ENOTCONN, errno.ETIMEDOUT, errno.EHOSTDOWN, errno.EHOSTUNREACH


class VinbatchError(Exception):
    """The base class of vinbatch's errors: a problem with the job or its files.

    The message names the file, the cause and what to do. A retry without a change fails again.

    Example:
        >>> import vinbatch
        >>> try:
        ...     vinbatch.verify("reel.mkv")
        ... except vinbatch.VinbatchError as error:
        ...     print("reel.mkv" in str(error))
        True
    """


class RefusedError(VinbatchError, ValueError):
    """The request is invalid, and no work was started. The message has one problem per line.

    It is also a `ValueError`. The command line exits with status 2 for it.

    Example:
        >>> import vinbatch
        >>> try:
        ...     vinbatch.run("reel.mkv", "clean.mkv")
        ... except vinbatch.RefusedError as error:
        ...     print("nothing to remove" in str(error))
        True
    """


class MediaError(VinbatchError):
    """A source, mask or output cannot be read or written."""


class BucketError(MediaError):
    """A request to object storage failed. `errno` is the number of the nearest error of a file.

    It is no OSError, so that code which takes one for a missing or damaged file lets it through.
    """

    def __init__(self, url: str, number: int, cause: str) -> None:
        super().__init__(url, number, cause)
        self.filename, self.errno, self.strerror = url, number, cause

    def __str__(self) -> str:
        return f"{self.filename}: {self.strerror}"


STORAGE_ERRORS = OSError, BucketError


class DeviceError(VinbatchError):
    """A GPU failed or ran out of memory. The same work may succeed elsewhere."""


def is_storage_outage(error: BaseException | None) -> bool:
    """Return whether an error says that storage cannot be reached, as opposed to a fault in one file."""
    return isinstance(error, STORAGE_ERRORS) and error.errno in _OUTAGE_ERRNOS


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Return the message for an unknown name, with the closest `known` name or else all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    advice = f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(names)}"
    return f"unknown {what} '{name}'; {advice}"


def describe_unexpected_error(error: BaseException) -> str:
    """Return a one-line message for an exception that is not a VinbatchError."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}the disk is full; free some space and run the same command again"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; use fewer --workers"
    frames = traceback.extract_tb(error.__traceback__)
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{where}"
