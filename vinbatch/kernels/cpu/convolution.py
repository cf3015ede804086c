"""One layer of a convolutional network, in Numba.

The inner loop keeps 16 output channels of six pixels in vector registers. Numba does not find that by
itself, so the vector type and its operations are defined here. Each sum has one fixed order.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), _LANES)


class _VectorType(types.Type):
    """Numba's name for 16 float32 values in registers."""


_vector = _VectorType("float32x16")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of a flat array's element. The array and the index are the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    """Return 16 consecutive elements of a flat array as a vector."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), typ=_VECTOR, align=4)

    return _vector(array, types.intp), emit


@intrinsic
def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector to 16 consecutive elements of a flat array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, _VECTOR.as_pointer()), align=4)

    return types.void(array, types.intp, vector), emit


@intrinsic
def _multiply_add(_: Any, array: Any, index: Any, vector: Any, total: Any) -> Any:
    """Return `array[index] * vector + total`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = builder.load(_address(context, builder, signature, arguments), typ=ir.FloatType())
        first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
        repeated = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _LANES)(None))
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fmuladd.v{_LANES}f32")
        return builder.call(function, [repeated, *arguments[2:]])

    return _vector(array, types.intp, vector, total), emit


@njit(inline="always")
def _sum_row(
    rows: np.ndarray, starts: np.ndarray, step: int, taps: np.ndarray, bias: np.ndarray, sums: np.ndarray
) -> None:
    """Write one output row to `sums`, six pixels at a time.

    Pixel x reads a run of `rows` at `starts[n] + x * step` for each kernel row n. `taps` is (kernel rows, run
    length, K).
    """
    count, run, channels = taps.shape
    weights = taps.reshape(-1)
    for x in range(0, len(sums) // channels, 6):
        for channel in range(0, channels, _LANES):
            a = b = c = d = e = f = _load(bias, channel)
            for row in range(count):
                at, tap = starts[row] + x * step, row * run * channels + channel
                for n in range(run):
                    vector = _load(weights, tap + n * channels)
                    a = _multiply_add(rows, at + n, vector, a)
                    b = _multiply_add(rows, at + n + step, vector, b)
                    c = _multiply_add(rows, at + n + 2 * step, vector, c)
                    d = _multiply_add(rows, at + n + 3 * step, vector, d)
                    e = _multiply_add(rows, at + n + 4 * step, vector, e)
                    f = _multiply_add(rows, at + n + 5 * step, vector, f)
            for pixel, total in enumerate((a, b, c, d, e, f)):
                _store(sums, (x + pixel) * channels + channel, total)


@njit(cache=True, nogil=True, error_model="numpy")
def convolve(
    image: np.ndarray,
    weights: np.ndarray,
    bias: np.ndarray,
    coarse: np.ndarray,
    rectify: bool,
    result: np.ndarray,
) -> None:
    """Correlate an image with the weights, add the bias and the enlarged `coarse`, and maybe rectify."""
    size, inputs, (height, width, channels) = len(weights), image.shape[2], result.shape
    stride, border = (2, 0) if size == 2 else (1, size // 2)
    blocked = (width + 5) // 6 * 6
    # The last `size` image rows, each with zeros at both ends.
    rows = np.zeros((size, (stride * blocked + 2) * inputs), np.float32)
    starts, sums = np.empty(size, np.intp), np.empty(blocked * channels, np.float32)
    taps, lowest = weights.reshape(size, size * inputs, channels), np.float32(0 if rectify else -np.inf)
    for y in range(height):
        for row in range(size):
            source = y * stride + row - border
            slot = (source + size) % size
            starts[row] = slot * rows.shape[1]
            if source < 0 or source >= len(image):
                rows[slot] = 0
            elif y == 0 or row >= size - stride:
                line, copy = image[source].reshape(-1), rows[slot, border * inputs :]
                for n in range(len(line)):
                    copy[n] = line[n]
        _sum_row(rows.reshape(-1), starts, stride * inputs, taps, bias, sums)
        for x in range(width if coarse.size else 0):
            pixel, extra = sums[x * channels :], coarse[y // 2, x // 2]
            for channel in range(channels):
                pixel[channel] += extra[channel]
        line = result[y].reshape(-1)
        for n in range(len(line)):
            line[n] = max(sums[n], lowest)
