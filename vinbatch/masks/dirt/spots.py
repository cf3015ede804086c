"""Connected patches of contrast, measured all at once."""

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.masks.reduced import square
from vinbatch.methods.holes import frame_of


class Spots:
    """The patches where `contrast` is over a third of its peak nearby. Arrays have a row per patch."""

    def __init__(self, contrast: np.ndarray, allowed: np.ndarray) -> None:
        cores = allowed & (contrast > cv2.dilate(contrast, square(3)) // 3)
        # The patches are sparse, so measuring their pixels is quicker than OpenCV's statistics.
        self._labels = cv2.connectedComponents(cores.view(np.uint8))[1]
        pixels = np.flatnonzero(cores)
        owners = self._labels.take(pixels) - 1
        self._pixels = pixels[np.argsort(owners, kind="stable")]
        self.areas = np.bincount(owners)
        self._starts = np.cumsum(self.areas) - self.areas
        places = np.column_stack(np.divmod(self._pixels, cores.shape[1])[::-1])
        self._corners = np.minimum.reduceat(places, self._starts)
        self.extents = np.maximum.reduceat(places, self._starts) + 1 - self._corners
        self.centres = np.add.reduceat(places, self._starts) / self.areas[:, None]

    def mean(self, image: np.ndarray, power: int = 1) -> np.ndarray:
        values = image.take(self._pixels).astype(np.float64) ** power
        return np.add.reduceat(values, self._starts) / self.areas

    def crop(self, index: int, margin: int) -> tuple[Rect, np.ndarray]:
        """Return the box around one patch, and its bool mask in that box."""
        corner = self._corners[index]
        rect = Rect(*corner.tolist(), *(corner + self.extents[index]).tolist()).padded(margin)
        rect &= frame_of(self._labels)
        return rect, self._labels[rect.slices] == index + 1
