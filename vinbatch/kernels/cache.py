"""A place for compiled kernels on machines where neither the package nor the home folder can be written."""

import functools
import importlib
import os
import stat
import tempfile
from pathlib import Path
from typing import Any


def is_writable(folder: Path) -> bool:
    """Return whether a file can be made in `folder`, which is created if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def temporary_cache() -> Path:
    """Return a temporary folder that only this user can write to, the same for all of the user's workers.

    Code is loaded from it, so one that anybody else could have prepared is not used.
    """
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"vinbatch-kernels-{os.getuid()}")
        try:
            folder.mkdir(mode=0o700, exist_ok=True)
            found = folder.lstat()
        except OSError:
            found = None
        if (
            found
            and stat.S_ISDIR(found.st_mode)
            and found.st_uid == os.getuid()
            and not found.st_mode & 0o077
        ):
            return folder
    return Path(tempfile.mkdtemp(prefix="vinbatch-kernels-"))


def prepare_numba_cache() -> None:
    """Point Numba at a temporary cache if it has no other. Call this before defining a cached function."""
    from numba.misc.appdirs import AppDirs

    config: Any = importlib.import_module("numba.core.config")
    usual = [
        *([config.CACHE_DIR] if config.CACHE_DIR else []),
        Path(__file__).with_name("__pycache__"),
        AppDirs(appname="numba", appauthor=False).user_cache_dir,
    ]
    if not any(is_writable(Path(folder)) for folder in usual):
        # Numba reads its variables again whenever it compiles.
        config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = str(temporary_cache() / "numba")


def prepare_cupy_cache() -> None:
    """Point CuPy at a temporary cache if its own cannot be written. Call this before importing CuPy."""
    if not is_writable(Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))):  # noqa: PTH111
        os.environ["CUPY_CACHE_DIR"] = str(temporary_cache() / "cupy")
