"""Compiling and launching the CUDA translation of a portable kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from vinbatch.job.errors import DeviceError
from vinbatch.kernels.cuda.launch import CudaModule, with_headers
from vinbatch.kernels.portable.language import SAMPLE_TYPES, ArrayType
from vinbatch.kernels.portable.translate import (
    BLOCK_THREADS,
    GRID_THREADS,
    sample_position,
    spread,
    translate,
)

_SCALARS = {"bool": np.bool_, "int": np.int32, "float": np.float32}
_MAX_ELEMENTS = 2**31 - 1  # kernels index with 32 bits


def portable_source(kernel: Callable[..., None], sample: str) -> str:
    """Return the whole CUDA C text of a kernel, for pictures of one sample type."""
    return with_headers(f'#include "portable.cuh"\n\n{translate(kernel, sample).cuda}')


@functools.lru_cache(4096)
def _sizes(shape: tuple[int, ...]) -> tuple[np.int32, ...]:
    """Return an array's shape as kernel arguments. Making NumPy scalars anew would slow every launch."""
    if math.prod(shape) > _MAX_ELEMENTS:
        raise DeviceError(f"an array of {shape} is too large for the GPU")
    return tuple(map(np.int32, shape))


@functools.lru_cache(4096)
def _scalar(kind: Any, value: float) -> Any:
    """Return a number as the NumPy scalar that a kernel takes."""
    return kind(value)


class _Variant:
    """A kernel for one sample type."""

    def __init__(self, kernel: Callable[..., None], sample: str) -> None:
        self._translation = translate(kernel, sample)
        self._module = CudaModule(self._translation.name, portable_source(kernel, sample))
        self._types = [
            (name, np.dtype(kind.dtype), kind.ndim)
            if isinstance(kind, ArrayType)
            else (name, _SCALARS[kind], 0)
            for name, _, kind in self._translation.parameters
        ]

    def launch(self, arguments: list[Any]) -> None:
        """Check the arguments, which CUDA would not do, and queue the kernel."""
        translation, values = self._translation, []
        for (name, dtype, ndim), value in zip(self._types, arguments, strict=True):
            if not ndim:
                values.append(_scalar(dtype, value))
            elif type(value) is not cupy.ndarray or value.dtype != dtype or value.ndim != ndim:
                raise TypeError(f"{translation.name}: {name} must be a device array of {dtype}, {ndim}-D")
            elif not value.flags.c_contiguous:
                raise ValueError(f"{translation.name}: {name} is a strided array")
            else:
                values.append(value)
                values += _sizes(value.shape)
        count = translation.count(*arguments)
        if translation.uses_blocks:
            self._module.queue(translation.name, (count,), (BLOCK_THREADS,), tuple(values))
        else:
            self._module.queue(translation.name, (-(-count // GRID_THREADS),), (GRID_THREADS,), tuple(values))


def cuda_launcher(kernel: Callable[..., None]) -> Callable[..., None]:
    """Return a function that queues a portable kernel on the GPU. It is compiled at its first call."""
    position, variants = sample_position(kernel), {}

    def launch(*arguments: Any) -> None:
        flat = spread(arguments)
        sample = SAMPLE_TYPES[0] if position is None else flat[position].dtype
        if sample not in variants:
            variants[sample] = _Variant(kernel, str(sample))
        variants[sample].launch(flat)

    return launch
