"""Telling overlapping objects apart by where each has which colours (Mahalingam 2010, equations 4.2, 4.3).

Positions are x, y in proxy pixels. World positions have the camera's motion removed.
"""

from collections.abc import Sequence

import cv2
import numpy as np

from vinbatch.job.geometry import Rect

COLOUR_BINS = 64
_LEVELS = 4  # bins for each of red, green and blue
_INERTIA = 0.8  # weight of the old histogram in its running mean
_MARGIN = 4  # pixels kept around an object's box, where its limbs were a moment ago
_TOLERANCE = 5, 5  # pixels over which a histogram is averaged when it is read, since poses change
_ANY_COLOUR = 0.01  # the weight of an object's mere presence, for a colour that it has not shown there


def colour_bins(rgb: np.ndarray) -> np.ndarray:
    """Return the histogram bin of each of (..., 3) uint8 colours."""
    return np.asarray(rgb // (256 // _LEVELS) @ _LEVELS ** np.arange(3))


class Appearance:
    """An object's spatial colour histogram: how often each pixel of its box has had each colour."""

    def __init__(self) -> None:
        self._histogram = np.zeros((0, 0, COLOUR_BINS), np.float32)
        self._corner = np.zeros(2)  # in the world

    def update(self, bins: np.ndarray, mask: np.ndarray, corner: np.ndarray, travel: np.ndarray) -> None:
        """Move the histogram by `travel`, and mix in the (h, w) colour bins of a mask at a world `corner`."""
        is_first, corner = not self._histogram.size, corner - _MARGIN
        shape = mask.shape[0] + 2 * _MARGIN, mask.shape[1] + 2 * _MARGIN
        self._histogram, self._corner = _INERTIA * self._moved(corner - travel, shape), corner
        rows, columns = np.nonzero(mask)
        self._histogram[rows + _MARGIN, columns + _MARGIN, bins[mask]] += 1 if is_first else 1 - _INERTIA

    def likelihood(self, bins: np.ndarray, corner: np.ndarray, travel: np.ndarray) -> np.ndarray:
        """Return how likely the object, moved by `travel`, is to show (h, w) colour bins at a world
        `corner`.
        """
        histogram = cv2.blur(self._moved(corner - travel, bins.shape), _TOLERANCE)
        own = np.take_along_axis(histogram, bins[..., None], axis=2)[..., 0]
        return np.asarray(own + _ANY_COLOUR * histogram.sum(axis=2))

    def _moved(self, corner: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Return the histogram in a box of this shape at a world `corner`; zero where it has none."""
        left, top = np.rint(self._corner - corner).astype(int).tolist()
        own = Rect(left, top, left + self._histogram.shape[1], top + self._histogram.shape[0])
        moved = np.zeros((*shape, COLOUR_BINS), np.float32)
        if not (both := own & Rect(0, 0, shape[1], shape[0])).empty:
            moved[both.slices] = self._histogram[both.within(own).slices]
        return moved


def split_blob(mask: np.ndarray, likelihoods: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Share a bool mask out among objects, given from back to front. Each counts twice the one behind it."""
    scores = np.stack([2**depth * likelihood for depth, likelihood in enumerate(likelihoods)])
    claimed, winners = mask & (scores.max(axis=0) > 1e-6), scores.argmax(axis=0)
    return [claimed & (winners == index) for index in range(len(scores))]
