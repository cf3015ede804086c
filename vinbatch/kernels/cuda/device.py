"""The backend that computes on a GPU."""

from collections.abc import Iterator
from contextlib import contextmanager

import cupy
import numpy as np
from numpy.typing import DTypeLike

from vinbatch.job.errors import DeviceError
from vinbatch.kernels.cuda.launch import Module, families
from vinbatch.kernels.table import Backend, DeviceArray, Kernel

# What each process needs on the card beside its arrays: a CUDA context and its kernels.
_CONTEXT_BYTES = 512 * 2**20


@contextmanager
def _device_faults() -> Iterator[None]:
    try:
        yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise DeviceError(f"the GPU ran out of memory: {error}") from error
    except (cupy.cuda.runtime.CUDARuntimeError, cupy.cuda.driver.CUDADriverError) as error:
        raise DeviceError(f"the GPU failed: {error}") from error


def device_problem() -> str | None:
    """Say why CUDA offers this process no device, or return None if it offers one."""
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        return f"CUDA finds no usable device ({error}); check it with nvidia-smi"
    return None if count else "CUDA finds no device"


class GpuBackend(Backend):
    """The first visible GPU. Uploads and launches are queued; only downloads wait for them."""

    def __init__(self, memory_share: float = 1.0) -> None:
        with _device_faults():
            card = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
            share = int(card["totalGlobalMem"] * memory_share)
            cupy.get_default_memory_pool().set_limit(size=max(share - _CONTEXT_BYTES, share // 2))
        super().__init__("gpu", "cuda", card["name"].decode())

    def __getitem__(self, function: Kernel) -> Kernel:
        return _device_faults()(super().__getitem__(function))

    def compile(self) -> None:
        """Compile every family now, so that one which this card cannot run shows before any work."""
        for family in families():
            Module(family).compile()

    @_device_faults()
    def upload(self, array: np.ndarray) -> DeviceArray:
        # CuPy copies the array to a pooled pinned buffer, and keeps that until the transfer is over.
        return cupy.asarray(array, order="C")

    @_device_faults()
    def download(self, array: DeviceArray) -> np.ndarray:
        if array.size == 0:
            return np.empty(array.shape, array.dtype)
        pinned = cupy.cuda.alloc_pinned_memory(array.nbytes)
        staging = np.frombuffer(pinned, array.dtype, array.size).reshape(array.shape)
        array.get(out=staging)
        return staging.copy()  # pinned memory is scarce: it goes straight back to the pool

    @_device_faults()
    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        return cupy.zeros(shape, dtype)

    @_device_faults()
    def synchronize(self) -> None:
        cupy.cuda.runtime.deviceSynchronize()
