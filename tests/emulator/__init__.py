"""A GPU emulated on the CPU: the real `.cu` files and launchers, over a strict stand-in for CuPy."""

import importlib
import os
import sys
from contextlib import contextmanager

from tests.emulator import build
from vinbatch.kernels.backends import gpu_problem, open_backend

SITE = build.HERE / "site"
_SWAPPED = ("cupy", "cupy_backends", "vinbatch.kernels.cuda")


@contextmanager
def emulated_gpu(**options):
    """Yield a `GpuBackend` on a fresh emulated card, and that card's `Device`."""
    outside = _take_modules()
    sys.path.insert(0, str(SITE))
    try:
        backend = importlib.import_module("vinbatch.kernels.cuda.device").GpuBackend(**options)
        yield backend, sys.modules["cupy._card"].CARD
    finally:
        sys.path.remove(str(SITE))
        _take_modules()
        sys.modules.update(outside)


@contextmanager
def any_gpu():
    """Yield the backend of a real GPU if this machine has one, and else of an emulated one."""
    if gpu_problem() is None:
        yield open_backend("gpu")
    else:
        with emulated_gpu() as (backend, _):
            yield backend


def gpu_environment(folder):
    """Return the variables under which a new process, and its children, find a driver and a GPU."""
    (folder / "libcuda.so.1").symlink_to(build.runtime_path())
    additions = {"PYTHONPATH": [SITE, build.HERE.parents[1]], "LD_LIBRARY_PATH": [folder]}
    return {
        name: os.pathsep.join(filter(None, [*map(str, paths), os.environ.get(name)]))
        for name, paths in additions.items()
    }


def _take_modules():
    names = [name for name in sys.modules if any(f"{name}.".startswith(f"{top}.") for top in _SWAPPED)]
    return {name: sys.modules.pop(name) for name in names}
