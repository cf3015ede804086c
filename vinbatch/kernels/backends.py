"""Choosing a backend, and checking that it computes correctly."""

import ctypes
import functools
import logging
import sys
from typing import Any, NamedTuple, get_args

import numpy as np

from vinbatch.job.errors import DeviceError, RefusedError, unknown
from vinbatch.job.options import BackendChoice
from vinbatch.kernels.reference.patchmatch import CHANNELS, VALUED, patch_match, vote
from vinbatch.kernels.table import CPU, REFERENCE, Backend

_DRIVER = "nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1"
_OLDEST_CARD = 6, 0  # compute capability; Pascal
_OLDEST_FOR_CUDA_13 = 7, 5  # Turing. The driver of an older card may still say 13.
_CAPABILITY_ATTRIBUTES = 75, 76  # the driver's numbers for its major and its minor part

_log = logging.getLogger(__name__)

_SELF_TEST_RADIUS = 2  # of the patches, in pixels


class Card(NamedTuple):
    """What the driver says of the first GPU."""

    capability: tuple[int, ...]  # major and minor
    driver: int  # the major version of the newest CUDA that it runs

    @property
    def extra(self) -> str:
        """The name of the pip extra that suits this card and driver."""
        return "cuda13" if self.driver >= 13 and self.capability >= _OLDEST_FOR_CUDA_13 else "cuda12"


def _ask_driver(driver: Any) -> Card | None:
    """Describe the first GPU through the loaded driver library, or return None if that gives no answer."""
    version, device, major, minor = (ctypes.c_int() for _ in range(4))
    try:
        failed = (
            driver.cuInit(0)
            or driver.cuDriverGetVersion(ctypes.pointer(version))
            or driver.cuDeviceGet(ctypes.pointer(device), 0)
            or driver.cuDeviceGetAttribute(ctypes.pointer(major), _CAPABILITY_ATTRIBUTES[0], device)
            or driver.cuDeviceGetAttribute(ctypes.pointer(minor), _CAPABILITY_ATTRIBUTES[1], device)
        )
    except AttributeError:
        return None
    return None if failed else Card((major.value, minor.value), version.value // 1000)


def gpu_problem() -> str | None:
    """Return why this process cannot use a GPU and what to install, or None if it can."""
    try:
        card = _ask_driver(ctypes.CDLL(_DRIVER))  # asked first, because importing CuPy takes a second
    except OSError:
        return f"no NVIDIA driver is installed ({_DRIVER} was not found)"
    if card and card.capability < _OLDEST_CARD:
        return "this GPU has compute capability {}.{}, and 6.0 or newer is needed".format(*card.capability)
    if card and card.driver < 12:
        return f"the NVIDIA driver runs CUDA {card.driver}, and 12 or newer is needed; update the driver"
    install = f"install vinbatch[{card.extra}]" if card else "install vinbatch[cuda12]"
    try:
        from vinbatch.kernels.cuda.device import cuda_version, device_problem
    except ImportError as error:
        return f"CuPy {'is not installed' if error.name == 'cupy' else 'cannot be loaded'}; {install}"
    if card and card.extra == "cuda12" and cuda_version() >= 13:
        return f"CUDA 13 does not suit this GPU or its driver; remove cupy-cuda13x and {install}"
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
