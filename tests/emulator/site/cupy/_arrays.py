"""Device arrays. NumPy does their arithmetic, but they never mix with NumPy's arrays."""

import numpy as np

from cupy._card import CARD, adopt, allocate, check, launch, on_device, wait


def unwrap(value):
    """Return the memory of a device array, or a scalar as it is. Like CuPy, refuse anything else."""
    if isinstance(value, ndarray):
        return value._memory
    if value is None or isinstance(value, bool | int | float | np.generic):
        return value
    raise TypeError(f"Unsupported type {type(value)}")


def compute(function, *operands, launches=1, **options):
    """Run a NumPy function as if on the device. Even a single number stays there, as a 0-d array."""
    with on_device(), np.errstate(all="ignore"):
        launch(launches)
        if CARD.replaying:
            return _view(adopt(np.empty(*CARD.answer(None))))
        result = np.array(function(*map(unwrap, operands), **options), order="C")
        CARD.answer(lambda: (result.shape, result.dtype))
        return _view(adopt(result))


class ufunc:
    def __init__(self, function):
        self._function = function
        self.name = function.__name__

    def __call__(self, *operands, out=None, dtype=None):
        if len(operands) != self._function.nin:
            raise TypeError(f"Wrong number of arguments for {self.name!r}")
        if out is None:
            return compute(self._function, *operands, dtype=dtype)
        with on_device(), np.errstate(all="ignore"):
            launch()
            self._function(*map(unwrap, operands), out=require_device(out)._memory, dtype=dtype)
        return out


