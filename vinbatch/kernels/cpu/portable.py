"""Compiling and calling the Numba translation of a portable kernel."""

import functools
import hashlib
import marshal
import math
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from numba import njit, types
from numba.core.caching import FunctionCache

from vinbatch.job.files import atomic
from vinbatch.kernels.portable import language
from vinbatch.kernels.portable.language import SAMPLE_TYPES, ArrayType
from vinbatch.kernels.portable.translate import sample_position, spreader, translate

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


@functools.cache
def _package_stamp() -> str:
    """Return a hash of the time and size of every source file of the package."""
    statuses = map(Path.stat, sorted(Path(__file__).parents[2].rglob("*.py")))
    return hashlib.sha256(repr([(each.st_mtime_ns, each.st_size) for each in statuses]).encode()).hexdigest()


def _translated(kernel: Any, sample: str) -> tuple[CodeType, str, list[tuple[str, int, bool]]]:
    """Return a kernel's translation as Python code, a hash of its text, and the types of its parameters.

    Translating takes as long as loading the machine code, so this too is kept in Numba's cache, until a
    source file changes. A type is a name, a number of axes, and whether it is a plane of a picture.
    """
    file = Path(kernel.__code__.co_filename)
    stamp = _package_stamp(), file.stat().st_mtime_ns, sys.version
    stored = Path(FunctionCache(kernel).cache_path, f"{file.stem}.{kernel.__name__}.{sample}.translation")
    with suppress(OSError, EOFError, ValueError, TypeError):
        found_stamp, found = marshal.loads(stored.read_bytes())
        if found_stamp == stamp:
            return tuple(found)
    translation, kinds = translate(kernel, sample), []
    for name, _, kind in translation.parameters:
        dtype, ndim = kind if isinstance(kind, ArrayType) else (kind, 0)
        kinds.append((dtype, ndim, name in translation.sample_parameters))
    digest = hashlib.sha256(translation.python.encode()).hexdigest()[:12]
    result = compile(translation.python, str(file), "exec"), digest, kinds
    with suppress(OSError), atomic(stored, durable=False) as partial:
        partial.write_bytes(marshal.dumps((stamp, result)))
    return result


def _compile(kernel: Any, sample: str) -> Any:
    """Compile a kernel, or load it from Numba's cache on disk."""
    code, digest, kinds = _translated(kernel, sample)

    def shared_helper(function: Any) -> Any:
        key = function.__name__, sample
        if key not in _HELPERS:
            _HELPERS[key] = _helper(function)
        return _HELPERS[key]

    namespace = {**_BUILT_INS, "__name__": kernel.__module__, "helper": shared_helper}
    exec(code, namespace)
    function: Any = namespace[kernel.__name__.lstrip("_")]
    # Numba notices a change only in the kernel's own file. The hash covers helpers and constants too.
    function.__qualname__ += f"_{digest}"
    signature: list[Any] = []
    for dtype, ndim, is_plane in kinds:
        element = _SCALARS.get(dtype) or getattr(types, dtype)
        signature.append(types.Array(element, ndim, "A" if is_plane else "C", is_plane) if ndim else element)
    return njit(types.void(*signature), cache=True, **_OPTIONS)(function)


def numba_launcher(kernel: Callable[..., None]) -> Callable[..., None]:
    """Return a function that runs a portable kernel on this thread. It is compiled at its first call."""
    position, spread, variants = sample_position(kernel), spreader(kernel), {}

    def run(*arguments: Any) -> None:
        flat = spread(*arguments)
        sample = SAMPLE_TYPES[0] if position is None else flat[position].dtype
        if sample not in variants:
            variants[sample] = _compile(kernel, str(sample))
        variants[sample](*flat)

    return run
