"""The patch sums of `motion.blocks` for the CPU, a row of eight pixels at a time.

Numba does not turn a loop this short into vector instructions, so they are written out here.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_SIDE = 8  # of a patch, and the lanes of a vector
_INT = ir.IntType(32)
_INTS, _SHORTS = ir.VectorType(_INT, _SIDE), ir.VectorType(ir.IntType(16), _SIDE)


def _splat(builder: Any, value: Any) -> Any:
    """Emit a vector of eight copies of an int32 value."""
    first = builder.insert_element(ir.Constant(_INTS, None), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))


def _lanes(value: int) -> Any:
    """Return a constant vector of eight equal int32 values."""
    return ir.Constant(_INTS, [value] * _SIDE)


def _row_loader(context: Any, builder: Any, kind: Any, value: Any, x: Any, y: Any) -> Callable[..., Any]:
    """Return a function that loads the eight pixels at an offset from x, y of an int16 image."""
    array = context.make_array(kind)(context, builder, value)
    width = builder.extract_value(array.shape, 1)
    corner = builder.add(builder.mul(builder.sext(y, width.type), width), builder.sext(x, width.type))

    def load(across: int, down: int) -> Any:
        offset = builder.add(builder.mul(width, width.type(down)), width.type(across))
        address = builder.gep(array.data, [builder.add(corner, offset)])
        return builder.sext(builder.load(builder.bitcast(address, _SHORTS.as_pointer()), align=2), _INTS)

    return load


def _sums(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the code of `error_sums`, or of `gradient_sums` if the result has room for it."""
    first, second, left, top, fine_x, fine_y = arguments
    add, subtract, multiply, count = builder.add, builder.sub, builder.mul, len(signature.return_type)
    own = _row_loader(context, builder, signature.args[0], first, left, top)
    corner = (builder.ashr(fine, _INT(5)) for fine in (fine_x, fine_y))
    other = _row_loader(context, builder, signature.args[1], second, *corner)
    right, down = (_splat(builder, builder.and_(fine, _INT(31))) for fine in (fine_x, fine_y))

    def interpolate(row: int) -> tuple[Any, Any]:
        here, beside = other(0, row), other(1, row)
        value = add(builder.shl(here, _lanes(5)), multiply(right, subtract(beside, here)))
        return value, builder.or_(here, beside)

    def unless_negative(value: Any, *signs: Any) -> Any:
        hidden = builder.ashr(builder.or_(*signs), _lanes(31))
        return builder.and_(value, builder.not_(hidden))

    totals, (high, high_sign) = [_lanes(0)] * count, interpolate(0)
    for row in range(_SIDE):
        (low, low_sign), pixels = interpolate(row + 1), own(0, row)
        signs = pixels, builder.or_(high_sign, low_sign)
        error = builder.shl(subtract(builder.shl(pixels, _lanes(5)), high), _lanes(5))
        error = add(subtract(error, multiply(down, subtract(low, high))), _lanes(32))
        error = unless_negative(builder.ashr(error, _lanes(6)), *signs)
        terms = [unless_negative(_lanes(1), *signs), error, multiply(error, error)]
        if count > len(terms):
            pairs = (own(1, row), own(-1, row)), (own(0, row + 1), own(0, row - 1))
            x, y = (unless_negative(unless_negative(subtract(*pair), *pair), *signs) for pair in pairs)
            terms += x, y, *(multiply(*pair) for pair in ((x, x), (x, y), (y, y), (x, error), (y, error)))
        totals, high, high_sign = list(map(add, totals, terms)), low, low_sign
    reduce = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_INT, [_INTS]), "llvm.vector.reduce.add.v8i32"
    )
    return context.make_tuple(
        builder, signature.return_type, [builder.call(reduce, [each]) for each in totals]
    )


@intrinsic
def error_sums(_: Any, first: Any, second: Any, left: Any, top: Any, fine_x: Any, fine_y: Any) -> Any:
    """Compare two 8 x 8 patches on their known pixels; return the count, sum and squares of the errors."""
    return types.UniTuple(types.int32, 3)(first, second, *[types.int32] * 4), _sums


@intrinsic
def gradient_sums(_: Any, first: Any, second: Any, left: Any, top: Any, fine_x: Any, fine_y: Any) -> Any:
    """Compare two 8 x 8 patches; return the error sums and those of a Lucas-Kanade step."""
    return types.UniTuple(types.int32, 10)(first, second, *[types.int32] * 4), _sums
