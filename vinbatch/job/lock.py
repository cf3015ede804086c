"""One driver at a time in a work directory, by a lease with a heartbeat.

File locks are not used: NFS keeps those of a dead host, and with `nolock` gives them to everyone. A driver
instead creates the file `lease/N`, numbered one above the last, which only one driver can do. The highest
number holds the lease, and touches its file every second. The next driver takes over when the holder has
released the lease, is a dead process of the same machine, or has been silent for `LEASE_SECONDS`. A holder
that was only cut off then finds the higher number, and stops.

In a bucket the file is created by a conditional write, and touched by writing it again.
"""

import errno
import json
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO

from vinbatch.job.errors import STORAGE_ERRORS, BucketError, RefusedError
from vinbatch.job.storage.path import S3Path
from vinbatch.job.storage.transfer import put
from vinbatch.job.workdir import WorkDir, refuse_newer

LEASE_SECONDS = 30.0
_HEARTBEAT_SECONDS = 1.0


@dataclass(frozen=True)
class _Holder:
    """The content of a lease file."""

    pid: int
    host: str
    machine: str  # equal for two processes only if each can see the other's id
    started: float  # the process's start in seconds since 1970, which tells it from a later one of its id
    released: bool = False
    version: int = 1


@dataclass(frozen=True)
class _Lease:
    """A lease file as it was read. `holder` is None while it is being written, or if the disk was full."""

    number: int
    holder: _Holder | None
    touched: float  # seconds since 1970 by the file server's clock; 0 once released

    def is_held(self) -> bool | None:
        """Return whether its holder is running, or None if only the heartbeat can tell."""
        import psutil

        if not self.touched or (self.holder and self.holder.released):
            return False
        if self.holder is None or self.holder.machine != _machine_id():
            return None
        try:
            process = psutil.Process(self.holder.pid)
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            return abs(process.create_time() - self.holder.started) < 2 or None
        except psutil.NoSuchProcess:
            return False
        except psutil.Error:
            return None


@contextmanager
def driver_lock(work: WorkDir, note: Callable[[str], None] = lambda _: None) -> Iterator[threading.Event]:
    """Hold the work directory during the block, or raise RefusedError if another run has it.

    The yielded event is set if another run takes over. `note` is told of a wait for a silent holder.
    """
    try:
        work.leases.mkdir(parents=True, exist_ok=True)
        number = _acquire(work, note)
    except STORAGE_ERRORS as error:
        raise RefusedError(f"{work.root}: {error.strerror}; choose another --work-dir") from error
    ended, lost = threading.Event(), threading.Event()
    heartbeat = threading.Thread(
        target=_renew, args=(work, number, ended, lost), name="vinbatch-lease", daemon=True
    )
    heartbeat.start()
    try:
        yield lost
    finally:
        ended.set()
        heartbeat.join()
        _write_holder(work.leases / str(number), released=True)
        if not isinstance(work.root, S3Path):
            with suppress(OSError):  # this also works on a full disk
                os.utime(work.leases / str(number), (0, 0))


def is_locked(work: WorkDir) -> bool:
    """Return whether a running job holds the work directory. Another host's is judged by this one's clock."""
    try:
        lease = _read_lease(work)
    except OSError:
        return False
    held = lease.is_held()
    return time.time() - lease.touched < LEASE_SECONDS if held is None else held


def _acquire(work: WorkDir, note: Callable[[str], None]) -> int:
    """Create the next lease file once the last holder has gone, and return its number."""
    while True:
        last = _read_lease(work)
        held = last.is_held()
        if held is None:
            held = _has_heartbeat(work, last, note)
        if held:
            who = f" (process {last.holder.pid} on {last.holder.host})" if last.holder else ""
            raise RefusedError(f"{work.root}: in use by another run{who}; wait for it to end, or stop it")
        try:
            _create_lease(work.leases / str(last.number + 1))
        except FileExistsError:
            time.sleep(0.05)  # for the winner to write its name
            continue
        *older, newest = _lease_numbers(work)
        if newest == last.number + 1:  # or this number was used and deleted while this process paused
            for number in older:
                with suppress(*STORAGE_ERRORS):
                    (work.leases / str(number)).unlink()
            return newest


