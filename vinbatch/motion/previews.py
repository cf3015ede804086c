"""Small 8-bit copies of frames, on which motion and likeness are measured."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.motion.completion import harmonic

SD_PIXELS = 500_000

_FLICKER = 0.03


@dataclass(frozen=True)
class Preview:
    """A frame reduced `factor` times each way, with its hole smoothed over."""

    rgb: np.ndarray
    hole: np.ndarray
    factor: int

    @cached_property
    def grey(self) -> np.ndarray:
        return cv2.cvtColor(self.rgb, cv2.COLOR_RGB2GRAY)

    @cached_property
    def clearance(self) -> np.ndarray:
        """Each pixel's distance from the hole, as uint8."""
        return cv2.distanceTransform((~self.hole).view(np.uint8), cv2.DIST_L1, 3, dstType=cv2.CV_8U)


def preview(picture: Picture, hole: np.ndarray | None, pixels: int = SD_PIXELS) -> Preview:
    """Return a preview of about `pixels` pixels, or of the picture's own size if that is less."""
    factor = factor_for(picture.rect, pixels)
    rgb = picture.layout.to_rgb8(shrunk(picture.canvas(), factor))
    if hole is None:
        return Preview(rgb, np.zeros(rgb.shape[:2], bool), factor)
    hole = shrunk_mask(hole, factor)
    left, top, width, height = cv2.boundingRect(hole.view(np.uint8))
    around = np.s_[max(top - 2, 0) : top + height + 2, max(left - 2, 0) : left + width + 2]
    rgb[around] = cv2.convertScaleAbs(harmonic(rgb[around], hole[around]))
    return Preview(rgb, hole, factor)


def exposed_like(grey: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return a uint8 picture scaled to another's mean where flicker would mislead tracking."""
    gain = (cv2.mean(other)[0] + 1) / (cv2.mean(grey)[0] + 1)
    return grey if abs(gain - 1) < _FLICKER else cv2.convertScaleAbs(grey, alpha=gain)


def factor_for(rect: Rect, pixels: int = SD_PIXELS) -> int:
    return max(1, round((rect.width * rect.height / pixels) ** 0.5))


def shrunk(image: np.ndarray, factor: int) -> np.ndarray:
    """Return the means of squares of side `factor`; those at the far edges may be partial."""
    if factor == 1:
        return image
    height, width = image.shape[:2]
    whole = cv2.copyMakeBorder(image, 0, -height % factor, 0, -width % factor, cv2.BORDER_REPLICATE)
    size = whole.shape[1] // factor, whole.shape[0] // factor
    return cv2.resize(whole, size, interpolation=cv2.INTER_AREA).reshape(size[::-1] + image.shape[2:])


def shrunk_mask(mask: np.ndarray, factor: int) -> np.ndarray:
    """Return which squares of side `factor` hold any pixel of a bool mask."""
    return shrunk(mask.astype(np.float32), factor) > 0


def stretched(
    image: np.ndarray, factor: int, rect: Rect, interpolation: int = cv2.INTER_LINEAR
) -> np.ndarray:
    """Return what a `shrunk` image shows in `rect` of the full-size one."""
    matrix = shrinking(factor) @ translation(rect.left, rect.top)
    flags, size = interpolation | cv2.WARP_INVERSE_MAP, (rect.width, rect.height)
    large = cv2.warpAffine(image, matrix[:2], size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    return large.reshape(size[::-1] + image.shape[2:])


def shrinking(factor: int) -> np.ndarray:
    """Return the 3 x 3 matrix from full-size positions to those in a `shrunk` image."""
    offset = (1 / factor - 1) / 2
    return np.array([[1 / factor, 0, offset], [0, 1 / factor, offset], [0, 0, 1]])


def translation(x: float, y: float) -> np.ndarray:
    return np.array([[1.0, 0, x], [0, 1, y], [0, 0, 1]])


def moved(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return float32 positions x, y, in an array of any shape, taken through a 3 x 3 matrix."""
    return cv2.perspectiveTransform(points.astype(np.float32).reshape(1, -1, 2), matrix).reshape(points.shape)


def look_up(image: np.ndarray, points: np.ndarray, interpolation: int = cv2.INTER_LINEAR) -> np.ndarray:
    """Return the image's values at positions x, y in an array of any shape. Its border repeats."""
    count, row = points.size // 2, 256  # OpenCV takes no map with a side over 32,767
    rows = np.zeros((-(-count // row), row, 2), np.float32)
    rows.reshape(-1, 2)[:count] = points.reshape(-1, 2)
    values = cv2.remap(image, rows, None, interpolation, borderMode=cv2.BORDER_REPLICATE)
    return np.reshape(values.reshape(len(rows) * row, -1)[:count], points.shape[:-1] + image.shape[2:])


def inside(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return which positions x, y lie in an image of this shape."""
    x, y = points[..., 0], points[..., 1]
    return np.asarray((x >= -0.5) & (y >= -0.5) & (x <= shape[1] - 0.5) & (y <= shape[0] - 0.5))
