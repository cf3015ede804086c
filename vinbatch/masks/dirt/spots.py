"""Connected patches of contrast, measured all at once."""

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.masks.reduced import square


class Spots:
    """The patches where `contrast` is over a third of its peak nearby. Arrays have a row per patch."""

    def __init__(self, contrast: np.ndarray, allowed: np.ndarray) -> None:
        cores = allowed & (contrast > cv2.dilate(contrast, square(3)) // 3)
        _, self._labels, boxes, centres = cv2.connectedComponentsWithStats(cores.view(np.uint8))
        self._pixels = np.flatnonzero(cores)
        self._owners = self._labels.ravel()[self._pixels] - 1
        self._corners = boxes[1:, :2]
        self.extents = boxes[1:, 2:4]
        self.areas = boxes[1:, 4]
        self.centres = centres[1:]

    def mean(self, image: np.ndarray, power: int = 1) -> np.ndarray:
        values = image.ravel()[self._pixels].astype(np.float64) ** power
        return np.bincount(self._owners, values, len(self.areas)) / self.areas

    def crop(self, index: int, margin: int) -> tuple[Rect, np.ndarray]:
        """Return the box around one patch, and its bool mask in that box."""
        corner = self._corners[index]
        rect = Rect(*corner.tolist(), *(corner + self.extents[index]).tolist()).padded(margin)
        rect &= Rect(0, 0, *self._labels.shape[::-1])
        return rect, self._labels[rect.slices] == index + 1
