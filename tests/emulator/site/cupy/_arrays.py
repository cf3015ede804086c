"""Device arrays. They have no arithmetic, and reach NumPy only through `get`."""

import numpy as np

from cupy._card import CARD, allocate, check, wait


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, shape, dtype=float):
        self._memory = allocate(shape, dtype)

    shape = property(lambda self: self._memory.shape)
    dtype = property(lambda self: self._memory.dtype)
    size = property(lambda self: self._memory.size)
    ndim = property(lambda self: self._memory.ndim)
    nbytes = property(lambda self: self._memory.nbytes)
    itemsize = property(lambda self: self._memory.itemsize)
    flags = property(lambda self: self._memory.flags)

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __eq__(self, other):
        raise TypeError("device arrays are compared in kernels")

    def __len__(self):
        return len(self._memory)

    def __getitem__(self, index):
        return _view(self._memory[_basic(index)])

    def __setitem__(self, index, value):
        if not isinstance(value, ndarray) and not np.isscalar(value):
            raise TypeError(f"Unsupported type {type(value)}")
        check()
        CARD.counters.launches += 1
        self._memory[_basic(index)] = value._memory if isinstance(value, ndarray) else value

    def __bool__(self):
        return bool(self.item())

    def __int__(self):
        return int(self.item())

    def __float__(self):
        return float(self.item())

    def item(self):
        return self.get().item()

    def get(self, *, out=None):
        wait()
        CARD.counters.downloads += 1
        CARD.counters.bytes_downloaded += self.nbytes
        if out is None:
            return self._memory.copy()
        if (out.shape, out.dtype) != (self.shape, self.dtype):
            raise TypeError("`out` has another shape or type")
        out[...] = self._memory
        return out

    def reshape(self, *shape):
        return _view(self._memory.reshape(*shape))

    def ravel(self):
        return self.reshape(-1)

    def view(self, dtype):
        return _view(self._memory.view(dtype))

    def fill(self, value):
        self[...] = value

    def copy(self):
        twin = empty_like(self)
        twin[...] = self
        return twin


def empty(shape, dtype=float):
    return ndarray(shape, dtype)


def zeros(shape, dtype=float):
    array = ndarray(shape, dtype)
    array._memory.fill(0)
    return array


def full(shape, fill_value, dtype):
    array = ndarray(shape, dtype)
    array.fill(fill_value)
    return array


def empty_like(prototype, dtype=None):
    return empty(_on_device(prototype).shape, dtype or prototype.dtype)


def zeros_like(a, dtype=None):
    return zeros(_on_device(a).shape, dtype or a.dtype)


def asarray(a, dtype=None, order=None):
    if isinstance(a, ndarray):
        raise TypeError("this array is on the device already")
    host = np.asarray(a, dtype, order)
    array = ndarray(host.shape, host.dtype)
    array._memory[...] = host
    CARD.counters.uploads += 1
    CARD.counters.bytes_uploaded += host.nbytes
    return array


def _on_device(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array


def _view(memory):
    array = object.__new__(ndarray)
    array._memory = memory
    return array


def _basic(index):
    """Return an index that gives a view, even of one element."""
    parts = index if isinstance(index, tuple) else (index,)
    if not all(part is None or part is ... or isinstance(part, int | np.integer | slice) for part in parts):
        raise TypeError("device arrays take only integers and slices as indices")
    return parts if ... in parts else (*parts, ...)
