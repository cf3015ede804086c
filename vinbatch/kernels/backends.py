"""Choosing a backend."""

import ctypes
import functools
import logging
import sys
from typing import get_args

from vinbatch.job.errors import DeviceError, RefusedError
from vinbatch.job.options import BackendChoice
from vinbatch.job.spelling import unknown
from vinbatch.kernels.table import CPU, Backend

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_INSTALL = "install vinbatch[cuda12] or vinbatch[cuda13], for the CUDA version that nvidia-smi shows"

_log = logging.getLogger(__name__)


def gpu_problem() -> str | None:
    """Say why this process can use no GPU and what to install, or return None if it can."""
    try:
        ctypes.CDLL(_DRIVER)  # asked first, because importing CuPy takes a second
    except OSError:
        return f"no NVIDIA driver is installed ({_DRIVER} was not found)"
    try:
        from vinbatch.kernels.cuda.device import device_problem
    except ImportError as error:
        return f"CuPy {'is not installed' if error.name == 'cupy' else 'cannot be loaded'}; {_INSTALL}"
    return device_problem()


def open_backend(choice: BackendChoice, *, memory_share: float = 1.0) -> Backend:
    """Return the backend for this process. `memory_share` limits its part of a GPU's memory.

    For "gpu", no usable GPU is a RefusedError, and one that fails its check a DeviceError.
    """
    if choice not in get_args(BackendChoice):
        raise RefusedError(unknown("backend", choice, get_args(BackendChoice)))
    if choice == "cpu":
        return CPU
    if problem := gpu_problem():
        if choice == "gpu":
            raise RefusedError(f"--backend gpu: {problem}. Use --backend cpu on this machine.")
        return CPU
    try:
        return _checked_gpu(memory_share)
    except DeviceError as error:
        if choice == "gpu":
            raise
        _log.warning("%s; using the CPU", error)
        return CPU


@functools.cache
def _checked_gpu(memory_share: float) -> Backend:
    from vinbatch.kernels.cuda.device import GpuBackend
    from vinbatch.kernels.trial import check

    backend = GpuBackend(memory_share)
    backend.compile()
    check(backend)
    return backend
