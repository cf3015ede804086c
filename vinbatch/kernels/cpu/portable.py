"""Compiling and calling the Numba translation of a portable kernel."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit, types

from vinbatch.kernels.portable import language
from vinbatch.kernels.portable.language import SAMPLE_TYPES, ArrayType
from vinbatch.kernels.portable.translate import sample_position, spread, translate

# Kernels allocate nothing, so Numba need not count references to their arrays.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SCALARS = {"bool": types.boolean, "int": types.int32, "float": types.float32}
_HELPERS: dict[tuple[str, str], Any] = {}  # by name and sample type, so that each is compiled once


def _helper(function: Any) -> Any:
    """Compile a function with Numba, to be inlined into the kernels that call it."""
    options: dict[str, Any] = {**_OPTIONS, "forceinline": True, "no_cpython_wrapper": True}
    return njit(**options)(function)


_BUILT_INS = {
    **{"int32": np.int32, "float32": np.float32, "uintp": np.uintp, "floor": np.floor},
    **{function.__name__: function for function in (math.sqrt, math.exp, math.log, math.pow)},
    **{
        function.__name__: _helper(function)
        for function in (language.hash32, language.atomic_add, language.atomic_min, language.atomic_max)
    },
}


def _compile(kernel: Any, sample: str) -> Any:
    """Compile a kernel, or load it from Numba's cache on disk."""
    translation = translate(kernel, sample)

    def shared_helper(function: Any) -> Any:
        key = function.__name__, sample
        if key not in _HELPERS:
            _HELPERS[key] = _helper(function)
        return _HELPERS[key]

    namespace = {**_BUILT_INS, "__name__": kernel.__module__, "helper": shared_helper}
    exec(compile(translation.python, kernel.__code__.co_filename, "exec"), namespace)
    function: Any = namespace[translation.name]
    # Numba notices a change only in the kernel's own file. The hash covers helpers and constants too.
    function.__qualname__ += "_" + hashlib.sha256(translation.python.encode()).hexdigest()[:12]
    signature: list[Any] = []
    for name, _, kind in translation.parameters:
        if isinstance(kind, ArrayType):
            element = types.boolean if kind.dtype == "bool" else getattr(types, kind.dtype)
            is_plane = name in translation.sample_parameters
            signature.append(types.Array(element, kind.ndim, "A" if is_plane else "C", readonly=is_plane))
        else:
            signature.append(_SCALARS[kind])
    return njit(types.void(*signature), cache=True, **_OPTIONS)(function)


def numba_launcher(kernel: Callable[..., None]) -> Callable[..., None]:
    """Return a function that runs a portable kernel on this thread. It is compiled at its first call."""
    position, variants = sample_position(kernel), {}

    def run(*arguments: Any) -> None:
        flat = spread(arguments)
        sample = SAMPLE_TYPES[0] if position is None else flat[position].dtype
        if sample not in variants:
            variants[sample] = _compile(kernel, str(sample))
        variants[sample](*flat)

    return run
