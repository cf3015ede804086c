"""Choosing the patches that fill a crop's hole, and pasting them into any image of that crop."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import outer_rim, split_holes
from vinbatch.job.geometry import Rect
from vinbatch.kernels.portable.language import Bool2, Float3, Int2, Int3, grid, portable
from vinbatch.kernels.reference.greedy import HINT, fill_greedily
from vinbatch.kernels.reference.patches import MISSING, SOURCE, TOTAL_WEIGHT, Scene
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import PixelLayout
from vinbatch.methods.patches import MIN_PATCH_RADIUS, largest_patch_radius, pixel_states, search_areas
from vinbatch.methods.scenes import write_lab_layer

_MAX_OVERLAP = 12  # patches over one pixel; earlier ones than these have next to no weight left


class Crop(NamedTuple):
    """A part of the picture with holes and their sources. The arrays are the backend's."""

    rect: Rect
    radius: int  # of the patches that fit, or 0 if none does
    hole: DeviceArray
    covered: DeviceArray  # the hole and its rim
    rim: DeviceArray  # the flat int32 indices of the rim's pixels
    state: DeviceArray  # as `Scene` has it
    cells: DeviceArray  # as `fill_greedily` takes them


class Patches(NamedTuple):
    """The patches of a greedy fill, in a crop that starts at `left`, `top` of the picture."""

    steps: Int3  # as `fill_greedily` returns them
    # (H, W, _MAX_OVERLAP) for each covered pixel, its patches in the order of pasting, ended by 0: the
    # round, and in six bits each the pixel's row and column in the matched patch
    lists: Int3
    covered: Bool2
    taper: Int2  # a patch's weight out of 256 where it overlaps earlier ones
    left: int
    top: int


@portable
def list_patches(patches: Patches, inner: int) -> None:
    """Write, for each pixel, the list of pasted patches that cover it, in the order in which they were
    pasted.

    Only the square of radius `inner` of each patch counts. A full list keeps the latest patches.
    """
    for y, x in grid(*patches.covered.shape):
        if not patches.covered[y, x]:
            continue
        radius, listed, count = len(patches.taper) // 2, patches.lists[y, x], 0
        for row in range(radius - inner, radius + inner + 1):
            for column in range(radius - inner, radius + inner + 1):
                number = patches.steps[0, y + 2 * radius - row, x + 2 * radius - column]
                key = number << 12 | row << 6 | column
                if number == 0 or (count == _MAX_OVERLAP and key < listed[0]):
                    continue
                if count == _MAX_OVERLAP:
                    count -= 1
                    for index in range(count):
                        listed[index] = listed[index + 1]
                place, count = count, count + 1
                while place and listed[place - 1] > key:
                    listed[place], place = listed[place - 1], place - 1
                listed[place] = key
        if count < _MAX_OVERLAP:
            listed[count] = 0


@portable
def paste_patches(
    patches: Patches, left: int, top: int, where: Bool2, values: Float3, result: Float3
) -> None:
    """Copy and blend the patches from `values` into the pixels `where` of `result`, a crop at
    `left`, `top`.
    """
    for y, x in grid(*where.shape):
        own_x, own_y = x + left - patches.left, y + top - patches.top
        height, width = patches.covered.shape
        if not (where[y, x] and 0 <= own_x < width and 0 <= own_y < height and patches.covered[own_y, own_x]):
            continue
        radius, is_first = len(patches.taper) // 2, True
        for index in range(_MAX_OVERLAP):
            key = patches.lists[own_y, own_x, index]
            if key == 0:
                break
            row, column = key >> 6 & 63, key & 63
            line, at = own_y + 2 * radius - row, own_x + 2 * radius - column
            source = patches.steps[1, line, at]
            from_x, from_y = x + source % (width + 2 * radius) - at, y + source // (width + 2 * radius) - line
            if 0 <= from_x < where.shape[1] and 0 <= from_y < where.shape[0]:
                share, is_first = 1.0 if is_first else patches.taper[row, column] / 256, False
                for channel in range(result.shape[2]):
                    result[y, x, channel] = (1 - share) * result[y, x, channel] + share * values[
                        from_y, from_x, channel
                    ]


