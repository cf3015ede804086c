"""Smooth interpolation and seamless blending (Pérez et al. 2003) of images in the backend's memory."""

import numpy as np

from vinbatch.imaging.multigrid import MIN_DATA_WEIGHT, System, new_system, solve
from vinbatch.kernels.portable.language import Bool2, Float3, grid, portable
from vinbatch.kernels.table import Backend, DeviceArray

_CYCLES = 3  # of the solver, which leave about a hundredth of the mismatch


@portable
def set_up_membrane(fill: Float3, image: Float3, hole: Bool2, known: Bool2, system: System) -> None:
    """Write Laplace's equation in the hole, for an offset that equals `image - fill` on known neighbours."""
    for y, x in grid(*hole.shape):
        weights, rhs = system.weights[0], system.rhs[0]
        weights[0, y, x], weights[1, y, x], weights[2, y, x] = hole[y, x] * MIN_DATA_WEIGHT / 100, 0, 0
        for channel in range(len(rhs)):
            rhs[channel, y, x] = system.values[0, channel, y, x] = 0
        for side in range(4 if hole[y, x] else 0):  # right, down, left, up
            axis, sign = side & 1, 1 - (side & 2)
            at, line = x + sign * (1 - axis), y + sign * axis
            if not (0 <= at < hole.shape[1] and 0 <= line < hole.shape[0]):
                continue
            if hole[line, at] and sign > 0:
                weights[1 + axis, y, x] = 1
            elif known[line, at] and not hole[line, at]:
                weights[0, y, x] += 1
                for channel in range(len(rhs)):
                    rhs[channel, y, x] += image[line, at, channel] - fill[line, at, channel]


@portable
def add_membrane(fill: Float3, hole: Bool2, offset: Float3, result: Float3) -> None:
    """Write `fill` plus the (C, H, W) offset into the hole of `result`."""
    for y, x in grid(*hole.shape):
        for channel in range(len(offset) if hole[y, x] else 0):
            result[y, x, channel] = fill[y, x, channel] + offset[channel, y, x]


def blend_seamlessly(
    backend: Backend, fill: DeviceArray, image: DeviceArray, hole: DeviceArray, known: DeviceArray
) -> DeviceArray:
    """Return `image` with `fill` in its hole, offset smoothly so that it meets the `known` pixels beside it.

    The images are (H, W, C) float32 and the masks (H, W) bool. `fill` must cover those known pixels too.
    """
    system, result = (
        new_system(backend, 1, image.shape[2], hole.shape),
        image.copy(),
    )
    backend[set_up_membrane](fill, image, hole, known, system)
    solve(backend, system, cycles=_CYCLES)
    backend[add_membrane](fill, hole, system.values[0], result)
    return result


def fill_smoothly(
    backend: Backend, image: DeviceArray, known: DeviceArray, level: float = 0.5
) -> DeviceArray:
    """Interpolate an (H, W, C) float32 image from its `known` pixels.

    If there are none, it is flat at `level`.
    """
    return blend_seamlessly(backend, backend.xp.full(image.shape, level, np.float32), image, ~known, known)
