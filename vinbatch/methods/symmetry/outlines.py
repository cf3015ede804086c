"""Finding the visible outlines of objects that a hole cuts into. Points are complex: x + iy."""

from collections.abc import Iterator

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate

_SHORTEST = 48
# Pixels this near the hole may show its shape rather than the object's.
_GUARD = 2


def open_outlines(lab: np.ndarray, hole: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the longest visible stretch of the outline of each object that meets the hole.

    Objects are the connected parts, clear of the picture's edge, on either side of Otsu's threshold
    in each channel of a uint8 Lab picture.
    """
    near = dilate(hole, _GUARD)
    for channel in cv2.split(cv2.medianBlur(lab, 5)):
        threshold, _ = cv2.threshold(channel[~hole], 0, 1, cv2.THRESH_OTSU)
        for side in (channel > threshold, channel <= threshold):
            contours, hierarchy = cv2.findContours(
                (side & ~hole).view(np.uint8), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_NONE
            )
            for index, contour in enumerate(contours):
                if len(contour) >= _SHORTEST and hierarchy[0, index, 3] < 0:
                    stretch = _visible_stretch(contour[:, 0], near)
                    if len(stretch) >= _SHORTEST:
                        yield stretch


def _visible_stretch(contour: np.ndarray, near: np.ndarray) -> np.ndarray:
    x, y = contour.T
    hidden = np.flatnonzero(near[y, x])
    if not len(hidden) or contour.min() == 0 or x.max() == near.shape[1] - 1 or y.max() == len(near) - 1:
        return np.empty(0, complex)
    gaps = np.diff(hidden, append=hidden[0] + len(contour))
    return np.asarray(np.roll(x + 1j * y, -hidden[gaps.argmax()])[1 : gaps.max()])
