"""The backend that computes on a GPU."""

from collections.abc import Iterator
from contextlib import contextmanager

import cupy
import numpy as np
from numpy.typing import DTypeLike

from vinbatch.job.errors import DeviceError
from vinbatch.kernels.cuda.launch import CudaModule, families
from vinbatch.kernels.table import Backend, DeviceArray, Kernel

# What each process needs on the card beside its arrays: a CUDA context and its kernels.
_CONTEXT_BYTES = 512 * 2**20


@contextmanager
def _translate_errors() -> Iterator[None]:
    """Re-raise CuPy's out-of-memory and CUDA errors as DeviceError."""
    try:
        yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise DeviceError(f"the GPU ran out of memory: {error}") from error
    except (cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError) as error:
        raise DeviceError(f"the GPU failed: {error}") from error


def device_problem() -> str | None:
    """Return why CUDA offers this process no device, or None if it offers one."""
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        return f"CUDA finds no usable device ({error}); check it with nvidia-smi"
    return None if count else "CUDA finds no device"


class GpuBackend(Backend):
    """The first visible GPU. Uploads and launches are queued; only downloads wait for them."""

    def __init__(self, memory_share: float = 1.0) -> None:
        with _translate_errors():
            card = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
            share = int(card["totalGlobalMem"] * memory_share)
            cupy.get_default_memory_pool().set_limit(size=max(share - _CONTEXT_BYTES, share // 2))
        super().__init__("gpu", "cuda", card["name"].decode())

    def __getitem__(self, function: Kernel) -> Kernel:
        return _translate_errors()(super().__getitem__(function))

    def compile(self) -> None:
        """Compile all CUDA kernels now, so that a card that cannot run one fails before any work."""
        for family in families():
            CudaModule(family).compile()

    @_translate_errors()
    def upload(self, array: np.ndarray) -> DeviceArray:
        """Queue a copy of a host array to the GPU, and return the device array."""
        # CuPy copies the array to a pooled pinned buffer, and keeps that until the transfer is over.
        return cupy.asarray(array, order="C")

    @_translate_errors()
    def download(self, array: DeviceArray) -> np.ndarray:
        """Wait for queued kernels, and copy a device array to a new NumPy array."""
        if array.size == 0:
            return np.empty(array.shape, array.dtype)
        pinned = cupy.cuda.alloc_pinned_memory(array.nbytes)
        staging = np.frombuffer(pinned, array.dtype, array.size).reshape(array.shape)
        array.get(out=staging)
        return staging.copy()  # pinned memory is scarce: it goes straight back to the pool

    @_translate_errors()
    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        """Return a new array of zeros on the GPU."""
        return cupy.zeros(shape, dtype)

    @_translate_errors()
    def synchronize(self) -> None:
        """Wait until all queued kernels have finished."""
        cupy.cuda.runtime.deviceSynchronize()
