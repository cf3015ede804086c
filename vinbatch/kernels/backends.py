"""Choosing a backend, and checking that it computes correctly."""

import ctypes
import functools
import logging
import sys
from typing import get_args

import numpy as np

from vinbatch.job.errors import DeviceError, RefusedError, unknown
from vinbatch.job.options import BackendChoice
from vinbatch.kernels.reference.patchmatch import CHANNELS, VALUED, patch_match, vote
from vinbatch.kernels.table import CPU, REFERENCE, Backend

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_INSTALL = "install vinbatch[cuda12] or vinbatch[cuda13], for the CUDA version that nvidia-smi shows"

_log = logging.getLogger(__name__)

_SELF_TEST_RADIUS = 2  # of the patches, in pixels


def gpu_problem() -> str | None:
    """Return why this process cannot use a GPU and what to install, or None if it can."""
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
        return _open_gpu(memory_share)
    except DeviceError as error:
        if choice == "gpu":
            raise
        _log.warning("%s; using the CPU", error)
        return CPU


@functools.cache
def _open_gpu(memory_share: float) -> Backend:
    """Create the GPU backend, compile its kernels and run the self-test; once per process."""
    from vinbatch.kernels.backends import check_backend
    from vinbatch.kernels.cuda.device import GpuBackend

    backend = GpuBackend(memory_share)
    backend.compile()
    check_backend(backend)
    return backend


def run_self_test(backend: Backend, side: int) -> np.ndarray:
    """Run PatchMatch and voting on a square hole of `side` pixels in noise, and return the filled volume."""
    margin = 3 * _SELF_TEST_RADIUS + side // 2
    shape = (1, side + 2 * margin, side + 2 * margin)
    rng = np.random.default_rng(0)
    noise = rng.integers(0, 256, (*shape, CHANNELS), np.uint8)
    noise[..., -1] = VALUED

    def inset(by: int) -> np.ndarray:
        return np.pad(np.ones((1, shape[1] - 2 * by, shape[2] - 2 * by), bool), ((0, 0), (by, by), (by, by)))

    targets, usable = (
        inset(margin - _SELF_TEST_RADIUS),
        inset(_SELF_TEST_RADIUS) & ~inset(margin - _SELF_TEST_RADIUS),
    )
    start = np.where(targets, rng.choice(np.flatnonzero(usable), shape), -1).astype(np.int32)
    volume, match, cost = map(backend.upload, (noise, start, np.full_like(start, -1)))
    centres, holes = (
        backend.upload(np.flatnonzero(mask).astype(np.int32)) for mask in (targets, inset(margin))
    )
    backend[patch_match](
        volume, backend.upload(usable), centres, match, cost, _SELF_TEST_RADIUS, 0, 1, side, 2, 0
    )
    backend[vote](volume, holes, match, cost, _SELF_TEST_RADIUS, 0)
    return backend.download(volume)


def check_backend(backend: Backend) -> None:
    """Raise DeviceError unless the backend's self-test gives exactly the reference's result."""
    if not np.array_equal(run_self_test(backend, 16), run_self_test(REFERENCE, 16)):
        raise DeviceError(f"{backend.device} computes other results than the reference")
