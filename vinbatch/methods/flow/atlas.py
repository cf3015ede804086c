"""A frame's holes, cut out with a ring of known pixels and packed side by side in one image.

There are three sizes. An atlas is (H, W) in the picture's own pixels. Motion and weights are worked out in
working pixels, (h, w), which are `scale` times larger. The host only deals in cells of 4 x 4 working pixels.
"""

from functools import cached_property
from math import sqrt
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect, dilate, image_rect, scale_rect
from vinbatch.job.geometry import Rect
from vinbatch.kernels.image.pictures import Planes, read_pixel, set_components
from vinbatch.kernels.portable.language import Bool2, Byte2, Float2, Float3, Int2, Int3, grid, portable
from vinbatch.kernels.table import Backend
from vinbatch.motion.blocks import CELL
from vinbatch.motion.completion import BAND, FIRST_ZONE

# What a pixel of an atlas shows: nothing of its own tile, known picture, the ring, or the hole.
OUTSIDE, KNOWN, RING, HOLE = range(4)

_RING = 3  # working pixels
_NARROW = 4  # working pixels; a narrow hole has no square of this radius
# In cells.
_THIN_BAND = 2  # in which flow is measured around a hole
_WIDE_BAND = 5  # the same around a wide hole; further out, other things decide what the dominant layer is
_USUAL_MOTION = 8  # from one frame to the next, at most
_WIDE_RADIUS = 3  # a hole is wide if a square of this radius fits in

_MAX_ZONES = 250  # that a map of bytes can number; further wide holes are treated as thin ones


class Tiles(NamedTuple):
    """Where the cells of an atlas lie in the picture."""

    origins: Int3  # (rows, columns, 2) for each cell of the atlas, its cell x, y in the picture, or -1
    # For each cell of the picture, its own place in the atlas as `row << 16 | column`, or -1. Tiles are
    # rectangles, so a cell may also show in the corner of another tile.
    places: Int2
    scale: int


class Atlas(NamedTuple):
    """The geometry of a frame's holes, as kernels take it."""

    tiles: Tiles
    state: Byte2  # (H, W) OUTSIDE, KNOWN, RING or HOLE
    # Only working pixels that touch the hole are traced. Each one of hole and ring moves as the nearest of
    # those does, which is given as `y << 16 | x`; the others have -1.
    owners: Int2
    distance: Float2  # (h, w) to that owner
    narrow: Bool2  # (rows, columns) cells where the hole is a mere line or speck


