"""How far the whole picture moves between frames. A crop round a hole is too small to show a fast pan."""

import cv2
import numpy as np

from vinbatch.media.picture import Picture
from vinbatch.motion.dense import fill_grey

_STEP = 2  # working pixels between the samples read; a glance averages two of them each way
_SMALLEST_SIDE = 16
_LEAST_RESPONSE = 0.05  # the share of the correlation that its peak must hold


def glance(picture: Picture, hole: np.ndarray, scale: int) -> np.ndarray:
    """Return a small float32 grey picture that owes nothing to the `hole`, which is at working size."""
    lattice = (slice(None, None, _STEP * scale),) * 2
    grey = Picture(picture.layout, tuple(plane[lattice].copy() for plane in picture.planes)).grey8()
    height, width = grey.shape
    hidden = hole[::_STEP, ::_STEP][:height, :width]
    return cv2.pyrDown(fill_grey(grey, hidden)).astype(np.float32)


def pan_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the commonest step x, y from one glance to another, in working pixels, or zeros."""
    if min(first.shape) < _SMALLEST_SIDE:
        return np.zeros(2, np.float32)
    window = cv2.createHanningWindow(first.shape[::-1], cv2.CV_32F)
    step, response = cv2.phaseCorrelate(*((image - image.mean()) * window for image in (first, second)))
    return np.array(step if response > _LEAST_RESPONSE else (0, 0), np.float32) * (2 * _STEP)
