"""Working at about SD size, so that one set of distances serves every resolution."""

import cv2
import numpy as np

from vinbatch.job.geometry import Rect

_WORKING_PIXELS = 500_000


def scale_of(rect: Rect) -> int:
    """Return how many pixels, each way, make one working pixel."""
    return max(1, round((rect.width * rect.height / _WORKING_PIXELS) ** 0.5))


def scaled(rect: Rect, factor: int) -> Rect:
    return Rect(*(edge * factor for edge in rect))


def placed(rect: Rect, crop: Rect) -> Rect:
    """Return a rectangle of a crop in the coordinates of the whole."""
    return rect.within(Rect(-crop.left, -crop.top, 0, 0))


def covering(rect: Rect, factor: int) -> Rect:
    """Return the squares of side `factor` that `rect` touches."""
    return Rect(rect.left // factor, rect.top // factor, -(-rect.right // factor), -(-rect.bottom // factor))


def reduced(planes: np.ndarray, factor: int) -> np.ndarray:
    """Return the means of the squares of (..., H, W) planes, whose sides `factor` divides."""
    if factor == 1:
        return planes
    *stack, height, width = planes.shape
    tall = planes.reshape(-1, width)
    small = cv2.resize(tall, (width // factor, len(tall) // factor), interpolation=cv2.INTER_AREA)
    return small.reshape(*stack, height // factor, width // factor)


def enlarged(image: np.ndarray, factor: int) -> np.ndarray:
    return image if factor == 1 else image.repeat(factor, axis=1).repeat(factor, axis=0)


def touched(mask: np.ndarray, factor: int) -> np.ndarray:
    """Return which squares hold any pixel of a bool mask, whose sides `factor` divides."""
    return mask if factor == 1 else reduced(mask.view(np.uint8) * np.uint8(255), factor) > 0


def extended(image: np.ndarray, rect: Rect) -> np.ndarray:
    """Return the image with its last row and column repeated up to the size of `rect`."""
    missing = (0, rect.height - image.shape[0]), (0, rect.width - image.shape[1])
    return np.pad(image, missing, "edge") if missing[0][1] or missing[1][1] else image