@portable
def write_hints(earlier: Patches, left: int, top: int, side: int, width: int, cells: Int3) -> None:
    """Write the source offset of each `earlier` patch into the grid cell where it lies, as a first guess for
    the search.

    The grid has cells of `side` pixels, starts at `left`, `top`, and belongs to an image of this `width`.
    """
    for y, x in grid(*earlier.steps.shape[1:]):
        if earlier.steps[0, y, x]:
            radius, source, own_width = (
                len(earlier.taper) // 2,
                earlier.steps[1, y, x],
                earlier.steps.shape[2],
            )
            row, column = (y - radius + earlier.top - top) // side, (x - radius + earlier.left - left) // side
            if 0 <= row < cells.shape[0] and 0 <= column < cells.shape[1]:
                cells[row, column, HINT] = (source // own_width - y) * width + source % own_width - x


def replay(
    backend: Backend, patches: Patches, rect: Rect, values: DeviceArray, where: DeviceArray
) -> DeviceArray:
    """Return (H, W, C) `values` of the crop `rect` with the same patches copied into the bool mask
    `where`.
    """
    result = values.copy()
    backend[paste_patches](patches, rect.left, rect.top, where, values, result)
    return result


@dataclass(frozen=True)
class GreedySearch:
    """The settings of the greedy patch search."""

    patch_size: int
    patch_delta: int
    search: int
    shortlist: int
    guide_weight: float

    def plan(self, mask: np.ndarray, backend: Backend) -> tuple[DeviceArray, list[Crop]]:
        """Upload an (H, W) bool hole mask, and prepare a search area around each of its holes.

        Return the uploaded mask and the areas. Each has its rectangle, patch radius, hole, rim and the boxes
        in which source patches may be sought.
        """
        wanted = max(MIN_PATCH_RADIUS, self.patch_size // 2 + self.patch_delta)
        places, arrays = [], [mask]
        for rect in search_areas(mask, self.search, wanted):
            hole = mask[rect.slices]
            radius, rim = largest_patch_radius(~hole, wanted) or 0, outer_rim(hole)
            state = pixel_states(hole, ~hole, radius)
            cells = _search_boxes(state, radius, self.search) if radius else np.zeros(0, np.int32)
            places.append((rect, radius))
            arrays += hole, hole | rim, np.flatnonzero(rim).astype(np.int32), state, cells
        whole, *parts = backend.upload_all(arrays)
        return whole, [Crop(*place, *parts[5 * index : 5 * index + 5]) for index, place in enumerate(places)]

    def find_patches(
        self,
        crop: Crop,
        canvas: DeviceArray,
        guide: DeviceArray | None,
        hints: list[Patches],
        layout: PixelLayout,
        backend: Backend,
    ) -> Patches | None:
        """Choose the patches that fill the hole of a crop's canvas, or return None if there is no source.

        `guide` is a complete canvas that the patches should also match. The offsets of `hints` come first.
        """
        rect, radius = crop.rect, crop.radius
        if not radius:
            return None
        share = 0 if guide is None else round(self.guide_weight * TOTAL_WEIGHT)
        layers, rest = [canvas, guide][: 1 + bool(share)], TOTAL_WEIGHT - share
        weights = np.array([[0, 0, rest, rest, rest], [0, share, share, share, share]], np.int32)[
            : len(layers)
        ]
        planes = backend.empty((len(layers), 3, *crop.state.shape), np.uint8)
        for index, layer in enumerate(layers):
            write_lab_layer(backend, layer, layout, planes[index])
        cells, taper = crop.cells.copy(), backend.constant(_blend_weights(radius))
        for earlier in hints:
            backend[write_hints](
                earlier, rect.left - radius, rect.top - radius, len(taper), crop.state.shape[1], cells
            )
        inner, scene = (
            min(self.patch_size // 2, radius),
            Scene(planes, crop.state.copy(), backend.constant(weights), radius),
        )
        steps = backend[fill_greedily](scene, cells, taper, inner, self.shortlist)
        lists = backend.empty((rect.height, rect.width, _MAX_OVERLAP), np.int32)
        patches = Patches(steps, lists, crop.covered, taper, rect.left, rect.top)
        backend[list_patches](patches, inner)
        return patches


def _blend_weights(radius: int) -> np.ndarray:
    """Return Hofer's int32 blending weight, out of 256, for each pixel of a patch (equation 2.14)."""
    steps = np.arange(-radius, radius + 1)
    return np.rint(256 * np.exp(-np.hypot(steps[:, None], steps) / (2**0.5 * (radius + 0.5)))).astype(
        np.int32
    )


def _search_boxes(state: np.ndarray, radius: int, search: int) -> np.ndarray:
    """Return the table of the box in which each cell's patches search for sources, for `fill_greedily`.

    A box lies around its cell, inside the padded box of its hole, and is enlarged if it holds few
    sources.
    """
    side, (height, width) = 2 * radius + 1, state.shape
    rows, columns = np.mgrid[0:height:side, 0:width:side]
    own = np.stack([columns, rows, columns + side, rows + side], axis=2)
    limits, outward = own.copy(), np.array([-1, -1, 1, 1])
    active = np.zeros(rows.shape, bool)
    by_size = sorted(split_holes(state == MISSING), key=lambda piece: piece[0].width * piece[0].height)
    for box, _ in reversed(by_size):
        touched = np.s_[
            (box.top - 1) // side : box.bottom // side + 1, (box.left - 1) // side : box.right // side + 1
        ]
        limits[touched], active[touched] = box.padded(search), True
    counts = cv2.integral((state == SOURCE).view(np.uint8))
    near, limits = own[active] + outward * search, limits[active]
    while True:
        boxes = np.where(outward < 0, np.maximum(near, limits), np.minimum(near, limits))
        left, top, right, bottom = (boxes := boxes.clip(radius, [width - radius, height - radius] * 2)).T
        found = counts[bottom, right] - counts[top, right] - counts[bottom, left] + counts[top, left]
        scarce = found < min(search**2, counts[-1, -1])
        if not scarce.any():
            break
        near[scarce] += outward * side
        limits[scarce] += outward * side
    cells = np.zeros((*active.shape, 5), np.int32)
    cells[active, :HINT] = boxes
    return cells
