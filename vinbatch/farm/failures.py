"""Classifying a task's exception by whether a retry can help, and describing it to the user."""

import errno
import os
from dataclasses import dataclass, field
from typing import Literal

from vinbatch.job.errors import (
    BucketError,
    DeviceError,
    RefusedError,
    VinbatchError,
    describe_unexpected_error,
    is_storage_outage,
)
from vinbatch.job.log import format_error
from vinbatch.pipeline.task import Task

_TASK_VERBS = {"open": "opening", "scan": "scanning", "track": "tracking", "stitch": "stitching"}
# The pause before each retry while storage is away. The default three retries bridge a minute.
_BACKOFF_SECONDS = 5.0, 15.0, 45.0, 60.0


@dataclass(frozen=True)
class Failure:
    """Why an attempt failed. "device" (GPU) and "transient" are retried at once, "storage" after a pause."""

    kind: Literal["refused", "permanent", "device", "transient", "storage"]
    cause: str
    traceback: str = field(default="", compare=False)


def classify_error(error: BaseException) -> Failure:
    """Return an exception's kind of failure and its message for the user."""
    if _is_storage_away(error):
        cause = str(error) if isinstance(error, VinbatchError) else describe_unexpected_error(error)
        return Failure("storage", cause, format_error(error))
    if isinstance(error, RefusedError):
        return Failure("refused", str(error))
    if isinstance(error, DeviceError):
        return Failure("device", str(error), format_error(error))
    if isinstance(error, VinbatchError):
        return Failure(
            "transient" if _is_missing_file(error.__cause__) else "permanent", str(error), format_error(error)
        )
    return Failure("transient", describe_unexpected_error(error), format_error(error))


def describe_task(task: Task) -> str:
    """Return a task's name for messages, such as "scanning" or "segment 3 (frames 40-79)"."""
    if task.kind != "repair":
        return _TASK_VERBS[task.kind]
    first = task.first_frame
    return f"segment {task.segment} (frames {first}-{first + task.frames - 1})"


def backoff_seconds(attempt: int) -> float:
    """Return the pause after an attempt, counted from 1, that failed because storage was away."""
    return _BACKOFF_SECONDS[min(attempt, len(_BACKOFF_SECONDS)) - 1]


def _is_storage_away(error: BaseException) -> bool:
    """Return whether the error, or the one it was raised for, comes from storage that cannot be reached.

    A mount that has gone shows as a missing file whose folder is missing too.
    """
    if isinstance(error, BucketError):
        return is_storage_outage(error)
    origin = error.__cause__ or error.__context__ if isinstance(error, VinbatchError) else error
    if isinstance(origin, OSError) and _is_missing_file(origin) and not isinstance(error, RefusedError):
        name = origin.filename
        folder = os.path.dirname(str(name)) if isinstance(name, str | os.PathLike) else ""  # noqa: PTH120
        return bool(folder) and not folder.startswith("s3:") and not os.access(folder, os.F_OK)
    return is_storage_outage(origin)


def _is_missing_file(error: BaseException | None) -> bool:
    """Return whether a file was not found. On a network, another node may have only just written it."""
    return isinstance(error, OSError) and error.errno == errno.ENOENT
