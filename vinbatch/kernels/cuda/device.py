"""The backend that computes on a GPU."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import wraps
from itertools import accumulate
from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike

from vinbatch.job.errors import DeviceError
from vinbatch.kernels.cuda.launch import CudaModule, families
from vinbatch.kernels.cuda.portable import cuda_launcher
from vinbatch.kernels.image.device import DeviceImageOperations
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import Picture

# What each process needs on the card beside its arrays: a CUDA context and its kernels.
_CONTEXT_BYTES = 512 * 2**20
_PICTURE_SHARE = 0.25  # of a process's memory on the card, for the uploaded pictures of one field or frame
_ALIGNMENT = 256  # bytes, between arrays that share one transfer


_CUDA_ERRORS = (
    cupy.cuda.memory.OutOfMemoryError,
    cupy.cuda.runtime.CUDARuntimeError,
    cupy.cuda.driver.CUDADriverError,
)


def _device_error(error: Exception) -> DeviceError:
    """Return the DeviceError that stands for one of CuPy's errors."""
    what = "ran out of memory" if isinstance(error, cupy.cuda.memory.OutOfMemoryError) else "failed"
    return DeviceError(f"the GPU {what}: {error}")


@contextmanager
def _translate_errors() -> Iterator[None]:
    """Re-raise CuPy's out-of-memory and CUDA errors as DeviceError."""
    try:
        yield
    except _CUDA_ERRORS as error:
        raise _device_error(error) from error


def cuda_version() -> int:
    """Return the major version of the CUDA that the installed CuPy was built for."""
    return int(cupy.cuda.driver.get_build_version()) // 1000


def device_problem() -> str | None:
    """Return why CUDA offers this process no device, or None if it offers one."""
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        return f"CUDA finds no usable device ({error}); check it with nvidia-smi"
    return None if count else "CUDA finds no device"


class GpuBackend(Backend):
    """The first visible GPU. Uploads and launches are queued; only downloads wait for them."""

    xp = cupy
    block_pixels = 2**17  # one block should then need about 2 ms, which is less than the host needs a frame

    def __init__(self, memory_share: float = 1.0) -> None:
        with _translate_errors():
            card = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
            share = int(card["totalGlobalMem"] * memory_share)
            limit = max(share - _CONTEXT_BYTES, share // 2)
            cupy.get_default_memory_pool().set_limit(size=limit)
        super().__init__("gpu", "cuda", card["name"].decode())
        self.image = DeviceImageOperations(self)
        self._in_transit: deque[tuple[Any, np.ndarray]] = deque()
        self.picture_budget = _PICTURE_SHARE * limit

    def _load(self, function: Callable[..., Any]) -> Any:
        """Return the CUDA launcher of a kernel, with CUDA's errors turned into DeviceError."""
        launcher = super()._load(function)

        @wraps(launcher)
        def launch(*arguments: Any) -> Any:
            try:
                return launcher(*arguments)
            except _CUDA_ERRORS as error:
                raise _device_error(error) from error

        return launch

    def _load_portable(self, function: Callable[..., None]) -> Callable[..., None]:
        """Return a function that launches a portable kernel's CUDA translation."""
        return cuda_launcher(function)

    def compile(self) -> None:
        """Compile the `.cu` files now, so that a card that cannot run them fails before any work."""
        for family in families():
            CudaModule(family).compile()

    @_translate_errors()
    def upload(self, array: np.ndarray) -> DeviceArray:
        """Queue a copy of a host array to the GPU, and return the device array."""
        # CuPy copies the array to a pooled pinned buffer, and keeps that until the transfer is over.
        return cupy.asarray(array, order="C")

    @_translate_errors()
    def upload_all(self, arrays: Sequence[np.ndarray]) -> list[DeviceArray]:
        """Gather host arrays in one pinned buffer, queue its transfer, and return views of the result."""
        starts, size = _offsets(arrays)
        staging = _pinned_bytes(size)
        for array, part in zip(arrays, _views(staging, arrays, starts), strict=True):
            part[...] = array
        packed = cupy.empty(size, np.uint8)
        stream = cupy.cuda.get_current_stream()
        packed.set(staging, stream)
        # A pinned buffer must not return to the pool while the GPU still reads it.
        while self._in_transit and self._in_transit[0][0].done:
            self._in_transit.popleft()
        self._in_transit.append((stream.record(), staging))
        return _views(packed, arrays, starts)

    def upload_picture(self, picture: Picture) -> Picture:
        """Queue one transfer of a picture's planes, without its alpha."""
        return Picture(picture.layout, tuple(self.upload_all(super().upload_picture(picture).planes)))

    @_translate_errors()
    def download(self, array: DeviceArray) -> np.ndarray:
        """Wait for queued kernels, and copy a device array to a new NumPy array."""
        if array.size == 0:
            return np.empty(array.shape, array.dtype)
        staging = _pinned_bytes(array.nbytes).view(array.dtype).reshape(array.shape)
        array.get(out=staging)
        return staging.copy()  # pinned memory is scarce: it goes straight back to the pool

    @_translate_errors()
    def download_all(self, arrays: Sequence[DeviceArray]) -> list[np.ndarray]:
        """Gather device arrays in one buffer, download it, and return views of the result."""
        if len(arrays) == 1:
            return [self.download(arrays[0])]
        starts, size = _offsets(arrays)
        packed = cupy.empty(size, np.uint8)
        for array, part in zip(arrays, _views(packed, arrays, starts), strict=True):
            part[...] = array
        return _views(self.download(packed), arrays, starts)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        """Return a new array of zeros on the GPU."""
        with _translate_errors():
            return cupy.zeros(shape, dtype)

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        """Return a new array on the GPU, without setting its elements."""
        try:  # not `_translate_errors`, which would cost more than the allocation
            return cupy.empty(shape, dtype)
        except _CUDA_ERRORS as error:
            raise _device_error(error) from error

    @_translate_errors()
    def synchronize(self) -> None:
        """Wait until all queued kernels have finished."""
        cupy.cuda.runtime.deviceSynchronize()

    def device_errors(self) -> AbstractContextManager[None]:
        """Return a context in which CuPy's out-of-memory and CUDA errors become DeviceError."""
        return _translate_errors()


def _pinned_bytes(size: int) -> np.ndarray:
    """Return a uint8 array in page-locked host memory, from CuPy's pool."""
    return np.frombuffer(cupy.cuda.alloc_pinned_memory(size), np.uint8, size)


def _offsets(arrays: Sequence[Any]) -> tuple[list[int], int]:
    """Return where each array starts in a buffer that holds them all, and that buffer's size in bytes."""
    *starts, size = accumulate((-(-array.nbytes // _ALIGNMENT) * _ALIGNMENT for array in arrays), initial=0)
    return starts, max(size, _ALIGNMENT)


def _views(buffer: Any, arrays: Sequence[Any], starts: list[int]) -> list[Any]:
    """Return the parts of a buffer of bytes that have the shapes and types of `arrays`."""
    return [
        buffer[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
        for array, start in zip(arrays, starts, strict=True)
    ]
