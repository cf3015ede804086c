"""One driver at a time in a work directory.

The kernel holds the lock, so it ends with its driver however that dies. Where a shared file system
offers no locks, the driver named in the lock file counts as alive while its process exists or, seen
from another host, while it keeps writing its progress.
"""

import errno
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from vinbatch.job.errors import RefusedError
from vinbatch.job.workdir import WorkDir

_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP}
_SILENT_SECONDS = 60
_held_descriptors: set[int] = set()


@contextmanager
def driver_lock(work: WorkDir) -> Iterator[None]:
    """Lock the work directory during the block, or raise RefusedError if another run has it."""
    try:
        work.root.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(work.lock, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise RefusedError(f"{work.root}: {error.strerror}; choose another --work-dir") from error
    _held_descriptors.add(descriptor)
    try:
        _acquire(work, descriptor)
        _write_holder(descriptor, f"{os.getpid()} {socket.gethostname()}")
        try:
            yield
        finally:
            _write_holder(descriptor, "")
    finally:
        _held_descriptors.discard(descriptor)
        os.close(descriptor)


def is_locked(work: WorkDir) -> bool:
    """Return whether a running job holds the work directory's lock."""
    try:
        descriptor = os.open(work.lock, os.O_RDONLY)
    except OSError:
        return False
    try:
        return not _try_lock(work, descriptor, fcntl.LOCK_SH)
    finally:
        os.close(descriptor)


def _acquire(work: WorkDir, descriptor: int) -> None:
    """Take the exclusive lock, or raise RefusedError naming the process that has it."""
    for _ in range(10):  # `is_locked` holds the lock for an instant
        if _try_lock(work, descriptor, fcntl.LOCK_EX):
            return
        time.sleep(0.05)
    holder = _read_holder(descriptor)
    who = f" (process {holder[0]} on {holder[1]})" if holder else ""
    raise RefusedError(f"{work.root}: in use by another run{who}; wait for it to end, or stop it")


def _try_lock(work: WorkDir, descriptor: int, mode: int) -> bool:
    """Try `flock` without waiting. On a file system without locks, succeed if the recorded holder is dead."""
    try:
        fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in _NO_LOCKS and not _is_holder_alive(work, descriptor)
    return True


def _write_holder(descriptor: int, name: str) -> None:
    """Replace the lock file's content with the holder's process id and host."""
    with suppress(OSError):  # on a full disk the lock holds without a name
        os.ftruncate(descriptor, 0)
        os.pwrite(descriptor, name.encode(), 0)


def _read_holder(descriptor: int) -> tuple[int, str] | None:
    """Return the process id and host in the lock file, or None if it names nobody."""
    pid, _, host = os.pread(descriptor, 512, 0).decode(errors="replace").partition(" ")
    return (int(pid), host) if pid.isdecimal() else None


def _is_holder_alive(work: WorkDir, descriptor: int) -> bool:
    """Return whether the lock's holder still runs: by process id on this host, else by recent writes."""
    import psutil

    holder = _read_holder(descriptor)
    if holder is None:
        return False
    if holder[1] == socket.gethostname():
        return psutil.pid_exists(holder[0])
    last_sign = max(path.stat().st_mtime for path in (work.lock, work.progress) if path.exists())
    return time.time() - last_sign < _SILENT_SECONDS


def _release_in_child() -> None:
    """Keep a forked child from holding the lock after its parent's death."""
    while _held_descriptors:
        os.close(_held_descriptors.pop())


os.register_at_fork(after_in_child=_release_in_child)