def _operator(function):
    run = ufunc(function)
    return (
        lambda self, other: run(self, other),
        lambda self, other: run(other, self),
        lambda self, other: run(self, other, out=self),
    )


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, shape, dtype=float):
        self._take(allocate(shape, dtype))

    def _take(self, memory):
        # Plain attributes, which like CuPy's cost the host next to nothing.
        self._memory, self.shape, self.dtype, self.flags = memory, memory.shape, memory.dtype, memory.flags
        self.size, self.ndim, self.nbytes, self.itemsize = (
            memory.size,
            memory.ndim,
            memory.nbytes,
            memory.itemsize,
        )

    T = property(lambda self: self.transpose())

    __add__, __radd__, __iadd__ = _operator(np.add)
    __sub__, __rsub__, __isub__ = _operator(np.subtract)
    __mul__, __rmul__, __imul__ = _operator(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operator(np.true_divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operator(np.floor_divide)
    __mod__, __rmod__, __imod__ = _operator(np.remainder)
    __pow__, __rpow__, __ipow__ = _operator(np.power)
    __and__, __rand__, __iand__ = _operator(np.bitwise_and)
    __or__, __ror__, __ior__ = _operator(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _operator(np.bitwise_xor)
    __lshift__, __rlshift__, __ilshift__ = _operator(np.left_shift)
    __rshift__, __rrshift__, __irshift__ = _operator(np.right_shift)
    __lt__, __le__, __eq__, __ne__, __ge__, __gt__ = (
        _operator(test)[0]
        for test in (np.less, np.less_equal, np.equal, np.not_equal, np.greater_equal, np.greater)
    )

    def __neg__(self):
        return compute(np.negative, self)

    def __abs__(self):
        return compute(np.absolute, self)

    def __invert__(self):
        return compute(np.invert, self)

    def __matmul__(self, other):
        return compute(np.matmul, self, require_device(other))

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`.")

    def __len__(self):
        return len(self._memory)

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index):
        parts, is_basic = _index(index)
        return _view(self._memory[parts]) if is_basic else compute(lambda memory: memory[parts], self)

    def __setitem__(self, index, value):
        parts, _ = _index(index)
        with on_device():
            launch()
            if not CARD.replaying:
                self._memory[parts] = unwrap(value)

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
        with on_device():
            values = CARD.answer(self._memory.copy)
        if out is None:
            return values.copy()
        if (out.shape, out.dtype) != (self.shape, self.dtype):
            raise TypeError("`out` has another shape or type")
        with on_device():
            out[...] = values
        return out

    def set(self, arr, stream=None):
        check()
        if not isinstance(arr, np.ndarray) or (arr.shape, arr.dtype) != (self.shape, self.dtype):
            raise TypeError("only a NumPy array of the same shape and type can be set")
        if not self.flags.c_contiguous:
            raise RuntimeError("Cannot set to non-contiguous array")
        CARD.counters.uploads += 1
        CARD.counters.bytes_uploaded += arr.nbytes
        with on_device():
            if not CARD.replaying:
                self._memory[...] = arr

    def reshape(self, *shape):
        reshaped = self._memory.reshape(*shape)
        if self.size and not np.may_share_memory(reshaped, self._memory):
            return compute(lambda: reshaped)
        return _view(reshaped)

    def ravel(self):
        return (self if self.flags.c_contiguous else self.copy()).reshape(-1)

    def transpose(self, *axes):
        return _view(self._memory.transpose(*axes))

    def view(self, dtype):
        return _view(self._memory.view(dtype))

    def fill(self, value):
        self[...] = value

    def copy(self):
        return compute(np.asarray, self)

    def astype(self, dtype, *, copy=True):
        if not copy and self.dtype == dtype:
            return self
        # Like CuPy, keep the order of the axes in memory, so a transposed array stays strided.
        with on_device(), np.errstate(all="ignore"):
            launch()
            return _view(adopt(self._memory.astype(dtype)))

    def clip(self, min=None, max=None):
        return compute(np.clip, self, min, max)

    def take(self, indices, axis=None):
        return compute(np.take, self, require_device(indices), axis=axis)

    def repeat(self, repeats, axis=None):
        if not isinstance(repeats, int):
            raise TypeError("`repeats` must be an int")
        return compute(np.repeat, self, repeats, axis=axis)

    def sum(self, axis=None, dtype=None, *, keepdims=False):
        return compute(np.sum, self, axis=axis, dtype=dtype, keepdims=keepdims)

    def mean(self, axis=None, dtype=None, *, keepdims=False):
        return compute(np.mean, self, axis=axis, dtype=dtype, keepdims=keepdims)

    def max(self, axis=None, *, keepdims=False):
        return compute(np.max, self, axis=axis, keepdims=keepdims)

    def min(self, axis=None, *, keepdims=False):
        return compute(np.min, self, axis=axis, keepdims=keepdims)

    def any(self, axis=None, *, keepdims=False):
        return compute(np.any, self, axis=axis, keepdims=keepdims)

    def all(self, axis=None, *, keepdims=False):
        return compute(np.all, self, axis=axis, keepdims=keepdims)

    def argmax(self, axis=None):
        return compute(np.argmax, self, axis=axis)

    def argmin(self, axis=None):
        return compute(np.argmin, self, axis=axis)


def require_device(array):
    if not isinstance(array, ndarray):
        raise TypeError(f"Unsupported type {type(array)}")
    return array


def _view(memory):
    array = object.__new__(ndarray)
    array._take(memory)
    return array


def _index(index):
    """Return an index for NumPy, and whether it gives a view. One element is a 0-d view, as in CuPy.

    CuPy would upload a list or a NumPy array unseen, and wrap an index that is out of range. Both are
    refused here.
    """
    parts = index if isinstance(index, tuple) else (index,)
    arrays = [part for part in parts if isinstance(part, ndarray)]
    plain = (int, np.integer, slice, type(None), type(...), ndarray)
    if not all(isinstance(part, plain) for part in parts):
        raise TypeError("device arrays take only integers, slices and device arrays as indices")
    masks = [array for array in arrays if array.dtype == bool]
    if masks and len(arrays) > 1:
        raise IndexError("a boolean index cannot be combined with other arrays")
    if masks:  # the size of the result has to reach the host
        launch(2)
        _view(np.zeros((), np.int32)).get()
    parts = tuple(part._memory if isinstance(part, ndarray) else part for part in parts)
    return parts if any(part is ... for part in parts) else (*parts, ...), not arrays
