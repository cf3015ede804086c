"""Patch distances on strips of 16 pixels, for the patch kernels.

Numba does not vectorise loops as short as a patch's row, so the innermost step is written with
LLVM's portable vector types.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from vinbatch.kernels.reference.patches import Scene

LANES = 16  # pixels in a strip

# For loops that allocate nothing: counting references to their arrays would take most of the time.
compiled = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)  # type: ignore[call-overload]


@intrinsic
def _strip_distance(_: Any, planes: Any, start: Any, size: Any, wanted: Any, strip: Any) -> Any:
    """Return the weighted distance from `wanted[strip]` to the pixels from `start` in three planes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pixels, strips = (context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 3))
        shorts, words = (ir.VectorType(ir.IntType(bits), LANES) for bits in (16, 32))

        def load(array: Any, index: Any, kind: Any) -> Any:
            address = builder.bitcast(builder.gep(array.data, [index]), kind.as_pointer())
            return builder.load(address, typ=kind, align=1)

        def wanted_row(row: int) -> Any:
            first = builder.mul(values[4], values[4].type(4 * LANES))
            return load(strips, builder.add(first, first.type(row * LANES)), shorts)

        total, at = shorts(None), values[1]
        for channel in range(3):
            found = builder.zext(load(pixels, at, ir.VectorType(ir.IntType(8), LANES)), shorts)
            gap = builder.sub(found, wanted_row(channel))
            negative = builder.icmp_signed("<", gap, shorts(None))
            total = builder.add(total, builder.select(negative, builder.sub(shorts(None), gap), gap))
            at = builder.add(at, values[2])
        weighted = builder.mul(total, wanted_row(3))
        squares = builder.mul(builder.sext(total, words), builder.sext(weighted, words))
        reduction = ir.FunctionType(words.element, [words])
        add_up = cgutils.get_or_insert_function(
            builder.module, reduction, f"llvm.vector.reduce.add.v{LANES}i32"
        )
        return builder.call(add_up, [squares])

    return types.int32(planes, types.intp, types.intp, wanted, types.intp), build


def flat_planes(scene: Scene) -> np.ndarray:
    """Return a flat copy of the scene's planes, padded so that the last strip can be read whole."""
    return np.concatenate([scene.planes.ravel(), np.zeros(LANES, np.uint8)])


def new_patch(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Allocate scratch arrays for a target patch: each strip's three channels and weights, and its offset."""
    side = 2 * scene.radius + 1
    count = len(scene.weights) * side * -(-side // LANES)
    return np.zeros((count, 4, LANES), np.int16), np.zeros(count, np.int64)


@compiled
def load_patch(scene: Scene, planes: np.ndarray, target: int, strips: np.ndarray, offsets: np.ndarray) -> int:
    """Cut the target patch into strips, leave out those of no weight, and return how many remain."""
    state, radius, width, count = scene.state.flat, scene.radius, scene.state.shape[1], 0
    size = scene.state.size
    side = 2 * radius + 1
    for row in range(side):
        # Rows far apart come first: they tell a bad match soonest.
        down = 4 * row % side - radius
        for layer in range(len(scene.weights)):
            for left in range(-radius, radius + 1, LANES):
                first, any_weight = down * width + left, 0
                offsets[count] = 3 * layer * size + first
                for lane in range(LANES):
                    weight = (
                        scene.weights[layer, state[target + first + lane]] if left + lane <= radius else 0
                    )
                    strips[count, 3, lane] = weight
                    any_weight |= weight
                    for channel in range(3):
                        strips[count, channel, lane] = planes[target + offsets[count] + channel * size + lane]
                count += any_weight > 0
    return count


@compiled
def distance(
    planes: np.ndarray,
    size: int,
    source: int,
    strips: np.ndarray,
    offsets: np.ndarray,
    count: int,
    limit: int,
) -> int:
    """Return the loaded target patch's distance to a source patch; it may stop at any value above `limit`."""
    total = 0
    for strip in range(count):
        total += _strip_distance(planes, source + offsets[strip], size, strips, strip)  # type: ignore[call-arg]
        if total > limit:
            break
    return total
