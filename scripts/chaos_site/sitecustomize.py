"""Loaded by every Python that `scripts/chaos.py` starts: stops a process at a chosen write to storage.

The script sets a trap: a file named `PHASE-COUNT` in the folder that `VINBATCH_CHAOS` names. Each write in
that phase counts it down, by a rename. The process that takes it to 0 leaves its id there, and stops.
"""

import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

_TRAPS = Path(os.environ["VINBATCH_CHAOS"])
_WRITING = os.O_WRONLY | os.O_RDWR


def _is_write(event, arguments):
    """A job's file is opened for writing, renamed or deleted, or a request or its body goes to a bucket."""
    if event == "http.client.send":
        return isinstance(arguments[1], bytes) and not arguments[1].startswith((b"GET ", b"HEAD "))
    changes = event in ("os.rename", "os.remove", "os.rmdir") or (event == "open" and arguments[2] & _WRITING)
    return changes and "/jobs/" in str(arguments[0])


def _phase():
    """Return the kind of task that this thread runs for a Ray worker, or else what the script has set."""
    frame = sys._getframe()
    while frame and frame.f_code.co_qualname != "WorkerActor.run":
        frame = frame.f_back
    attempt = frame and frame.f_locals.get("attempt")
    return attempt.task.kind if attempt else os.getenv("VINBATCH_CHAOS_PHASE")


def _audit(event, arguments):
    if not _is_write(event, arguments):
        return
    phase = _phase()
    for trap in _TRAPS.glob(f"{phase}-*"):
        left = int(trap.name.rpartition("-")[2]) - 1
        with suppress(FileNotFoundError):  # another worker was first
            trap.rename(_TRAPS / (f"{phase}-{left}" if left else f"caught-{os.getpid()}"))
            if not left:
                os.kill(os.getpid(), signal.SIGSTOP)


sys.addaudithook(_audit)
