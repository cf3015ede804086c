"""CuPy's functions. Each counts as one launch, unless CuPy's own code plainly makes more."""

import math

import numpy as np

from cupy._arrays import _view, compute, ndarray, require_device, ufunc
from cupy._card import CARD, launch, on_device

UFUNCS = {
    name: ufunc(getattr(np, name))
    for name in (
        *("add", "subtract", "multiply", "true_divide", "floor_divide", "remainder", "power", "negative"),
        *("abs", "absolute", "sign", "square", "sqrt", "exp", "log", "log1p", "tanh", "hypot", "arctan2"),
        *("rint", "floor", "ceil", "minimum", "maximum", "isfinite", "isnan"),
        *("logical_and", "logical_or", "logical_not"),
    )
}


def empty(shape, dtype=float):
    return ndarray(shape, dtype)


def zeros(shape, dtype=float):
    """CuPy queues a memset, which is counted as a launch."""
    return full(shape, 0, dtype)


def ones(shape, dtype=float):
    return full(shape, 1, dtype)


def full(shape, fill_value, dtype):
    array = ndarray(shape, dtype)
    array.fill(fill_value)
    return array


def empty_like(prototype, dtype=None):
    return empty(require_device(prototype).shape, dtype or prototype.dtype)


def zeros_like(a, dtype=None):
    return zeros(require_device(a).shape, dtype or a.dtype)


def arange(start, stop=None, step=1, dtype=None):
    return compute(lambda: np.arange(*((0, start) if stop is None else (start, stop)), step, dtype))


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        raise TypeError("this array is on the device already")
    host = np.asarray(a, dtype, order)
    array = ndarray(host.shape, host.dtype)
    array._memory[...] = host  # the host's time: CuPy copies to a pinned buffer first
    CARD.counters.uploads += 1
    CARD.counters.bytes_uploaded += host.nbytes
    return array


def ascontiguousarray(a, dtype=None):
    if require_device(a).flags.c_contiguous and (dtype is None or a.dtype == dtype):
        return a
    return compute(np.ascontiguousarray, a, dtype=dtype)


def broadcast_to(array, shape):
    return _view(np.broadcast_to(require_device(array)._memory, shape))


def moveaxis(a, source, destination):
    return _view(np.moveaxis(require_device(a)._memory, source, destination))


def where(condition, x, y):
    return compute(np.where, require_device(condition), x, y)


def clip(a, a_min, a_max):
    return require_device(a).clip(a_min, a_max)


def take(a, indices, axis=None):
    return require_device(a).take(indices, axis)


def take_along_axis(a, indices, axis):
    return compute(np.take_along_axis, require_device(a), require_device(indices), axis=axis, launches=a.ndim)


def concatenate(tup, axis=0):
    """CuPy copies a few arrays one by one."""
    arrays = list(map(require_device, tup))
    return compute(lambda *parts: np.concatenate(parts, axis), *arrays, launches=len(arrays))


def stack(tup, axis=0):
    arrays = list(map(require_device, tup))
    return compute(lambda *parts: np.stack(parts, axis), *arrays, launches=len(arrays))


def pad(array, pad_width, mode="constant"):
    if mode not in ("constant", "edge", "reflect"):
        raise ValueError(f"mode {mode!r} is not emulated")
    return compute(np.pad, require_device(array), pad_width=pad_width, mode=mode, launches=1 + 2 * array.ndim)


def roll(a, shift, axis=None):
    return compute(np.roll, require_device(a), shift=shift, axis=axis, launches=2)


def cumsum(a, axis=None, dtype=None):
    return compute(np.cumsum, require_device(a), axis=axis, dtype=dtype, launches=3)


def _sort_launches(a):
    return 2 + math.ceil(math.log2(max(a.size, 2)) / 2)


def sort(a, axis=-1):
    return compute(np.sort, require_device(a), axis=axis, launches=_sort_launches(a))


def argsort(a, axis=-1):
    return compute(np.argsort, require_device(a), axis=axis, kind="stable", launches=_sort_launches(a))


def median(a, axis=None, *, keepdims=False):
    return compute(np.median, require_device(a), axis=axis, keepdims=keepdims, launches=_sort_launches(a) + 2)


def count_nonzero(a, axis=None):
    return compute(np.count_nonzero, require_device(a), axis=axis)


def flatnonzero(a):
    """The size of the result has to reach the host."""
    count_nonzero(a).get()
    return compute(np.flatnonzero, a, launches=3)


def copyto(dst, src, *, where=None):
    with on_device():
        launch()
        source = src._memory if isinstance(src, ndarray) else np.asarray(src).item()
        chosen = True if where is None else require_device(where)._memory
        np.copyto(require_device(dst)._memory, source, where=chosen)
