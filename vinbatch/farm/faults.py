"""Sorting exceptions by what can be done about them, and putting them in plain words."""

import errno
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from vinbatch.job.errors import DeviceError, RefusedError, VinbatchError
from vinbatch.pipeline.task import Task

_DOING = {"open": "opening", "scan": "scanning", "track": "tracking", "stitch": "stitching"}
_OUT_OF_REACH = errno.ENOENT, errno.EIO, errno.ESTALE, errno.ENOTCONN, errno.ETIMEDOUT, errno.EHOSTDOWN


@dataclass(frozen=True)
class Fault:
    """Why an attempt failed. Only "device" and "chance" faults are worth another."""

    kind: Literal["refused", "lasting", "device", "chance"]
    cause: str


def fault_of(error: BaseException) -> Fault:
    if isinstance(error, RefusedError):
        return Fault("refused", str(error))
    if isinstance(error, DeviceError):
        return Fault("device", str(error))
    if isinstance(error, VinbatchError):
        return Fault("chance" if _is_passing(error.__cause__) else "lasting", str(error))
    return Fault("chance", _cause(error))


def describe(task: Task) -> str:
    """Name a task within its item."""
    if task.kind != "repair":
        return _DOING[task.kind]
    first = task.first_frame
    return f"segment {task.segment} (frames {first}-{first + task.frames - 1})"


def _is_passing(error: BaseException | None) -> bool:
    """Say whether storage was out of reach, which another moment or another node may not find."""
    return isinstance(error, OSError) and error.errno in _OUT_OF_REACH


def _cause(error: BaseException) -> str:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}the disk is full; free some space and run the same command again"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MemoryError):
        return "out of memory; use fewer --workers"
    # Nobody foresaw this one, so its place in the code is the best clue.
    frames = traceback.extract_tb(error.__traceback__)
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())}{where}"