def _create_lease(file: Path) -> None:
    """Create a lease file that names this process, or raise FileExistsError."""
    if not isinstance(file, S3Path):
        file.touch(exist_ok=False)
        return _write_holder(file)
    holder = _describe_holder(released=False)
    put(file, holder, IfNoneMatch="*")
    with suppress(FileExistsError):
        put(file, holder, IfNoneMatch="*")
        _write_holder(file, released=True)
        raise BucketError(str(file), errno.ENOTSUP, "the server ignores conditional writes (If-None-Match)")


def _has_heartbeat(work: WorkDir, lease: _Lease, note: Callable[[str], None]) -> bool:
    """Watch a lease until it is renewed (True), or released or expired (False). No clocks are compared."""
    left = min(LEASE_SECONDS, LEASE_SECONDS - (_file_server_time(work) - lease.touched))
    start, noted = time.monotonic(), False
    while (waited := time.monotonic() - start) < left:
        if waited > 3 * _HEARTBEAT_SECONDS and not noted:
            where = f" on {lease.holder.host}" if lease.holder else ""
            note(f"The last run{where} is silent; taking over in {left - waited:.0f} s")
            noted = True
        time.sleep(_HEARTBEAT_SECONDS / 4)
        if (now := _read_lease(work)) != lease:
            return now.is_held() is not False
    return False


def _renew(work: WorkDir, number: int, ended: threading.Event, lost: threading.Event) -> None:
    """Touch the lease file until `ended` is set. Set `lost` and return if a later lease exists."""
    while not ended.wait(_HEARTBEAT_SECONDS):
        with suppress(*STORAGE_ERRORS):  # storage may come back
            if max(_lease_numbers(work), default=0) > number:
                return lost.set()
            (_write_holder if isinstance(work.root, S3Path) else os.utime)(work.leases / str(number))


def _lease_numbers(work: WorkDir) -> list[int]:
    """Return the numbers of the lease files, in rising order."""
    return sorted(int(file.name) for file in work.leases.iterdir() if file.name.isdecimal())


def _read_lease(work: WorkDir) -> _Lease:
    """Return the latest lease, or a released one of number 0 if there is none."""
    if not (numbers := _lease_numbers(work)):
        return _Lease(0, None, 0)
    path = work.leases / str(numbers[-1])
    try:
        with path.open("rb") as file:  # opening makes NFS ask the server, where `stat` may use its cache
            text, touched = file.read(), _modified_at(path, file)
    except FileNotFoundError:
        if _lease_numbers(work) == numbers:
            raise
        return _read_lease(work)  # a new holder has just deleted it
    try:
        fields = json.loads(text)
        refuse_newer(path, fields["version"])
        return _Lease(numbers[-1], _Holder(**fields), touched)
    except RefusedError:
        raise
    except (ValueError, TypeError, KeyError):
        return _Lease(numbers[-1], None, touched)


def _describe_holder(*, released: bool) -> bytes:
    """Return the content of this process's lease file."""
    import psutil

    started = psutil.Process().create_time()
    holder = _Holder(os.getpid(), socket.gethostname(), _machine_id(), started, released)
    return json.dumps(asdict(holder)).encode()


def _write_holder(path: Path, *, released: bool = False) -> None:
    """Name this process in its lease file. On a full disk the lease holds without a name."""
    holder = _describe_holder(released=released)
    with suppress(*STORAGE_ERRORS):
        if isinstance(path, S3Path):
            path.write_bytes(holder)
            return
        with path.open("r+b") as file:
            file.write(holder)
            file.truncate()


def _file_server_time(work: WorkDir) -> float:
    """Return the time by the clock that stamps the lease files."""
    clock = work.leases / "clock"
    clock.unlink(missing_ok=True)  # it may be another user's
    clock.touch()
    with clock.open("rb") as file:
        return _modified_at(clock, file)


def _modified_at(path: Path, file: IO[bytes]) -> float:
    """Return when the open file of `path` was last touched, in seconds since 1970."""
    return (path.stat() if isinstance(path, S3Path) else os.fstat(file.fileno())).st_mtime


def _machine_id() -> str:
    """Return the host's name and, on Linux, its boot and the process id namespace of this container."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)
