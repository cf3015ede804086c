"""Continuing a field smoothly into a mask."""

import cv2
import numpy as np

_NEIGHBOURS = np.array([[1, 2, 1], [2, 0, 2], [1, 2, 1]], np.float32) / 12
_SWEEPS = 6


def harmonic(field: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return a float32 copy of `field` whose masked values are a membrane hung from the others.

    `field` is (H, W) or (H, W, C) with up to four channels, `mask` (H, W) bool. Laplace's equation
    is solved roughly, coarse to fine. If everything is masked the result is zero.
    """
    values = field.astype(np.float32)
    unknown = mask.astype(np.uint8)
    cv2.copyTo(np.zeros_like(values), unknown, values)
    return values if mask.all() else _solve(values, unknown)


def _solve(values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Fill `values`, which are zero where `unknown`, in place."""
    if not cv2.countNonZero(unknown):
        return values
    height, width = unknown.shape
    share = _halve((unknown == 0).astype(np.float32))
    coarse = _halve(values).reshape(*share.shape, -1) / np.maximum(share, 1e-6)[..., None]
    coarse = _solve(coarse, (share == 0).astype(np.uint8))
    cv2.copyTo(cv2.resize(coarse, None, fx=2, fy=2)[:height, :width], unknown, values)
    for _ in range(_SWEEPS):
        cv2.copyTo(cv2.filter2D(values, -1, _NEIGHBOURS, borderType=cv2.BORDER_REPLICATE), unknown, values)
    return values


def _halve(image: np.ndarray) -> np.ndarray:
    height, width = image.shape[:2]
    even = cv2.copyMakeBorder(image, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE)
    return cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
