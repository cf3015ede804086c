"""What colours an object and its background have, and where around the object's centre."""

from dataclasses import dataclass

import cv2
import numpy as np

_CELLS = 9  # across and down
_SPAN = 3.0  # the cells cover this many times the square root of the object's area
_BINS = 12  # for each of L, a and b
_LAB_RANGES = (0, 256), (80, 176), (80, 176)
_COLOURS = _BINS**3
_RARE = 2e-4  # the likelihood of a colour never seen


def _blur_matrix(count: int, sigma: float) -> np.ndarray:
    weights = np.exp(-0.5 * (np.subtract.outer(*[np.arange(count)] * 2) / sigma) ** 2)
    weights[weights < 0.01] = 0  # or their products fall below float32's normal range, which is slow
    return (weights / weights.sum(axis=0)).astype(np.float32)


_PLACE_BLUR = np.kron(*[_blur_matrix(_CELLS, 0.7)] * 2)
_BIN_BLUR = _blur_matrix(_BINS, 0.45)


def cells(lab: np.ndarray, belief: np.ndarray, size: float) -> np.ndarray:
    """Return each pixel's index in a table of colour and of place around the centre of `belief`."""
    moments = cv2.moments(belief)
    centre = np.array([moments["m10"], moments["m01"]]) / max(moments["m00"], 1e-9)
    height, width = lab.shape[:2]
    across, down = (
        np.clip(((np.arange(count) - middle) / (_SPAN * size) + 0.5) * _CELLS, 0, _CELLS - 1).astype(np.intp)
        for count, middle in zip((width, height), centre, strict=True)
    )
    index = down[:, None] * _CELLS + across
    for channel, (low, high) in zip(cv2.split(lab), _LAB_RANGES, strict=True):
        table = np.clip((np.arange(256) - low) * _BINS // (high - low), 0, _BINS - 1).astype(np.uint8)
        index = index * _BINS + cv2.LUT(channel, table)
    return index


@dataclass(frozen=True)
class Colours:
    """A (places, colours) histogram over `cells`."""

    shares: np.ndarray

    @classmethod
    def counted(cls, index: np.ndarray, weights: np.ndarray) -> "Colours":
        """Count pixels, and smooth the counts a little along every axis."""
        counts = np.bincount(index.ravel(), weights.ravel(), _CELLS**2 * _COLOURS).astype(np.float32)
        counts = counts.reshape(-1, _BINS) @ _BIN_BLUR.T
        for inner in (_BINS, _BINS**2):
            counts = _BIN_BLUR @ counts.reshape(-1, _BINS, inner)
        return cls(_PLACE_BLUR @ counts.reshape(-1, _COLOURS) / np.float32(weights.sum() + 1e-9) + 1e-15)

    def blended(self, index: np.ndarray, weights: np.ndarray, rate: float) -> "Colours":
        return Colours(self.shares + rate * (self.counted(index, weights).shares - self.shares))

    def log_likelihood(self, index: np.ndarray) -> np.ndarray:
        """Return how usual each pixel's colour is at its place or, where little was seen, anywhere."""
        table = self.shares + self.shares.sum(axis=0) * (0.3 / _CELLS**2)
        table /= table.sum(axis=1, keepdims=True) + 1e-9
        return np.log(table.take(index) + _RARE)
