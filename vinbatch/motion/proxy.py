"""Proxies: small 8-bit copies of frames, on which motion and similarity are measured."""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.resize import (
    SD_PIXELS,
    downscale,
    downscale_factor,
    max_pool,
)
from vinbatch.media.picture import Picture

_MIN_GAIN_CHANGE = 0.03  # a smaller relative change of brightness is left uncorrected


@dataclass(frozen=True)
class Proxy:
    """A frame downscaled by `factor`: (h, w, 3) uint8 `rgb`, filled smoothly inside its (h, w) `hole`."""

    rgb: np.ndarray
    hole: np.ndarray
    factor: int

    @cached_property
    def grey(self) -> np.ndarray:
        """The (h, w) uint8 luma."""
        return cv2.cvtColor(self.rgb, cv2.COLOR_RGB2GRAY)

    @cached_property
    def hole_distance(self) -> np.ndarray:
        """Each pixel's city-block distance to the hole, as (h, w) uint8."""
        return cv2.distanceTransform((~self.hole).view(np.uint8), cv2.DIST_L1, 3, dstType=cv2.CV_8U)


def make_proxy(picture: Picture, hole: np.ndarray | None, pixels: int = SD_PIXELS) -> Proxy:
    """Return a proxy of about `pixels` pixels, or of the picture's own size if that is smaller.

    `hole` is the (H, W) bool mask of the full-size picture, or None.
    """
    factor = downscale_factor(picture.rect, pixels)
    rgb = picture.layout.to_rgb8(downscale(picture.canvas(), factor))
    if hole is None:
        return Proxy(rgb, np.zeros(rgb.shape[:2], bool), factor)
    hole = max_pool(hole, factor)
    left, top, width, height = cv2.boundingRect(hole.view(np.uint8))
    around = np.s_[max(top - 2, 0) : top + height + 2, max(left - 2, 0) : left + width + 2]
    rgb[around] = cv2.convertScaleAbs(harmonic_fill(rgb[around], hole[around]))
    return Proxy(rgb, hole, factor)


def match_exposure(grey: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Scale a uint8 image to the mean brightness of `other`, so that flicker does not mislead tracking."""
    gain = (cv2.mean(other)[0] + 1) / (cv2.mean(grey)[0] + 1)
    return grey if abs(gain - 1) < _MIN_GAIN_CHANGE else cv2.convertScaleAbs(grey, alpha=gain)
