"""Filling one image from itself, coarse to fine (Wexler et al. 2007, Newson et al. 2014).

On each pyramid level, a grid of patches over the hole alternates between searching for better sources and
voting on the hole's pixels. Only the matches pass to the next level, so the result is made of the image's
own samples. All of it runs on the backend.
"""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np

from vinbatch.imaging.seamless import blend_seamlessly, fill_smoothly
from vinbatch.kernels.portable.language import Bool2, Byte2, Float3, Int2, Int3, clamp, grid, hash32, portable
from vinbatch.kernels.reference.patches import (
    KNOWN,
    LARGEST_RADIUS,
    MISSING,
    SOURCE,
    Scene,
    improve_field,
    vote_field,
)
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import PixelLayout
from vinbatch.methods.patches import MIN_PATCH_RADIUS
from vinbatch.methods.scenes import SceneLevel, scene_pyramid

# The weight of a pixel in each state, for the colour layer and for the texture layer.
_WEIGHTS = np.array([[0, 6, 16, 16, 16], [0, 16, 16, 16, 16]], np.int32)
# A patch's vote is divided by this for each pixel that it lies deeper in the hole.
_DEPTH_DECAY = 1.3
_JUMP_RANGES = 8  # of PatchMatch's random search: 1, 1, 2, 4 and so on to 64 pixels
# Patches share this many sets of random jumps; a prime, so that no column of the grid repeats one.
_JUMP_SETS = 61
# The width of the cross-fade between patches in the result, as a share of their spacing.
_FADE = 0.45
_WARM_UP = 3  # rounds of search on the coarsest level before the first vote


class _PatchField(NamedTuple):
    """A grid of patches, `stride` pixels apart from the image's corner."""

    sources: Int2  # the flat index in the padded level of each one's source, or -1 if it misses the hole
    stride: int
    width: int  # of the padded level


def _shift(field: _PatchField, radius: int, row: int, column: int) -> tuple[int, int]:
    """Return the step x, y from a patch to its source."""
    source = field.sources[row, column]
    return (
        source % field.width - radius - column * field.stride,
        source // field.width - radius - row * field.stride,
    )


@portable
def find_sources_in_rows(state: Byte2, nearest: Int2) -> None:
    """Write the column of the nearest SOURCE in each pixel's row, or -1."""
    for y in grid(len(state)):
        width, last = state.shape[1], -1
        for x in range(width):
            last = x if state[y, x] == SOURCE else last
            nearest[y, x] = last
        for back in range(width):
            x = width - 1 - back
            last = x if state[y, x] == SOURCE else last
            if last > x and (nearest[y, x] < 0 or last - x < x - nearest[y, x]):
                nearest[y, x] = last


def _nearest_source(nearest: Int2, x: int, y: int) -> int:
    """Return the flat index of the SOURCE that is nearest to a pixel. There must be one."""
    least, found = 1 << 30, 0
    for turn in range(2 * len(nearest)):
        down = (turn + 1) >> 1
        if down * down >= least:
            break
        row = y + down if turn & 1 else y - down
        if 0 <= row < len(nearest) and nearest[row, x] >= 0:
            squared = down * down + (nearest[row, x] - x) * (nearest[row, x] - x)
            if squared < least:
                least, found = squared, row * nearest.shape[1] + nearest[row, x]
    return found


def _meets_hole(state: Byte2, x: int, y: int, radius: int) -> bool:
    """Return whether the patch centred at x, y holds a missing pixel."""
    for row in range(y - radius, y + radius + 1):
        for column in range(x - radius, x + radius + 1):
            if state[row, column] == MISSING:
                return True
    return False


