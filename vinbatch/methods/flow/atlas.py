"""A frame's holes, cut out with a ring of known pixels and packed side by side in one image."""

from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import (
    bounding_rect,
    dilate,
    downscale_rect,
    image_rect,
    scale_rect,
    split_holes,
    uncrop_rect,
)
from vinbatch.imaging.resize import max_pool_exact, repeat_pixels
from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip, Fill
from vinbatch.methods.spatial import fill_spatially

# In working pixels.
_RING = 3
_NARROW = 4  # a narrow hole has no square of this radius
_SLIVER = 1  # a sliver has no square of this radius

_SOURCE_MARGIN = 32, 96  # working pixels searched round a gap: as far as it is deep, within these bounds
_PATCH_RADIUS = 4


class AtlasTile(NamedTuple):
    """A rectangle of the picture, and where it lies on the sheet."""

    rect: Rect
    place: Rect
    shared: bool  # it also shows hole pixels that belong to another tile


class ScatteredPixels(NamedTuple):
    """Values for scattered pixels of a picture."""

    points: np.ndarray  # (N, 2) int x, y
    values: np.ndarray  # (C, N)

    def paste(self, canvas: np.ndarray, rect: Rect) -> np.ndarray:
        """Write those inside `rect` into its (H, W, C) canvas, and return the canvas."""
        x, y = self.points[:, 0] - rect.left, self.points[:, 1] - rect.top
        inside = np.flatnonzero((x >= 0) & (x < rect.width) & (y >= 0) & (y < rect.height))
        canvas[y[inside], x[inside]] = self.values.take(inside, axis=1).T
        return canvas


class HoleAtlas:
    """The layout of the holes of one mask. Images on it are (H, W) or (C, H, W).

    Only one point is followed for each working pixel of the hole. Every pixel of the `domain`, which
    is hole and ring, moves as the nearest of those `points` does.
    """

    def __init__(self, mask: np.ndarray, scale: int) -> None:
        self.scale = scale
        found = sorted(split_holes(mask, gap=(_RING + 1) * scale), key=lambda piece: -piece[0].height)
        rects = [
            scale_rect(downscale_rect(box, scale).padded(_RING), scale) & image_rect(mask) for box, _ in found
        ]
        places, self.shape = _pack(rects, 2 * scale)
        self.hole, known = np.zeros((2, *self.shape), bool)
        self._tile_of = np.zeros(self.shape, np.int32)
        self._offsets = np.subtract(rects, places)[:, :2]
        self.tiles = []
        for index, ((box, own), rect, place) in enumerate(zip(found, rects, places, strict=True)):
            self.hole[place.slices][box.within(rect).slices] = own
            known[place.slices] = ~mask[rect.slices]
            self._tile_of[place.slices] = index
            shared = np.count_nonzero(mask[rect.slices]) > np.count_nonzero(own)
            self.tiles.append(AtlasTile(rect, place, bool(shared)))
        self.squares = max_pool_exact(self.hole, scale)
        self.distance, nearest = cv2.distanceTransformWithLabels(
            (~self.squares).view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
        )
        self.ring = known & repeat_pixels(self.distance <= _RING, scale)
        self.domain = self.ring | self.hole
        rows, columns = np.nonzero(self.squares)
        self.points = self._in_picture((rows * self.shape[1] + columns) * scale).astype(np.float32) / scale
        self.members = np.flatnonzero(self.domain)
        self.owners = repeat_pixels(nearest, scale).take(self.members).astype(np.intp) - 1
        self.positions = self._in_picture(self.members).astype(np.float32)

    @cached_property
    def narrow(self) -> np.ndarray:
        """Where the hole is a mere line or speck."""
        return ~repeat_pixels(dilate(~dilate(~self.squares, _NARROW), _NARROW + _RING), self.scale)

    def _in_picture(self, indices: np.ndarray) -> np.ndarray:
        """Return the (N, 2) positions x, y in the picture of flat indices into the sheet."""
        rows, columns = np.divmod(indices, self.shape[1])
        return np.column_stack([columns, rows]) + self._offsets.take(self._tile_of.take(indices), axis=0)

    def known(self, picture: Picture) -> np.ndarray:
        """Return the picture on the ring, and zero elsewhere."""
        image = np.zeros((picture.layout.channels, *self.shape), np.float32)
        for rect, place, _ in self.tiles:
            image[:, *place.slices] = picture.canvas(rect).transpose(2, 0, 1)
        return np.where(self.ring, image, np.float32(0))

    def pixels(self, image: np.ndarray) -> ScatteredPixels:
        """Return the hole pixels of a (C, H, W) image."""
        inside = np.flatnonzero(self.hole)
        return ScatteredPixels(self._in_picture(inside), image.reshape(len(image), -1).take(inside, axis=1))

    def without_slivers(self, mask: np.ndarray) -> np.ndarray:
        """Return the part of a mask that is in the hole, without what is too narrow to have texture."""
        mask, radius = mask & self.hole, _SLIVER * self.scale
        return dilate(~dilate(~mask, radius), radius) if mask.any() else mask

    def fills(self, image: np.ndarray) -> list[Fill]:
        canvas = cv2.merge(list(image)).reshape(*self.shape, -1)
        pixels, fills = self.pixels(image), []
        for rect, place, shared in self.tiles:
            crop = canvas[place.slices]
            fills.append(Fill(rect, pixels.paste(crop.copy(), rect) if shared else crop))
        return fills


def _pack(rects: list[Rect], unit: int) -> tuple[list[Rect], tuple[int, int]]:
    """Put rectangles on shelves, at multiples of `unit` and that far apart. Return places and size."""
    slots = [
        scale_rect(downscale_rect(Rect(0, 0, rect.width + unit, rect.height + unit), unit), unit)
        for rect in rects
    ]
    area = sum(slot.width * slot.height for slot in slots)
    limit = max(int(area**0.5), *(slot.width for slot in slots))
    places, left, top, bottom, right = [], 0, 0, 0, 0
    for rect, slot in zip(rects, slots, strict=True):
        if left + slot.width > limit:
            left, top = 0, bottom
        places.append(Rect(left, top, left + rect.width, top + rect.height))
        left += slot.width
        bottom, right = max(bottom, top + slot.height), max(right, left)
    return places, (bottom, right)


def synthesise(
    clip: Clip, picture: Picture, sheet: HoleAtlas, image: np.ndarray, missing: np.ndarray
) -> np.ndarray:
    """Return a sheet's image with the `missing` pixels copied from the picture and the rest of it."""
    if not missing.any():
        return image
    pixels, gaps, image = sheet.pixels(image), sheet.pixels(missing[None]), image.copy()
    for tile, place, _ in sheet.tiles:
        own = missing[place.slices]
        if not own.any():
            continue
        depth = own.sum() / max(bounding_rect(own).width, bounding_rect(own).height)
        margin = int(np.clip(depth, *np.multiply(_SOURCE_MARGIN, sheet.scale)))
        box = uncrop_rect(bounding_rect(own), tile)
        rect = box.padded(margin) & clip.rect
        unknown = gaps.paste(np.zeros((rect.height, rect.width, 1), bool), rect)[..., 0]
        hole = np.zeros_like(unknown)
        hole[box.within(rect).slices] = own[bounding_rect(own).slices]
        filled = fill_spatially(
            pixels.paste(picture.canvas(rect), rect),
            hole,
            clip.layout,
            clip.backend,
            patch_size=2 * _PATCH_RADIUS * sheet.scale + 1,
            usable=~unknown,
        )
        image[:, *place.slices][:, own] = filled[hole].T
    return image
