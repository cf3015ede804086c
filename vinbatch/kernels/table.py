"""The kernel table, and the backends that implement it.

A kernel is a function in `reference/FAMILY.py` marked `@kernel`. `cpu/FAMILY.py` and
`cuda/FAMILY.py` each hold a function of the same name and signature.
"""

import importlib
import pkgutil
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from vinbatch.kernels import reference

# An array where the backend computes. Callers may read its shape and dtype, index its first axis
# and pass it to kernels; anything else needs `download`.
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
    """One implementation of the table. This class serves those that compute in host memory."""

    def __init__(self, name: str, package: str, device: str = "cpu") -> None:
        self.name = name
        self.device = device
        self._package = package

    def __getitem__(self, function: Kernel) -> Kernel:
        """Return this backend's version of a reference kernel."""
        family = function.__module__.rpartition(".")[2]
        module = importlib.import_module(f"vinbatch.kernels.{self._package}.{family}")
        version: Kernel = getattr(module, function.__name__)
        return version

    def upload(self, array: np.ndarray) -> DeviceArray:
        """Copy a host array to the backend's memory, C-contiguous. On the CPU it may share memory instead."""
        return np.require(array, requirements=["C", "W"])

    def download(self, array: DeviceArray) -> np.ndarray:
        """Wait for queued kernels and return a backend array as a NumPy array.

        On the CPU it shares memory.
        """
        return np.asarray(array)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        """Return a new array of zeros in the backend's memory."""
        return np.zeros(shape, dtype)

    def synchronize(self) -> None:
        """Wait until all queued kernels have finished."""


REFERENCE = Backend("reference", "reference")
CPU = Backend("cpu", "cpu")
