"""Compiling a family's `.cu` file and launching its kernels."""

import re
from importlib import resources
from typing import Any

import cupy
import numpy as np

from vinbatch.job.errors import DeviceError

# A fused multiply-add rounds once where the CPU rounds twice, and the backends would drift apart.
OPTIONS = ("--std=c++17", "--fmad=false")

_FILES = resources.files("vinbatch.kernels.cuda")
_INCLUDE = re.compile(r'^#include "(\w+\.cuh)".*$', re.MULTILINE)
_SCALARS: dict[type, type] = {int: np.int32, float: np.float32, bool: np.bool_}
_THREADS = 256  # in a block, for kernels with one thread per element

Extent = int | tuple[int, ...]


def families() -> list[str]:
    """Return the names of the `.cu` files, without the suffix."""
    return sorted(file.name.removesuffix(".cu") for file in _FILES.iterdir() if file.name.endswith(".cu"))


def with_headers(code: str) -> str:
    """Return CUDA C text with its headers pasted in, so that CuPy's cache is keyed on them too."""
    seen: set[str] = set()

    def paste(include: re.Match[str]) -> str:
        if include[1] in seen:
            return ""
        seen.add(include[1])
        return _INCLUDE.sub(paste, (_FILES / include[1]).read_text(encoding="utf-8"))

    return _INCLUDE.sub(paste, code)


def source_of(family: str) -> str:
    """Return a `.cu` file's whole text."""
    return with_headers((_FILES / f"{family}.cu").read_text(encoding="utf-8"))


def blocks_for(size: Extent, block: Extent) -> tuple[int, ...]:
    """Return the grid of blocks that covers `size` threads. Both count x first."""
    return tuple(-(-total // step) for total, step in zip(_axes(size), _axes(block), strict=True))


class CudaModule:
    """The kernels of one `.cu` file, or of `code`. CuPy compiles them once and caches them on disk."""

    def __init__(self, family: str, code: str | None = None) -> None:
        self._family = family
        self._module = cupy.RawModule(code=code or source_of(family), options=OPTIONS)
        self._kernels: dict[str, Any] = {}

    def compile(self) -> None:
        """Compile the file for the current GPU if that is not done yet; raise DeviceError if it fails."""
        try:
            self._module.compile()
        except (cupy.cuda.compiler.CompileException, RuntimeError, ImportError, OSError) as error:
            cause = str(error).strip().partition("\n")[0]
            raise DeviceError(f"{self._family}.cu cannot be compiled for this GPU: {cause}") from error

    def launch(self, name: str, grid: Extent, block: Extent, *arguments: Any, shared_bytes: int = 0) -> None:
        """Queue the kernel `name` on a grid of blocks. Python's int, float and bool are passed as C's."""
        values = tuple(_argument(name, argument) for argument in arguments)
        self.queue(name, _axes(grid), _axes(block), values, shared_bytes)

    def queue(
        self,
        name: str,
        grid: tuple[int, ...],
        block: tuple[int, ...],
        values: tuple[Any, ...],
        shared: int = 0,
    ) -> None:
        """Like `launch`, for arguments that are contiguous arrays and NumPy scalars already."""
        if 0 in grid:
            return
        if name not in self._kernels:
            self.compile()
            self._kernels[name] = self._module.get_function(name)
        self._kernels[name](grid, block, values, shared_mem=shared)

    def launch_each(self, name: str, count: int, *arguments: Any) -> None:
        """Queue kernel `name` with one thread for each of `count` elements, rounded up to whole blocks."""
        self.launch(name, blocks_for(count, _THREADS), _THREADS, *arguments)


def _axes(extent: Extent) -> tuple[int, ...]:
    """Return a grid or block size as a tuple of ints."""
    return tuple(map(int, extent)) if isinstance(extent, tuple) else (int(extent),)


def _argument(kernel: str, value: Any) -> Any:
    """Convert a Python number to the C type that kernels take; raise ValueError for a strided array."""
    if isinstance(value, cupy.ndarray) and not value.flags.c_contiguous:
        raise ValueError(f"{kernel} was given a strided array, which CUDA would read as contiguous")
    convert = _SCALARS.get(type(value))
    return convert(value) if convert else value
