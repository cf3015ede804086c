"""Pictures at a bounded working size, so that one set of pixel measures serves SD and 4K alike."""

import math

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture

_WORKING_PIXELS = 1_000_000


def working_size(rect: Rect, pixels: int = _WORKING_PIXELS) -> tuple[int, int]:
    """Return width and height, divided by the least whole number that brings them under `pixels`."""
    factor = math.ceil(math.sqrt(rect.width * rect.height / pixels))
    return max(1, rect.width // factor), max(1, rect.height // factor)


def reduced_grey(picture: Picture) -> np.ndarray:
    """Return uint8 luma at the working size."""
    return cv2.resize(picture.grey8(), working_size(picture.rect), interpolation=cv2.INTER_AREA)


def enlarged(mask: np.ndarray, rect: Rect) -> np.ndarray:
    """Return a working-size mask as a bool mask of the whole picture."""
    size = rect.width, rect.height
    return cv2.resize(mask.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT) > 0


def resized_flow(flow: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return `flow` on a grid of `shape`, in that grid's pixels."""
    height, width = shape[:2]
    scale = np.diag([width / flow.shape[1], height / flow.shape[0]])
    return cv2.resize(cv2.transform(flow, scale), (width, height))


def pulled(image: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Return, for each pixel, what `image` holds where `flow` points."""
    return cv2.remap(
        image, flow, None, cv2.INTER_LINEAR | cv2.WARP_RELATIVE_MAP, borderMode=cv2.BORDER_REPLICATE
    )


def square(radius: int) -> np.ndarray:
    """Return the structuring element that reaches `radius` pixels each way."""
    return np.ones((2 * radius + 1,) * 2, np.uint8)
