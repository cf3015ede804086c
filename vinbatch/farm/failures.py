"""Classifying a task's exception by whether a retry can help, and describing it to the user."""

import errno
from dataclasses import dataclass, field
from typing import Literal

from vinbatch.job.errors import DeviceError, RefusedError, VinbatchError, describe_unexpected_error
from vinbatch.job.log import format_error
from vinbatch.pipeline.task import Task

_TASK_VERBS = {"open": "opening", "scan": "scanning", "track": "tracking", "stitch": "stitching"}
_TRANSIENT_ERRNOS = errno.ENOENT, errno.EIO, errno.ESTALE, errno.ENOTCONN, errno.ETIMEDOUT, errno.EHOSTDOWN


@dataclass(frozen=True)
class Failure:
    """Why an attempt failed. Only "device" (GPU) and "transient" failures are retried."""

    kind: Literal["refused", "permanent", "device", "transient"]
    cause: str
    traceback: str = field(default="", compare=False)


def classify_error(error: BaseException) -> Failure:
    """Return an exception's kind of failure and its message for the user."""
    if isinstance(error, RefusedError):
        return Failure("refused", str(error))
    if isinstance(error, DeviceError):
        return Failure("device", str(error), format_error(error))
    if isinstance(error, VinbatchError):
        return Failure(
            "transient" if _is_transient(error.__cause__) else "permanent", str(error), format_error(error)
        )
    return Failure("transient", describe_unexpected_error(error), format_error(error))


def describe_task(task: Task) -> str:
    """Return a task's name for messages, such as "scanning" or "segment 3 (frames 40-79)"."""
    if task.kind != "repair":
        return _TASK_VERBS[task.kind]
    first = task.first_frame
    return f"segment {task.segment} (frames {first}-{first + task.frames - 1})"


def _is_transient(error: BaseException | None) -> bool:
    """Return whether the error means that storage was unreachable, so that a retry may succeed."""
    return isinstance(error, OSError) and error.errno in _TRANSIENT_ERRNOS
