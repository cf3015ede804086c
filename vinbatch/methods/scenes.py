"""Building the scenes of the patch kernels from canvases in the backend's memory, and pyramids of them."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from vinbatch.kernels.image.pictures import LAB_TABLE, Colours, colours_of, lab_at
from vinbatch.kernels.portable.language import (
    Bool2,
    Byte2,
    Byte3,
    Byte4,
    Float1,
    Float3,
    Int1,
    Short2,
    atomic_add,
    grid,
    portable,
)
from vinbatch.kernels.reference.patches import KNOWN, MISSING, SOURCE, VOID
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import PixelLayout

_TEXTURE_GAIN = 8.0  # scales the texture features to 8 bits
_TEXTURE_RADIUS = 2  # pixels over which they are averaged
_DEEP = 1.3  # a level gets a coarser one if its hole holds a square of this many patch radii


class SceneLevel(NamedTuple):
    """A colour layer and a texture layer, padded by the patch radius, as `Scene` has them."""

    planes: Byte4  # (2, 3, H, W)
    state: Byte2
    depth: Short2  # pixels along the row to the nearest one that is not MISSING


@portable
def write_lab(canvas: Float3, colours: Colours, table: Float1, layer: Byte3) -> None:
    """Write an (H, W, C) canvas as Lab into the middle of a (3, ...) layer that is larger, and zero around
    it.
    """
    for row, column in grid(*layer.shape[1:]):
        margin, light, a, b = (layer.shape[1] - len(canvas)) // 2, 0, 0, 0
        x, y = column - margin, row - margin
        if 0 <= x < canvas.shape[1] and 0 <= y < canvas.shape[0]:
            light, a, b = lab_at(canvas, x, y, colours, table)
        layer[0, row, column], layer[1, row, column], layer[2, row, column] = light, a, b


def write_lab_layer(backend: Backend, canvas: DeviceArray, layout: PixelLayout, layer: DeviceArray) -> None:
    """Write an (H, W, C) float32 canvas as one padded (3, ...) uint8 layer of a scene."""
    backend[write_lab](canvas, colours_of(layout), backend.constant(LAB_TABLE), layer)


@portable
def write_states(hole: Bool2, usable: Bool2, state: Byte2) -> None:
    """Write VOID, MISSING or KNOWN for each pixel of a padded scene."""
    for row, column in grid(*state.shape):
        margin, kind = (len(state) - len(hole)) // 2, VOID
        x, y = column - margin, row - margin
        if 0 <= x < hole.shape[1] and 0 <= y < hole.shape[0]:
            kind = MISSING if hole[y, x] else KNOWN if usable[y, x] else VOID
        state[row, column] = kind


@portable
def sum_slopes(level: SceneLevel, sums: Float3) -> None:
    """Write the sums of the lightness's absolute x and y slopes along a row, and how many are known."""
    for y, x in grid(*level.state.shape):
        light, state = level.planes[0, 0], level.state
        across = down = count = 0
        for at in range(
            max(x - _TEXTURE_RADIUS, 1),
            min(x + _TEXTURE_RADIUS + 1, state.shape[1] - 1) if state[y, x] >= KNOWN else 0,
        ):
            if min(state[y, at - 1], state[y, at + 1], state[y - 1, at], state[y + 1, at]) >= KNOWN:
                across += abs(light[y, at + 1] - light[y, at - 1])
                down, count = down + abs(light[y + 1, at] - light[y - 1, at]), count + 1
        sums[y, x, 0], sums[y, x, 1], sums[y, x, 2] = across, down, count


@portable
def write_texture(sums: Float3, level: SceneLevel) -> None:
    """Write the layer of local gradient strength, which makes patches match in roughness too."""
    for y, x in grid(*level.state.shape):
        across = down = count = 0.0
        for line in range(y - _TEXTURE_RADIUS, y + _TEXTURE_RADIUS + 1 if level.state[y, x] >= KNOWN else -9):
            across, down, count = across + sums[line, x, 0], down + sums[line, x, 1], count + sums[line, x, 2]
        texture, count = level.planes[1], max(count, 1.0)
        texture[0, y, x] = int(_TEXTURE_GAIN * sqrt(across / count) + 0.5)
        texture[1, y, x], texture[2, y, x] = int(_TEXTURE_GAIN * sqrt(down / count) + 0.5), 0


