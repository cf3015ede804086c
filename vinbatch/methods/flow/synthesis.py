"""Synthesising the parts of a frame's holes that no frame shows, all of them in one run of the patch fill."""

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate
from vinbatch.kernels.image.pictures import Planes, read_pixel
from vinbatch.kernels.portable.language import Bool2, Byte2, Float3, grid, portable
from vinbatch.kernels.table import DeviceArray
from vinbatch.methods.base import Clip
from vinbatch.methods.flow.atlas import (
    HOLE,
    Atlas,
    FrameHoles,
    TileLayout,
    Tiles,
    in_atlas,
    in_picture,
    is_own_cell,
)
from vinbatch.methods.spatial import fill_on_backend
from vinbatch.motion.blocks import CELL

_SOURCE_MARGIN = 8, 24  # cells searched around a gap: as far as it is thick, within these bounds
_PATCH_RADIUS = 4  # working pixels


@portable
def gather_surroundings(
    planes: Planes,
    atlas: Atlas,
    image: Float3,
    missing: Byte2,
    least: int,
    crops: Tiles,
    canvas: Float3,
    gaps: Bool2,
    usable: Bool2,
) -> None:
    """Write the crops around the gaps as one (H, W, C) canvas: the picture, with `image` in its hole."""
    for y, x in grid(*gaps.shape):
        scale, one, two, three = crops.scale, 0.0, 0.0, 0.0
        column, row = in_picture(crops, x // scale, y // scale)
        at, line = column * scale + x % scale, row * scale + y % scale
        shown = is_own_cell(crops, y // scale >> 2, x // scale >> 2)
        shown, is_gap = shown and line < planes.first.shape[0] and at < planes.first.shape[1], False
        if shown:
            column, row = in_atlas(atlas.tiles, column, row)
            across, down = column * scale + x % scale, row * scale + y % scale
            if column >= 0 and atlas.state[down, across] == HOLE:
                is_gap, last = missing[row, column] >= least, len(image) - 1
                one, two, three = (
                    image[0, down, across],
                    image[min(1, last), down, across],
                    image[last, down, across],
                )
            else:
                one, two, three = read_pixel(planes, at, line)
        gaps[y, x], usable[y, x], canvas[y, x, 0] = is_gap, shown and not is_gap, one
        if len(image) == 3:
            canvas[y, x, 1], canvas[y, x, 2] = two, three


@portable
def scatter_gaps(canvas: Float3, gaps: Bool2, crops: Tiles, tiles: Tiles, image: Float3) -> None:
    """Copy the filled gaps from the canvas of crops to the (C, H, W) image on the holes' atlas."""
    for y, x in grid(*gaps.shape):
        if gaps[y, x]:
            scale = crops.scale
            column, row = in_picture(crops, x // scale, y // scale)
            column, row = in_atlas(tiles, column, row)
            for channel in range(len(image)):
                image[channel, row * scale + y % scale, column * scale + x % scale] = canvas[y, x, channel]


def synthesise(
    clip: Clip,
    planes: Planes,
    holes: FrameHoles,
    image: DeviceArray,
    missing: DeviceArray,
    least: int,
    cells: np.ndarray,
) -> None:
    """Fill the working pixels of an atlas whose `missing` is at least `least`, in its (C, H, W) `image`.

    `planes` is the whole picture, and `cells` the host's bool map of the atlas's cells that have such pixels.
    """
    backend, scale = clip.backend, holes.scale
    in_frame, (x, y) = np.zeros(holes.host_cells.shape, bool), holes.layout.origins[cells].T
    in_frame[y, x] = True
    thickness = 2 * float(cv2.distanceTransform(in_frame.view(np.uint8), cv2.DIST_C, 3).max())
    layout = TileLayout(dilate(in_frame, int(np.clip(thickness, *_SOURCE_MARGIN))))
    origins, places = backend.upload_all([layout.origins, layout.places])
    crops, shape = Tiles(origins, places, scale), tuple(side * CELL * scale for side in origins.shape[:2])
    canvas, gaps, usable = (
        backend.empty((*shape, len(image)), np.float32),
        backend.empty(shape, bool),
        backend.empty(shape, bool),
    )
    backend[gather_surroundings](planes, holes.atlas, image, missing, least, crops, canvas, gaps, usable)
    filled = fill_on_backend(
        canvas, gaps, usable, clip.layout, backend, patch_size=2 * _PATCH_RADIUS * scale + 1
    )
    backend[scatter_gaps](filled, gaps, crops, holes.tiles, image)
