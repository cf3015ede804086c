"""A frame's holes, cut out with a ring of known picture and packed side by side.

Work on one sheet costs as much as the holes are large, however many there are and wherever they lie.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Fill
from vinbatch.methods.flow.scale import covering, scaled
from vinbatch.methods.holes import frame_of, pieces
from vinbatch.motion.warping import grid

_RING = 3  # working pixels


class Tile(NamedTuple):
    """A rectangle of the picture, and where it lies on the sheet."""

    rect: Rect
    place: Rect
    shared: bool  # it also shows hole pixels that belong to another tile


class Pixels(NamedTuple):
    """Values for scattered pixels of a picture."""

    points: np.ndarray  # (N, 2) int x, y
    values: np.ndarray  # (C, N)

    def paste(self, canvas: np.ndarray, rect: Rect) -> np.ndarray:
        """Write those inside `rect` into its (H, W, C) canvas, and return the canvas."""
        x, y = self.points[:, 0] - rect.left, self.points[:, 1] - rect.top
        inside = np.flatnonzero((x >= 0) & (x < rect.width) & (y >= 0) & (y < rect.height))
        canvas[y[inside], x[inside]] = self.values.take(inside, axis=1).T
        return canvas


class Sheet:
    """The layout of the holes of one mask. Images on it are (H, W) or (C, H, W)."""

    def __init__(self, mask: np.ndarray, scale: int) -> None:
        self.scale = scale
        ring = _RING * scale
        found = sorted(pieces(mask, gap=ring + 1), key=lambda piece: -piece[0].height)
        rects = [box.padded(ring) & frame_of(mask) for box, _ in found]
        places, self.shape = _pack(rects, 2 * scale)
        self.hole, known = np.zeros((2, *self.shape), bool)
        self.positions = grid(*self.shape)  # of each pixel in the picture
        self.tiles = []
        for (box, own), rect, place in zip(found, rects, places, strict=True):
            self.hole[place.slices][box.within(rect).slices] = own
            known[place.slices] = ~mask[rect.slices]
            self.positions[place.slices] += np.float32([rect.left - place.left, rect.top - place.top])
            shared = np.count_nonzero(mask[rect.slices]) > np.count_nonzero(own)
            self.tiles.append(Tile(rect, place, shared))
        self.distance, nearest = cv2.distanceTransformWithLabels(
            (~self.hole).view(np.uint8), cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL
        )
        self.ring = known & (self.distance <= ring)
        self.domain = self.ring | self.hole
        self.nearest = nearest - 1  # for each pixel, the index of the nearest of `points`
        self._inside = np.flatnonzero(self.hole)
        self.points = self.positions.reshape(-1, 2).take(self._inside, axis=0)

    def known(self, picture: Picture) -> np.ndarray:
        """Return the picture on the ring, and zero elsewhere."""
        image = np.zeros((picture.layout.channels, *self.shape), np.float32)
        for rect, place, _ in self.tiles:
            image[:, *place.slices] = picture.canvas(rect).transpose(2, 0, 1)
        return np.where(self.ring, image, np.float32(0))

    def pixels(self, image: np.ndarray) -> Pixels:
        """Return the hole pixels of a (C, H, W) image."""
        return Pixels(self.points.astype(np.intp), image.reshape(len(image), -1).take(self._inside, axis=1))

    def fills(self, image: np.ndarray) -> list[Fill]:
        canvas = cv2.merge(list(image)).reshape(*self.shape, -1)
        pixels = self.pixels(image)
        return [
            Fill(rect, pixels.paste(canvas[place.slices].copy(), rect) if shared else canvas[place.slices])
            for rect, place, shared in self.tiles
        ]


def _pack(rects: list[Rect], unit: int) -> tuple[list[Rect], tuple[int, int]]:
    """Put rectangles on shelves, at multiples of `unit` and that far apart. Return places and size."""
    slots = [
        scaled(covering(Rect(0, 0, rect.width + unit, rect.height + unit), unit), unit) for rect in rects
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
