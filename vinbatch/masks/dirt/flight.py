"""Telling a small thing in flight from dirt.

Flow loses a ball that moves further than its own width, which then looks like a speck on every
frame. But its spots in three pictures are alike and lie evenly spaced on a line.
"""

import cv2
import numpy as np

from vinbatch.masks.dirt.comparison import Comparison, beyond
from vinbatch.masks.dirt.specks import Speck
from vinbatch.masks.dirt.spots import Spots

_FASTEST = 0.15  # of the picture's longer side, per picture
_SWERVE_PIXELS, _SWERVE_SHARE = 4, 0.08  # how far a path may bend in one step
_SIZE_RATIO = 1.4
_LEVEL_SHARE = 0.15  # of the contrast
_SMALLEST = 6  # pixels; smaller spots all look alike


class Flights:
    """The bright (+1) or dark (-1) spots that each neighbour alone has.

    `between` says that the neighbours lie on both sides of the picture; otherwise they follow each other.
    """

    def __init__(self, comparison: Comparison, sign: int, faintest: float, between: bool) -> None:
        self._second_step = -1 if between else 2
        self._fastest = _FASTEST * max(comparison.grey.shape)
        self._spots = []
        for own, other in (comparison.seen, comparison.seen[::-1]):
            contrast = beyond(own, (comparison.grey, other), sign)
            spots = Spots(contrast, contrast > 1.5 * faintest)
            self._spots.append((spots, spots.mean(own)))

    def explain(self, speck: Speck) -> bool:
        """Say whether both neighbours show `speck` further along a straight path."""
        area = int(np.count_nonzero(speck.core))
        if area < _SMALLEST:
            return False
        matches = []
        for spots, levels in self._spots:
            same_level = np.abs(levels - speck.level) < _LEVEL_SHARE * speck.contrast
            alike = np.flatnonzero(same_level & _near(spots.areas, area))
            if not len(alike):
                return False
            matches.append((spots, alike))
        first, second = (_steps_to_lookalikes(speck, *found) for found in matches)
        speeds = np.linalg.norm(first, axis=1, keepdims=True)
        misses = np.linalg.norm(second[None] - self._second_step * first[:, None], axis=2)
        return bool(((misses < _SWERVE_PIXELS + _SWERVE_SHARE * speeds) & (speeds < self._fastest)).any())


def _steps_to_lookalikes(speck: Speck, spots: Spots, alike: np.ndarray) -> np.ndarray:
    """Return the steps from `speck` to those of the spots numbered `alike` that have its shape."""
    core = speck.core.view(np.uint8)
    moments = cv2.moments(core)
    centre = np.array([moments["m10"], moments["m01"]]) / moments["m00"] + (speck.rect.left, speck.rect.top)
    alike = alike[_near(spots.extents[alike], np.array(cv2.boundingRect(core)[2:])).all(axis=1)]
    return spots.centres[alike] - centre


def _near(sizes: np.ndarray, size: np.ndarray | int) -> np.ndarray:
    return (sizes < size * _SIZE_RATIO) & (size < sizes * _SIZE_RATIO)
