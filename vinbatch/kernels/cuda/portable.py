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
    spreader,
    translate,
)

_DTYPES = {name: np.dtype(name) for name in ("bool", "uint8", "int16", "uint16", "int32", "float32")}
_SCALARS = {
    f"as_{name}": functools.lru_cache(4096)(scalar)
    for name, scalar in (("bool", np.bool_), ("int", np.int32), ("float", np.float32))
}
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


class _Variant:
    """A kernel for one sample type."""

    def __init__(self, kernel: Callable[..., None], sample: str) -> None:
        self._translation = translate(kernel, sample)
        self._module = CudaModule(self._translation.name, portable_source(kernel, sample))
        # A loop over the parameters would cost more than the launch, so one expression is made of them all.
        names, tests, values = [], ["True"], []
        for name, _, kind in self._translation.parameters:
            names.append(name)
            if isinstance(kind, ArrayType):
                tests.append(
                    f"type({name}) is ndarray and {name}.dtype == {kind.dtype} and {name}.ndim == {kind.ndim}"
                )
                tests.append(f"{name}.flags.c_contiguous")
                values.append(f"{name}, *sizes({name}.shape)")
            else:
                values.append(f"as_{kind}({name})")
        namespace = {"ndarray": cupy.ndarray, "sizes": _sizes, **_DTYPES, **_SCALARS}
        self._pack = eval(
            f"lambda {', '.join(names)}: {' and '.join(tests)} and ({', '.join(values)},)", namespace
        )

    def launch(self, arguments: tuple[Any, ...]) -> None:
        """Check the arguments, which CUDA would not do, and queue the kernel."""
        translation, values = self._translation, self._pack(*arguments)
        if not values:
            raise TypeError(self._complaint(arguments))
        count = translation.count(*arguments)
        if translation.uses_blocks:
            self._module.queue(translation.name, (count,), (BLOCK_THREADS,), values)
        else:
            self._module.queue(translation.name, (-(-count // GRID_THREADS),), (GRID_THREADS,), values)

    def _complaint(self, arguments: tuple[Any, ...]) -> str:
        """Return a message that names the first argument that is not the declared kind of array."""
        for (name, _, kind), value in zip(self._translation.parameters, arguments, strict=True):
            is_array = type(value) is cupy.ndarray and value.flags.c_contiguous
            if isinstance(kind, ArrayType) and not (is_array and (value.dtype.name, value.ndim) == kind):
                wanted = f"a device array of {kind.dtype}, contiguous and {kind.ndim}-D"
                return f"{self._translation.name}: {name} must be {wanted}"
        return f"{self._translation.name} was given a wrong array"


def cuda_launcher(kernel: Callable[..., None]) -> Callable[..., None]:
    """Return a function that queues a portable kernel on the GPU. It is compiled at its first call."""
    position, spread, variants = sample_position(kernel), spreader(kernel), {}

    def launch(*arguments: Any) -> None:
        flat = spread(*arguments)
        sample = SAMPLE_TYPES[0] if position is None else flat[position].dtype
        if sample not in variants:
            variants[sample] = _Variant(kernel, str(sample))
        variants[sample].launch(flat)

    return launch
