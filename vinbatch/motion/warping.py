"""Moving pictures along flow. A flow is an (H, W, 2) float32 array of steps x, y in pixels."""

import cv2
import numpy as np


def grid(height: int, width: int) -> np.ndarray:
    """Return the (H, W, 2) float32 positions x, y of the pixels."""
    positions = np.empty((height, width, 2), np.float32)
    positions[..., 0] = np.arange(width)
    positions[..., 1] = np.arange(height)[:, None]
    return positions


def warp(image: np.ndarray, flow: np.ndarray, interpolation: int = cv2.INTER_LINEAR) -> np.ndarray:
    """Return what `image` shows where `flow` points. Beyond its border, the border is repeated."""
    positions = flow + grid(*flow.shape[:2])
    warped = cv2.remap(image, positions, None, interpolation, borderMode=cv2.BORDER_REPLICATE)
    return np.reshape(warped, flow.shape[:2] + image.shape[2:])


def resize_flow(flow: np.ndarray, height: int, width: int) -> np.ndarray:
    """Return the same motion on a grid of another size, in that grid's pixels."""
    scale = np.diag([width / flow.shape[1], height / flow.shape[0]])
    return cv2.resize(cv2.transform(flow, scale), (width, height))
