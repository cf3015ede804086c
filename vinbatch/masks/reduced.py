"""Pictures at a bounded working size, so that one set of pixel measures serves SD and 4K alike."""

import math

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture

_WORKING_PIXELS = 1_000_000


def working_size(rect: Rect, pixels: int) -> tuple[int, int]:
    """Return width and height, divided by the least whole number that brings them under `pixels`."""
    factor = math.ceil(math.sqrt(rect.width * rect.height / pixels))
    return max(1, rect.width // factor), max(1, rect.height // factor)


def reduced_grey(picture: Picture) -> np.ndarray:
    """Return uint8 luma at the working size."""
    return cv2.resize(
        picture.grey8(), working_size(picture.rect, _WORKING_PIXELS), interpolation=cv2.INTER_AREA
    )


def enlarged(mask: np.ndarray, rect: Rect) -> np.ndarray:
    """Return a working-size mask as a bool mask of the whole picture."""
    size = rect.width, rect.height
    return cv2.resize(mask.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT) > 0


def square(radius: int) -> np.ndarray:
    """Return the structuring element that reaches `radius` pixels each way."""
    return np.ones((2 * radius + 1,) * 2, np.uint8)
