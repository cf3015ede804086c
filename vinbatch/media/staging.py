"""A hidden folder in which an output is put together, cleared away even after a kill."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from vinbatch.job.files import digest
from vinbatch.media.faults import reported


@contextmanager
def staging(output: Path, folder: Path) -> Iterator[Path]:
    """Yield a new hidden folder inside `folder`, and report the block's faults as `output`'s.

    Each attempt holds a lock on its own, which tells a dead attempt's folder from a live one's.
    """
    with reported(f"{output}: cannot be written", "check the disk, then run the same command again"):
        folder.mkdir(parents=True, exist_ok=True)
        sweep(output, folder)
        stage = Path(tempfile.mkdtemp(".partial", _prefix(output), folder))
        try:
            with (stage / "lock").open("w") as lock:
                with suppress(OSError):  # some network file systems have no locks
                    fcntl.flock(lock, fcntl.LOCK_EX)
                yield stage
        finally:
            shutil.rmtree(stage, ignore_errors=True)


def sweep(output: Path, folder: Path) -> None:
    """Remove from `folder` what killed attempts at `output` have left."""
    for stage in folder.glob(f"{_prefix(output)}*.partial"):
        with suppress(OSError), (stage / "lock").open("r+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(stage)


def _prefix(output: Path) -> str:
    return f".{digest(os.fspath(output))}."
