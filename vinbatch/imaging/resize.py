"""Scaling images and masks down and up.

Where the factor does not divide a size, `downscale` and `halve` repeat the edge.
"""

import math

import cv2
import numpy as np

from vinbatch.imaging.warping import translation_matrix
from vinbatch.job.geometry import Rect

SD_PIXELS = 500_000  # about the area of an SD frame, for which distances in pixels are tuned


def downscale_factor(rect: Rect, pixels: int = SD_PIXELS) -> int:
    """Return the whole factor, at least 1, that scales `rect` down to about `pixels` pixels."""
    return max(1, round((rect.width * rect.height / pixels) ** 0.5))


def downscale(image: np.ndarray, factor: int) -> np.ndarray:
    """Average an (H, W) or (H, W, C) image over blocks of side `factor`. The size is rounded up."""
    if factor == 1:
        return image
    height, width = image.shape[:2]
    whole = cv2.copyMakeBorder(image, 0, -height % factor, 0, -width % factor, cv2.BORDER_REPLICATE)
    size = whole.shape[1] // factor, whole.shape[0] // factor
    return cv2.resize(whole, size, interpolation=cv2.INTER_AREA).reshape(size[::-1] + image.shape[2:])


def max_pool(mask: np.ndarray, factor: int) -> np.ndarray:
    """Downscale an (H, W) bool mask: a block of side `factor` is set if any of its pixels is."""
    return downscale(mask.astype(np.float32), factor) > 0


def upscale_rect(
    image: np.ndarray, factor: int, rect: Rect, interpolation: int = cv2.INTER_LINEAR
) -> np.ndarray:
    """Upscale an image made by `downscale`, and return only the part in `rect` (full-size pixels)."""
    matrix = downscale_matrix(factor) @ translation_matrix(rect.left, rect.top)
    flags, size = interpolation | cv2.WARP_INVERSE_MAP, (rect.width, rect.height)
    large = cv2.warpAffine(image, matrix[:2], size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return large.reshape(size[::-1] + image.shape[2:])


def downscale_matrix(factor: int) -> np.ndarray:
    """Return the 3 x 3 matrix from full-size coordinates to those of an image made by `downscale`."""
    offset = (1 / factor - 1) / 2
    return np.array([[1 / factor, 0, offset], [0, 1 / factor, offset], [0, 0, 1]])


def size_within(rect: Rect, pixels: int) -> tuple[int, int]:
    """Return width and height, divided by the smallest whole factor that gives at most `pixels` pixels."""
    factor = math.ceil(math.sqrt(rect.width * rect.height / pixels))
    return max(1, rect.width // factor), max(1, rect.height // factor)


def resize_mask(mask: np.ndarray, rect: Rect) -> np.ndarray:
    """Resize a mask to the size of `rect` by nearest neighbour, and return it as bool."""
    size = rect.width, rect.height
    return cv2.resize(mask.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT) > 0


def halve(image: np.ndarray) -> np.ndarray:
    """Downscale an image to half size, rounded up, by averaging 2 x 2 blocks."""
    height, width = image.shape[:2]
    even = cv2.copyMakeBorder(image, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE)
    return cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)


def downscale_by_halving(image: np.ndarray, scale: float) -> np.ndarray:
    """Resize an image by any `scale` up to 1. It halves first, which is faster than one area average."""
    size = [max(1, round(side * scale)) for side in image.shape[1::-1]]
    while image.shape[1] >= 4 * size[0] and image.shape[0] >= 4 * size[1]:
        image = cv2.resize(image, (image.shape[1] // 2, image.shape[0] // 2))
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)
