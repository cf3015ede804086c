"""The types and built-in functions of portable kernels.

A kernel's body is one loop over `grid` or `blocks`. Inside it may stand assignments, `if`, `while`, loops
over `range`, arithmetic, `min`, `max`, `abs`, `len`, `int`, `float`, `math`'s `sqrt`, `floor`, `exp`, `log`
and `pow`, the functions below, and calls of other annotated functions that keep to the same rules.

- `int` has 32 bits and `float` has 32 bits. A variable keeps the type of its first value.
- Arrays are C-contiguous. Indices are never negative. Fewer indices than axes give a view.
- A parameter or a result may be a tuple or a NamedTuple. A module's numbers and tuples are constants.

The definitions here say what each function means, and let a kernel run as plain Python in a debugger.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])
Number = TypeVar("Number", int, float)


class ArrayType(NamedTuple):
    """The NumPy name of an array's element type, and its number of axes."""

    dtype: str
    ndim: int


SAMPLE = "sample"  # stands for one of SAMPLE_TYPES, the same in all parameters of one call
SAMPLE_TYPES = "uint8", "uint16", "float32"

Bool2: TypeAlias = Annotated[Any, ArrayType("bool", 2)]
Bool3: TypeAlias = Annotated[Any, ArrayType("bool", 3)]
Byte2: TypeAlias = Annotated[Any, ArrayType("uint8", 2)]
Byte3: TypeAlias = Annotated[Any, ArrayType("uint8", 3)]
Byte4: TypeAlias = Annotated[Any, ArrayType("uint8", 4)]
Short2: TypeAlias = Annotated[Any, ArrayType("int16", 2)]
Int1: TypeAlias = Annotated[Any, ArrayType("int32", 1)]
Int2: TypeAlias = Annotated[Any, ArrayType("int32", 2)]
Int3: TypeAlias = Annotated[Any, ArrayType("int32", 3)]
Float1: TypeAlias = Annotated[Any, ArrayType("float32", 1)]
Float2: TypeAlias = Annotated[Any, ArrayType("float32", 2)]
Float3: TypeAlias = Annotated[Any, ArrayType("float32", 3)]
Float4: TypeAlias = Annotated[Any, ArrayType("float32", 4)]
Float5: TypeAlias = Annotated[Any, ArrayType("float32", 5)]
# A plane of a picture, which is only read. On the CPU it may be a strided view of a decoder's buffer.
Samples: TypeAlias = Annotated[Any, ArrayType(SAMPLE, 2)]

PORTABLE_KERNELS: list[Callable[..., None]] = []


def portable(function: Function) -> Function:
    """Decorator that marks a kernel. Run it as `backend[function](...)`."""
    PORTABLE_KERNELS.append(function)
    return function


def vectorised_in(module: str) -> Callable[[Function], Function]:
    """Decorator for a helper of which `module` has a faster Numba version, of the same name and results."""

    def mark(function: Function) -> Function:
        function.__dict__["numba_module"] = module
        return function

    return mark


def grid(*sizes: int) -> Iterable[Any]:
    """Visit every index of an array of this shape, in any order: one GPU thread for each."""
    return range(sizes[0]) if len(sizes) == 1 else itertools.product(*map(range, sizes))


def blocks(*sizes: int) -> Iterable[Any]:
    """Like `grid`, with a block of GPU threads for each index, so that the body can have several stages.

    All threads of the block run the body alike, and share out only its `threads` loops. Arrays may be
    written only inside those loops.
    """
    return grid(*sizes)


def threads(*sizes: int) -> Iterable[Any]:
    """Like `grid`, shared out among the threads of one block, which wait for each other before and after.

    A variable that is set inside the loop has no value after it.
    """
    return grid(*sizes)


def clamp(value: Number, low: Number, high: Number) -> Number:
    """Return `value`, limited to the range from `low` to `high`."""
    return min(max(value, low), high)


def hash32(value: int) -> int:
    """Return a well-mixed hash of an int, from 0 to 2**30 - 1."""
    bits = value & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    return (bits ^ (bits >> 16)) >> 2


# Only integers are updated atomically, because a sum of floats would depend on the order of the threads.
def atomic_add(array: Int1, index: int, value: int) -> int:
    """Add to an element that other threads may also update, and return its old value."""
    old = array[index]
    array[index] = old + value
    return old


def atomic_min(array: Int1, index: int, value: int) -> int:
    """Lower an element to `value` if that is less, and return its old value."""
    old = array[index]
    array[index] = min(old, value)
    return old


def atomic_max(array: Int1, index: int, value: int) -> int:
    """Raise an element to `value` if that is greater, and return its old value."""
    old = array[index]
    array[index] = max(old, value)
    return old