@portable
def halve_level(fine: SceneLevel, radius: int, coarse: SceneLevel) -> None:
    """Average a level over 2 x 2 pixels. The result is missing if any of them is, and known if all are."""
    for y, x in grid(*coarse.state.shape):
        last_y, last_x = len(fine.state) - radius - 1, fine.state.shape[1] - radius - 1
        top, left, kind = 2 * y - radius, 2 * x - radius, VOID
        bottom, right = min(top + 1, last_y), min(left + 1, last_x)
        if radius <= top <= last_y and radius <= left <= last_x:
            a, b, c, d = (
                fine.state[top, left],
                fine.state[top, right],
                fine.state[bottom, left],
                fine.state[bottom, right],
            )
            kind = (
                MISSING
                if a == MISSING or b == MISSING or c == MISSING or d == MISSING
                else min(a, b, c, d, KNOWN)
            )
        coarse.state[y, x] = kind
        for index in range(6):
            plane, total = fine.planes[index // 3, index % 3], 0
            if kind == KNOWN:
                total = plane[top, left] + plane[top, right] + plane[bottom, left] + plane[bottom, right]
            coarse.planes[index // 3, index % 3, y, x] = (total + 2) >> 2


@portable
def scan_rows(level: SceneLevel, radius: int, fits: Bool2) -> None:
    """Write each missing pixel's distance along its row to the nearest other pixel, into `level.depth`.

    `fits` is set where the `radius` pixels to each side are all known.
    """
    for y in grid(len(level.state)):
        state, depth, width = level.state[y], level.depth[y], level.state.shape[1]
        known = missing = 0
        for x in range(width):
            known, missing = known + 1 if state[x] >= KNOWN else 0, missing + 1 if state[x] == MISSING else 0
            depth[x], fits[y, x] = missing, False
            if known > 2 * radius:
                fits[y, x - radius] = True
        for back in range(1, width):
            depth[width - 1 - back] = min(depth[width - 1 - back], depth[width - back] + 1)


@portable
def scan_columns(level: SceneLevel, radius: int, fits: Bool2, totals: Int1) -> None:
    """Mark the centres of whole known patches as SOURCE.  Add their count, and that of deep pixels, to
    `totals`.

    A deep pixel lies far inside the hole, along both its row and its column. `fits` comes from `scan_rows`.
    """
    for x in grid(level.state.shape[1]):
        known = inner = sources = deep = 0
        reach = int(_DEEP * radius)
        for y in range(len(level.state)):
            known, inner = known + 1 if fits[y, x] else 0, inner + 1 if level.depth[y, x] > reach else 0
            deep += inner > 2 * reach
            if known > 2 * radius:
                level.state[y - radius, x], sources = SOURCE, sources + 1
        atomic_add(totals, 0, sources)
        atomic_add(totals, 1, deep)


def _new_level(backend: Backend, shape: tuple[int, ...], radius: int) -> SceneLevel:
    """Allocate a level for an image of (H, W) `shape`, padded by the patch radius."""
    padded = tuple(side + 2 * radius for side in shape)
    planes = backend.empty((2, 3, *padded), np.uint8)
    return SceneLevel(planes, backend.empty(padded, np.uint8), backend.empty(padded, np.int16))


def scene_pyramid(
    backend: Backend,
    canvas: DeviceArray,
    hole: DeviceArray,
    usable: DeviceArray,
    layout: PixelLayout,
    radius: int,
) -> list[SceneLevel]:
    """Return levels from fine to coarse, until a patch about spans the hole or too few sources are left.

    The list is empty if no whole patch is usable. The host waits once, for two counts of each level.
    """
    shapes = [hole.shape]
    while min(shapes[-1]) > 4 * radius:
        shapes.append(tuple((side + 1) // 2 for side in shapes[-1]))
    levels = [_new_level(backend, shape, radius) for shape in shapes]
    sums, totals = (
        backend.empty((*levels[0].state.shape, 3), np.float32),
        backend.zeros((len(levels), 2), np.int32),
    )
    write_lab_layer(backend, canvas, layout, levels[0].planes[0])
    backend[write_states](hole, usable, levels[0].state)
    backend[sum_slopes](levels[0], sums)
    backend[write_texture](sums, levels[0])
    for index, level in enumerate(levels):
        if index:
            backend[halve_level](levels[index - 1], radius, level)
        fits = backend.empty(level.state.shape, bool)
        backend[scan_rows](level, radius, fits)
        backend[scan_columns](level, radius, fits, totals[index])
    sources, deep = backend.download(totals).T
    count = int(sources[0] > 0)
    while 0 < count < len(levels) and deep[count - 1] and sources[count] >= (2 * radius + 1) ** 2:
        count += 1
    return levels[:count]
