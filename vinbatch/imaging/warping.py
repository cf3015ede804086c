"""Moving images and points by optical flow or by a matrix.

A flow is an (H, W, 2) float32 array of x, y displacements in pixels. Points are x, y, with pixel centres
at whole numbers.
"""

import cv2
import numpy as np


def translation_matrix(x: float, y: float) -> np.ndarray:
    """Return the 3 x 3 matrix that shifts points by x, y."""
    return np.array([[1.0, 0, x], [0, 1, y], [0, 0, 1]])


def transform_points(points: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Apply a 3 x 3 homography to (..., 2) points x, y, and return float32 points of the same shape."""
    return cv2.perspectiveTransform(points.astype(np.float32).reshape(1, -1, 2), matrix).reshape(points.shape)


def sample_points(image: np.ndarray, points: np.ndarray, interpolation: int = cv2.INTER_LINEAR) -> np.ndarray:
    """Interpolate an (H, W) or (H, W, C) image at (..., 2) points x, y. The border is repeated."""
    count, row = points.size // 2, 256  # OpenCV takes no map with a side over 32,767
    rows = np.zeros((-(-count // row), row, 2), np.float32)
    rows.reshape(-1, 2)[:count] = points.reshape(-1, 2)
    values = cv2.remap(image, rows, None, interpolation, borderMode=cv2.BORDER_REPLICATE)
    return np.reshape(values.reshape(len(rows) * row, -1)[:count], points.shape[:-1] + image.shape[2:])


def is_inside(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a bool for each of (..., 2) points x, y: whether it lies in an image of this shape."""
    x, y = points[..., 0], points[..., 1]
    return np.asarray((x >= -0.5) & (y >= -0.5) & (x <= shape[1] - 0.5) & (y <= shape[0] - 0.5))


def pixel_grid(height: int, width: int) -> np.ndarray:
    """Return the (H, W, 2) float32 coordinates x, y of every pixel."""
    positions = np.empty((height, width, 2), np.float32)
    positions[..., 0] = np.arange(width)
    positions[..., 1] = np.arange(height)[:, None]
    return positions


def warp(image: np.ndarray, flow: np.ndarray, interpolation: int = cv2.INTER_LINEAR) -> np.ndarray:
    """Warp an image backwards: each output pixel is `image` sampled at that pixel plus its `flow`.

    The border is repeated.
    """
    positions = flow + pixel_grid(*flow.shape[:2])
    warped = cv2.remap(image, positions, None, interpolation, borderMode=cv2.BORDER_REPLICATE)
    return np.reshape(warped, flow.shape[:2] + image.shape[2:])


def resize_flow(flow: np.ndarray, height: int, width: int) -> np.ndarray:
    """Resize an (h, w, 2) flow to `height` x `width`, scaling its vectors to the new pixel size."""
    scale = np.diag([width / flow.shape[1], height / flow.shape[0]])
    return cv2.resize(cv2.transform(flow, scale), (width, height))
