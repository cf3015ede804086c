"""The kernel table, and the backends that implement it.

A kernel is a function in `reference/FAMILY.py` marked `@kernel`. `cpu/FAMILY.py` and
`cuda/FAMILY.py` each hold a function of the same name and signature. A kernel marked `@portable` is
written once, beside the code that uses it; see `kernels.portable`.
"""

import importlib
import math
import pkgutil
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from vinbatch.kernels import reference
from vinbatch.kernels.image.opencv import ImageOperations
from vinbatch.kernels.portable.language import PORTABLE_KERNELS
from vinbatch.media.picture import Picture

# An array where the backend computes. It goes to kernels, to `backend.image` and to `backend.xp`, and
# never mixes with NumPy arrays.
DeviceArray: TypeAlias = Any

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_TABLE: list[Callable[..., Any]] = []


def kernel(function: Kernel) -> Kernel:
    """Decorator that registers a reference function in the kernel table."""
    _TABLE.append(function)
    return function


def all_kernels() -> list[Callable[..., Any]]:
    """Return the reference version of every kernel."""
    for module in pkgutil.iter_modules(reference.__path__):
        importlib.import_module(f"{reference.__name__}.{module.name}")
    return sorted(_TABLE, key=lambda function: (function.__module__, function.__name__))


class Backend:
    """Where arrays live and kernels run. This class serves those that compute in host memory.

    `xp` is the namespace of the backend's arrays, NumPy or CuPy, and `image` has its image operations.
    """

    xp: Any = np
    # Bytes that a method may use to keep uploaded pictures. Here they are the decoder's own, and cost none.
    picture_budget: float = math.inf
    # Pixels above which a job of several stages is faster as one launch a stage than in one block of threads.
    block_pixels: float = math.inf

    def __init__(self, name: str, package: str, device: str = "cpu") -> None:
        self.name = name
        self.device = device
        self.image = ImageOperations()
        self._package = package
        self._kernels: dict[Callable[..., Any], Any] = {}
        self._constants: dict[tuple[Any, ...], DeviceArray] = {}

    def __getitem__(self, function: Kernel) -> Kernel:
        """Return this backend's version of a reference kernel or a portable kernel."""
        if function not in self._kernels:
            self._kernels[function] = self._load(function)
        version: Kernel = self._kernels[function]
        return version

    def _load(self, function: Callable[..., Any]) -> Any:
        """Import or translate this backend's version of a kernel."""
        if function in PORTABLE_KERNELS:
            return self._load_portable(function)
        family = function.__module__.rpartition(".")[2]
        module = importlib.import_module(f"vinbatch.kernels.{self._package}.{family}")
        return getattr(module, function.__name__)

    def _load_portable(self, function: Callable[..., None]) -> Callable[..., None]:
        """Return a function that runs a portable kernel's Numba translation."""
        from vinbatch.kernels.cpu.portable import numba_launcher

        return numba_launcher(function)

    def upload(self, array: np.ndarray) -> DeviceArray:
        """Copy a host array to the backend's memory, C-contiguous. On the CPU it may share memory instead."""
        return np.require(array, requirements=["C", "W"])

    def upload_all(self, arrays: Sequence[np.ndarray]) -> list[DeviceArray]:
        """Copy several host arrays to the backend's memory, C-contiguous, in one transfer."""
        return [self.upload(array) for array in arrays]

    def constant(self, array: np.ndarray) -> DeviceArray:
        """Return a small read-only table in the backend's memory. Equal tables are uploaded only once."""
        key = array.dtype, array.shape, array.tobytes()
        if key not in self._constants:
            self._constants[key] = self.upload(array.copy())
        return self._constants[key]

    def upload_picture(self, picture: Picture) -> Picture:
        """Return a picture whose planes, of uint8, uint16 or float32, are in the backend's memory.

        They must not be written to. Read them through `image`, `xp` or kernels, not `Picture`'s methods.
        """
        if picture.layout.is_float and picture.planes[0].dtype != np.float32:
            return Picture(picture.layout, tuple(plane.astype(np.float32) for plane in picture.planes))
        return picture

    def download(self, array: DeviceArray) -> np.ndarray:
        """Wait for queued kernels and return a backend array as a NumPy array.

        On the CPU it shares memory.
        """
        return np.asarray(array)

    def download_all(self, arrays: Sequence[DeviceArray]) -> list[np.ndarray]:
        """Wait for queued kernels and return several backend arrays as NumPy arrays, in one transfer."""
        return [self.download(array) for array in arrays]

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        """Return a new array of zeros in the backend's memory."""
        return self.xp.zeros(shape, dtype)

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        """Return a new array in the backend's memory, without setting its elements."""
        return self.xp.empty(shape, dtype)

    def synchronize(self) -> None:
        """Wait until all queued kernels have finished."""

    def device_errors(self) -> AbstractContextManager[None]:
        """Return a context in which a failure of the device, in any use of `xp`, raises DeviceError."""
        return nullcontext()


REFERENCE = Backend("reference", "reference")
CPU = Backend("cpu", "cpu")
