"""Smooth interpolation and seamless blending: solvers for Laplace's and Poisson's equations."""

import cv2
import numpy as np

from vinbatch.imaging.resize import halve

# weighted mean of a pixel's eight neighbours
_SMOOTHING_KERNEL = np.array([[1, 2, 1], [2, 0, 2], [1, 2, 1]], np.float32) / 12
_JACOBI_SWEEPS = 6  # smoothing passes on each level of `harmonic_fill`

_MID_GREY = 0.5  # fills an image that has no known pixel


def harmonic_fill(field: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return a float32 copy of `field` with its masked values interpolated smoothly from the others.

    `field` is (H, W) or (H, W, C) with up to four channels, and `mask` is (H, W) bool. Laplace's equation
    is solved approximately, coarse to fine. If everything is masked, the result is zero.
    """
    values = field.astype(np.float32)
    unknown = mask.astype(np.uint8)
    cv2.copyTo(np.zeros_like(values), unknown, values)
    return values if mask.all() else _fill_coarse_to_fine(values, unknown)


def _fill_coarse_to_fine(values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Interpolate `values` in place where `unknown`: upscale a half-size fill, then smooth it."""
    if not cv2.countNonZero(unknown):
        return values
    height, width = unknown.shape
    share = halve((unknown == 0).astype(np.float32))
    coarse = halve(values).reshape(*share.shape, -1) / np.maximum(share, 1e-6)[..., None]
    coarse = _fill_coarse_to_fine(coarse, (share == 0).astype(np.uint8))
    cv2.copyTo(cv2.resize(coarse, None, fx=2, fy=2)[:height, :width], unknown, values)
    for _ in range(_JACOBI_SWEEPS):
        cv2.copyTo(
            cv2.filter2D(values, -1, _SMOOTHING_KERNEL, borderType=cv2.BORDER_REPLICATE), unknown, values
        )
    return values


def smooth_fill(canvas: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Interpolate an (H, W, C) float32 canvas smoothly from its `usable` pixels; mid grey if it has none."""
    return harmonic_fill(canvas, ~usable) if usable.any() else np.full_like(canvas, _MID_GREY)


def match_rim(fill: np.ndarray, canvas: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """Add a smooth offset to `fill` so that it equals `canvas` on the bool `rim` (Pérez et al. 2003).

    Both images are (H, W, C) float32.
    """
    return fill + harmonic_fill(canvas - fill, ~rim)
