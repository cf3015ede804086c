"""The work directory's log: every task, every traceback, and what libraries print.

Code logs to `logger`. `job_log` sends that to the log file while a job runs. The command line also uses
`capture_library_output`, so that raw warnings of libraries go to the log and not to the terminal.
"""

import logging
import os
import shutil
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from vinbatch.job.errors import STORAGE_ERRORS, VinbatchError
from vinbatch.job.storage.path import S3Path

logger = logging.getLogger("vinbatch")
logger.setLevel(logging.INFO)
logger.propagate = False  # a calling program's own log gets no line per task
logger.addHandler(logging.NullHandler())

_UPLOAD_SECONDS, _UPLOAD_BYTES_PER_SECOND = 10, 100_000  # a long log in a bucket is uploaded less often
_STDERR = 2  # the file descriptor
_captured: list[IO[bytes]] = []  # holds the temporary file while `capture_library_output` is active


class _LogHandler(logging.StreamHandler):
    """Writes records with their time. A full disk loses the record and nothing else."""

    def __init__(self, stream: IO[str]) -> None:
        super().__init__(stream)
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))

    def handleError(self, record: logging.LogRecord) -> None:
        """Ignore a failed write."""


@contextmanager
def job_log(path: Path, *, verbose: bool) -> Iterator[None]:
    """Append `logger`'s records to the file during the block, and with `verbose` print them on stderr too.

    An unexpected exception that leaves the block is logged with its traceback.
    """
    with ExitStack() as stack:
        if verbose:
            stack.enter_context(_log_to(logger, sys.stderr))
        with suppress(*STORAGE_ERRORS):  # the job can do without its log
            if isinstance(path, S3Path):
                path = stack.enter_context(_mirrored_locally(path))
            descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
            stack.callback(os.close, descriptor)
            stack.enter_context(_log_to(logger, stack.enter_context(_text_stream(descriptor))))
            if _captured:
                _move_captured_output(descriptor)
                stack.callback(os.dup2, _captured[0].fileno(), _STDERR)
        try:
            yield
        except Exception as error:
            logger.error(
                "The run stopped: %s", error if isinstance(error, VinbatchError) else format_error(error)
            )
            raise


@contextmanager
def capture_library_output() -> Iterator[None]:
    """Keep Python warnings, library log records and C code's writes to stderr off the terminal.

    They go to a temporary file, and from there to the job's log. `sys.stderr` still reaches the terminal.
    """
    with ExitStack() as stack:
        with suppress(OSError):  # no writable temporary folder, or stderr is closed
            _captured.append(stack.enter_context(tempfile.TemporaryFile(buffering=0)))
            stack.callback(_captured.clear)
            terminal = os.dup(_STDERR)
            stack.callback(os.close, terminal)
            if sys.stderr is sys.__stderr__:
                stack.callback(setattr, sys, "stderr", sys.stderr)
                sys.stderr = stack.enter_context(
                    _text_stream(terminal, getattr(sys.stderr, "encoding", "utf-8"))
                )
            os.dup2(_captured[0].fileno(), _STDERR)
            stack.callback(os.dup2, terminal, _STDERR)
            stack.enter_context(_log_to(logging.getLogger(), stack.enter_context(_text_stream(_STDERR))))
            logging.captureWarnings(True)
            stack.callback(logging.captureWarnings, False)
        yield


def format_error(error: BaseException) -> str:
    """Return an exception's full traceback as text."""
    return "".join(traceback.format_exception(error)).rstrip()


@contextmanager
def _mirrored_locally(path: S3Path) -> Iterator[Path]:
    """Yield a local copy of a log in a bucket, which cannot append. Upload it now and then, and last."""
    ended = threading.Event()

    def upload_growth(size: int) -> None:
        last = False
        while not last:
            last = ended.wait(max(_UPLOAD_SECONDS, size / _UPLOAD_BYTES_PER_SECOND))
            with suppress(*STORAGE_ERRORS):
                if local.stat().st_size > size:
                    size = path.write_bytes(local.read_bytes())

    with tempfile.TemporaryFile(buffering=0) as file:
        local = Path(f"/proc/self/fd/{file.fileno()}")
        size = local.write_bytes(path.read_bytes()) if path.is_file() else 0
        uploader = threading.Thread(target=upload_growth, args=(size,), name="vinbatch-log", daemon=True)
        uploader.start()
        try:
            yield local
        finally:
            ended.set()
            uploader.join()


@contextmanager
def _log_to(source: logging.Logger, stream: IO[str]) -> Iterator[None]:
    """Write a logger's records to a stream during the block."""
    handler = _LogHandler(stream)
    source.addHandler(handler)
    try:
        yield
    finally:
        source.removeHandler(handler)


@contextmanager
def _text_stream(descriptor: int, encoding: str = "utf-8") -> Iterator[IO[str]]:
    """Yield a line-buffered text stream on a file descriptor, which stays open afterwards."""
    stream = os.fdopen(descriptor, "w", 1, encoding, "backslashreplace", closefd=False)
    try:
        yield stream
    finally:
        with suppress(OSError):
            stream.close()


def _move_captured_output(descriptor: int) -> None:
    """Copy what libraries have printed so far to the log file, and send their further output there."""
    _captured[0].seek(0)
    with os.fdopen(descriptor, "ab", closefd=False) as log:
        shutil.copyfileobj(_captured[0], log)
    os.dup2(descriptor, _STDERR)