@portable
def start_field(
    level: SceneLevel, nearest: Int2, radius: int, coarser: _PatchField, field: _PatchField, trust: Int2
) -> None:
    """Start each patch at the source nearest to what the `coarser` field implies, and write its vote's
    weight.
    """
    for row, column in grid(*field.sources.shape):
        x, y = radius + column * field.stride, radius + row * field.stride
        field.sources[row, column], trust[row, column] = -1, 1
        if not _meets_hole(level.state, x, y, radius):
            continue
        squared = 16 * radius * radius
        for line in range(max(y - 4 * radius, 0), min(y + 4 * radius + 1, len(level.state))):
            depth = min(level.depth[line, x], 4 * radius)
            squared = min(squared, depth * depth + (line - y) * (line - y))
        trust[row, column] = 1 + int(65535 * exp(-log(_DEPTH_DECAY) * sqrt(squared)))
        if coarser.stride:
            above = min((y - radius + coarser.stride) // (2 * coarser.stride), len(coarser.sources) - 1)
            beside = min((x - radius + coarser.stride) // (2 * coarser.stride), coarser.sources.shape[1] - 1)
            if coarser.sources[above, beside] >= 0:
                across, down = _shift(coarser, radius, above, beside)
                x, y = clamp(x + 2 * across, 0, field.width - 1), clamp(y + 2 * down, 0, len(level.state) - 1)
        field.sources[row, column] = _nearest_source(nearest, x, y)


@portable
def draw_jumps(width: int, jumps: Int3) -> None:
    """Write the flat offsets that PatchMatch tries in each round; the same on every call."""
    for turn, group, index in grid(*jumps.shape):
        reach, bits = 1 << max(index % _JUMP_RANGES - 1, 0), hash32(turn << 16 | group << 8 | index)
        jumps[turn, group, index] = (
            ((bits >> 15) % (2 * reach + 1) - reach) * width + (bits & 32767) % (2 * reach + 1) - reach
        )


@portable
def cross_fade_patches(canvas: Float3, hole: Bool2, radius: int, field: _PatchField, fill: Float3) -> None:
    """Write the hole and the pixels beside it, cross-faded from the sources of the four nearest patches."""
    for y, x in grid(*hole.shape):
        last_y, last_x, stride, total = hole.shape[0] - 1, hole.shape[1] - 1, field.stride, 0.0
        beside = (
            hole[max(y - 1, 0), x]
            or hole[min(y + 1, last_y), x]
            or hole[y, max(x - 1, 0)]
            or hole[y, min(x + 1, last_x)]
        )
        if not (beside or hole[y, x]):
            continue
        for channel in range(fill.shape[2]):
            fill[y, x, channel] = 0
        for row in range(y // stride, min(y // stride + 2, len(field.sources))):
            for column in range(x // stride, min(x // stride + 2, field.sources.shape[1])):
                if field.sources[row, column] >= 0:
                    across, down = _shift(field, radius, row, column)
                    squared = (y - row * stride) * (y - row * stride) + (x - column * stride) * (
                        x - column * stride
                    )
                    weight = exp(-squared / (2 * _FADE * _FADE * stride * stride))
                    total += weight
                    for channel in range(fill.shape[2]):
                        fill[y, x, channel] += weight * canvas[y + down, x + across, channel]
        for channel in range(fill.shape[2]):
            fill[y, x, channel] = fill[y, x, channel] / total if total > 0 else canvas[y, x, channel]


def fill_on_backend(
    canvas: DeviceArray,
    hole: DeviceArray,
    usable: DeviceArray,
    layout: PixelLayout,
    backend: Backend,
    *,
    patch_size: int,
) -> DeviceArray:
    """Return an (H, W, C) canvas with its bool `hole` filled by patches of the `usable` pixels.

    All arrays are the backend's, and no pixel may be in both masks.
    """
    for radius in range(
        max(min(patch_size // 2, LARGEST_RADIUS), MIN_PATCH_RADIUS), MIN_PATCH_RADIUS - 1, -1
    ):
        if levels := scene_pyramid(backend, canvas, hole, usable, layout, radius):
            break
    else:
        return backend.xp.where(hole[..., None], fill_smoothly(backend, canvas, usable), canvas)
    _interpolate_hole(backend, levels[-1])
    field = _match_level(backend, levels.pop(), radius, None, 6)
    while levels:
        field = _match_level(backend, levels.pop(), radius, field, 4 if levels else 2)
    fill = backend.empty(canvas.shape, np.float32)
    backend[cross_fade_patches](canvas, hole, radius, field, fill)
    return blend_seamlessly(backend, fill, canvas, hole, usable)


def fill_spatially(
    canvas: np.ndarray,
    hole: np.ndarray,
    layout: PixelLayout,
    backend: Backend,
    *,
    patch_size: int = 9,
    usable: np.ndarray | None = None,
) -> np.ndarray:
    """Return a copy of an (H, W, C) float32 canvas with its bool `hole` filled by patches from the rest.

    Pixels outside the (H, W) bool mask `usable` are neither copied nor matched. If no whole patch is
    usable the hole is filled smoothly, and if no pixel is, with mid grey.
    """
    usable = ~hole if usable is None else usable & ~hole
    image, unknown, known = backend.upload_all([canvas.astype(np.float32, copy=False), hole, usable])
    return backend.download(fill_on_backend(image, unknown, known, layout, backend, patch_size=patch_size))


def _interpolate_hole(backend: Backend, level: SceneLevel) -> None:
    """Give the missing pixels of the coarsest level a smooth first guess."""
    planes = level.planes.reshape(-1, *level.state.shape).transpose(1, 2, 0)
    smooth = fill_smoothly(
        backend, backend.xp.ascontiguousarray(planes, np.float32), level.state >= KNOWN, 128
    )
    planes[...] = (smooth + 0.5).clip(0, 255).astype(np.uint8)


def _match_level(
    backend: Backend, level: SceneLevel, radius: int, coarser: _PatchField | None, rounds: int
) -> _PatchField:
    """Find a source for each patch of a level by PatchMatch and voting, starting from `coarser` if given."""
    stride, warm_up, width = (
        (radius, 0, level.state.shape[1]) if coarser else (radius // 2, _WARM_UP, level.state.shape[1])
    )
    shape = tuple(-(-(side - 2 * radius) // stride) for side in level.state.shape)
    field, trust = _PatchField(backend.empty(shape, np.int32), stride, width), backend.empty(shape, np.int32)
    nearest = backend.empty(level.state.shape, np.int32)
    jumps = backend.empty((warm_up + rounds, _JUMP_SETS, _JUMP_RANGES * (1 if coarser else 3)), np.int32)
    backend[find_sources_in_rows](level.state, nearest)
    backend[start_field](level, nearest, radius, coarser or field._replace(stride=0), field, trust)
    backend[draw_jumps](width, jumps)
    scene = Scene(level.planes, level.state, backend.constant(_WEIGHTS), radius)
    sources, costs = field.sources, backend.zeros(shape, np.int64)
    for index in range(warm_up + rounds):
        if index >= warm_up:
            backend[vote_field](scene, sources, stride, costs, trust)
        sources, costs = backend[improve_field](scene, sources, stride, jumps[index])
    return field._replace(sources=sources)