def occupied_cells(mask: np.ndarray, scale: int) -> np.ndarray:
    """Return a bool for each cell of an (H, W) bool mask: whether it contains a set pixel."""
    side, (height, width) = CELL * scale, mask.shape
    if height % side or width % side or not mask.flags.c_contiguous:
        mask = cv2.copyMakeBorder(
            mask.view(np.uint8), 0, -height % side, 0, -width % side, cv2.BORDER_CONSTANT
        )
    words = np.bitwise_or.reduce(mask.view(np.uint32).reshape(len(mask) // side, side, -1), axis=1)
    return np.asarray(np.bitwise_or.reduce([words[:, phase::scale] for phase in range(scale)]) != 0)


class TileLayout:
    """Packs the bounding boxes of the connected groups of a bool map of cells on shelves, a cell apart.

    `origins` and `places` are those of `Tiles`, on the host. `rects` and `spots` give each box in the
    picture and in the atlas, in cells.
    """

    def __init__(self, cells: np.ndarray) -> None:
        _, labels, stats, _ = cv2.connectedComponentsWithStats(cells.view(np.uint8))
        order = 1 + np.argsort(-stats[1:, 3], kind="stable")
        boxes = stats[order, :4].tolist()
        area = sum((width + 1) * (height + 1) for *_, width, height in boxes)
        limit = max(int(area**0.5), *(box[2] for box in boxes))
        self.rects, self.spots, left, top, bottom = [], [], 0, 0, 0
        for x, y, width, height in boxes:
            if left + width > limit:
                left, top = 0, bottom + 1
            self.rects.append(Rect(x, y, x + width, y + height))
            self.spots.append(Rect(left, top, left + width, top + height))
            left, bottom = left + width + 1, max(bottom, top + height)
        tile = np.full((bottom, max(spot.right for spot in self.spots)), -1, np.int32)
        for index, spot in enumerate(self.spots):
            tile[spot.slices] = index
        rows, columns = np.nonzero(tile >= 0)
        shown, shifts = tile[rows, columns], np.subtract(self.rects, self.spots)
        x, y = columns + shifts[shown, 0], rows + shifts[shown, 1]
        self.origins = np.full((*tile.shape, 2), -1, np.int32)
        self.origins[rows, columns, 0], self.origins[rows, columns, 1] = x, y
        own = labels[y, x] == order[shown]
        self.places = np.full(cells.shape, -1, np.int32)
        self.places[y[own], x[own]] = (rows << 16 | columns)[own]


def is_own_cell(tiles: Tiles, row: int, column: int) -> bool:
    """Return whether a cell of the atlas is the one place of a cell of the picture."""
    x, y = tiles.origins[row, column, 0], tiles.origins[row, column, 1]
    return x >= 0 and tiles.places[y, x] == row << 16 | column


def in_picture(tiles: Tiles, x: int, y: int) -> tuple[int, int]:
    """Convert a working pixel of a tile to a working pixel of the picture."""
    origin = tiles.origins[y >> 2, x >> 2]
    return origin[0] * CELL + (x & 3), origin[1] * CELL + (y & 3)


def in_atlas(tiles: Tiles, x: int, y: int) -> tuple[int, int]:
    """Convert a working pixel of the picture to its own place in the atlas, or to -1, -1 if it has none."""
    if not (0 <= x >> 2 < tiles.places.shape[1] and 0 <= y >> 2 < tiles.places.shape[0]):
        return -1, -1
    place = tiles.places[y >> 2, x >> 2]
    if place < 0:
        return -1, -1
    return (place & 0xFFFF) * CELL + (x & 3), (place >> 16) * CELL + (y & 3)


def is_traced(atlas: Atlas, x: int, y: int) -> bool:
    """Return whether a working pixel of the atlas touches the hole."""
    return atlas.owners[y, x] == y << 16 | x


@portable
def reduce_mask(mask: Bool2, tiles: Tiles, touched: Bool2, hidden: Byte2) -> None:
    """Set the picture's working pixels that are `touched` by the mask, and those `hidden`, a pixel
    further.
    """
    for row, column in grid(CELL * tiles.origins.shape[0], CELL * tiles.origins.shape[1]):
        if not is_own_cell(tiles, row >> 2, column >> 2):
            continue
        x, y = in_picture(tiles, column, row)
        found = False
        for line in range(y * tiles.scale, min((y + 1) * tiles.scale, mask.shape[0])):
            for at in range(x * tiles.scale, min((x + 1) * tiles.scale, mask.shape[1])):
                found = found or mask[line, at]
        if found:
            touched[y, x] = True
            for line in range(max(y - 1, 0), min(y + 2, hidden.shape[0])):
                for at in range(max(x - 1, 0), min(x + 2, hidden.shape[1])):
                    hidden[line, at] = 1


def _nearest_touched(touched: Bool2, x: int, y: int) -> tuple[int, int, int]:
    """Return the squared distance to the nearest touched pixel within the ring, and the step to it.

    `touched` is a bool image of the pixels that a hole covers. The result is (distance squared, x step, y
    step); with none in reach, the distance is one more than the ring's radius squared.
    """
    if touched[y, x]:
        return 0, 0, 0
    least, across, down = _RING * _RING + 1, 0, 0
    for row in range(max(y - _RING, 0), min(y + _RING + 1, touched.shape[0])):
        for column in range(max(x - _RING, 0), min(x + _RING + 1, touched.shape[1])):
            if touched[row, column] and (row - y) * (row - y) + (column - x) * (column - x) < least:
                least, across, down = (row - y) * (row - y) + (column - x) * (column - x), column - x, row - y
    return least, across, down


def _is_deep(touched: Bool2, x: int, y: int) -> bool:
    """Return whether a working pixel is the centre of a square of radius _NARROW inside the hole."""
    for row in range(max(y - _NARROW, 0), min(y + _NARROW + 1, touched.shape[0])):
        for column in range(max(x - _NARROW, 0), min(x + _NARROW + 1, touched.shape[1])):
            if not touched[row, column]:
                return False
    return True


@portable
def describe_atlas(mask: Bool2, touched: Bool2, atlas: Atlas) -> None:
    """Write an atlas's pixel states, owners and distances, and clear `narrow` around wide parts of
    the hole.
    """
    for row, column in grid(*atlas.owners.shape):
        scale, owner, kind = atlas.tiles.scale, -1, OUTSIDE
        x, y = in_picture(atlas.tiles, column, row)
        if is_own_cell(atlas.tiles, row >> 2, column >> 2) and y < touched.shape[0] and x < touched.shape[1]:
            squared, across, down = _nearest_touched(touched, x, y)
            kind = RING if squared <= _RING * _RING else KNOWN
            owner = (row + down) << 16 | (column + across) if kind == RING else -1
            atlas.distance[row, column] = sqrt(squared)
            if squared == 0 and (x + y) & 1 == 0 and _is_deep(touched, x, y):
                for line in range(max(row - 7, 0) >> 2, min(((row + 7) >> 2) + 1, atlas.narrow.shape[0])):
                    for at in range(
                        max(column - 7, 0) >> 2, min(((column + 7) >> 2) + 1, atlas.narrow.shape[1])
                    ):
                        atlas.narrow[line, at] = False
        atlas.owners[row, column] = owner
        for down in range(scale):
            for across in range(scale):
                line, at, state = y * scale + down, x * scale + across, OUTSIDE
                if kind != OUTSIDE and line < mask.shape[0] and at < mask.shape[1]:
                    state = HOLE if mask[line, at] else kind
                atlas.state[row * scale + down, column * scale + across] = state


@portable
def gather_known(planes: Planes, atlas: Atlas, known: Float3) -> None:
    """Write the (C, H, W) picture on the known pixels of an atlas, and zero elsewhere.

    The atlas is one image into which the areas around all holes are packed. `known` is written in place.
    """
    for row, column in grid(*atlas.owners.shape):
        scale = atlas.tiles.scale
        left, top = in_picture(atlas.tiles, column, row)
        for down in range(scale):
            for across in range(scale):
                x, y, one, two, three = column * scale + across, row * scale + down, 0.0, 0.0, 0.0
                if OUTSIDE < atlas.state[y, x] < HOLE:
                    one, two, three = read_pixel(planes, left * scale + across, top * scale + down)
                set_components(known, x, y, one, two, three)


class FrameHoles:
    """One (H, W) bool mask that is not empty, in the forms that the method needs. It costs one upload."""

    def __init__(self, mask: np.ndarray, scale: int, backend: Backend) -> None:
        self.host_mask, self.scale, self._backend = mask, scale, backend
        self.host_cells = occupied_cells(mask, scale)
        self.layout = TileLayout(dilate(self.host_cells, 1))
        cells, zones = _flow_cells(self.host_cells)
        self.has_zones = len(zones) > 0
        self.window = bounding_rect(cells > 0).padded(1) & image_rect(cells)  # where flow is needed, in cells
        arrays = mask, cells, zones, self.layout.origins, self.layout.places
        self.mask, self.cells, self.zones, origins, places = backend.upload_all(arrays)
        self.tiles = Tiles(origins, places, scale)
        shape = tuple(-(-side // scale) for side in mask.shape)
        self.touched, self.hidden = backend.zeros(shape, bool), backend.zeros(shape, np.uint8)
        backend[reduce_mask](self.mask, self.tiles, self.touched, self.hidden)

    @property
    def surroundings(self) -> Rect:
        """The pixels in which neighbouring frames are likely to be read."""
        return self.pixel_rect(self.window.padded(_USUAL_MOTION))

    def pixel_rect(self, cells: Rect) -> Rect:
        """Convert a rectangle of cells to pixels, inside the picture."""
        return scale_rect(cells, CELL * self.scale) & image_rect(self.host_mask)

    @cached_property
    def atlas(self) -> Atlas:
        """The image into which the areas around these holes are packed, with each pixel's state."""
        backend, cells = self._backend, self.layout.origins.shape[:2]
        working, pixels = (tuple(side * CELL * factor for side in cells) for factor in (1, self.scale))
        atlas = Atlas(
            self.tiles,
            backend.empty(pixels, np.uint8),
            backend.empty(working, np.int32),
            backend.empty(working, np.float32),
            backend.xp.ones(cells, bool),
        )
        backend[describe_atlas](self.mask, self.touched, atlas)
        return atlas


def _flow_cells(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Classify the cells of a bool hole map for flow completion, and return the map and (N, 4) boxes.

    A cell near any hole is BAND. The area around each wide hole is a zone with its own number and box.
    """
    found, cores = dilate(cells, _THIN_BAND) * np.uint8(BAND), ~dilate(~cells, _WIDE_RADIUS)
    if not cores.any():
        return found, np.zeros((0, 4), np.int32)
    count, holes = cv2.connectedComponents(cells.view(np.uint8))
    is_wide = np.zeros(count, bool)
    is_wide[np.asarray(holes, np.int32)[cores]] = True
    _, labels, stats, _ = cv2.connectedComponentsWithStats(
        dilate(is_wide.take(np.asarray(holes, np.int32)), _WIDE_BAND).view(np.uint8)
    )
    np.copyto(found, labels + FIRST_ZONE - 1, "unsafe", (labels > 0) & (labels <= _MAX_ZONES))
    boxes = stats[1 : _MAX_ZONES + 1, :4].astype(np.int32)
    boxes[:, 2:] += boxes[:, :2]
    return found, boxes
