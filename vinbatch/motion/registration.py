"""The dominant motion between two pictures, as one transform."""

from typing import Literal

import cv2
import numpy as np

_WORKING_SIDE = 960
_CORNERS = 600
_FEWEST_MATCHES = 8
_WINDOW = 15


def register(
    first: np.ndarray,
    second: np.ndarray,
    first_mask: np.ndarray | None = None,
    second_mask: np.ndarray | None = None,
    *,
    model: Literal["affine", "homography"] = "affine",
) -> np.ndarray:
    """Return the 3 x 3 matrix that takes positions x, y, 1 in `first` to those in `second`.

    The pictures are uint8 grey and of one size. Pixels under the bool masks have no influence.
    Corners are tracked there and back, and the transform that most of them agree on is fitted.
    Pictures with too little to go by give the identity.
    """
    factor = -(-max(first.shape) // _WORKING_SIDE)
    if min(first.shape) < _WINDOW * factor:
        return np.eye(3)
    starts, ends = _matches(*_reduce(first, first_mask, factor), *_reduce(second, second_mask, factor))
    if len(starts) < _FEWEST_MATCHES:
        return np.eye(3)
    starts, ends = ((points + 0.5) * factor - 0.5 for points in (starts, ends))
    if model == "homography":
        matrix, _ = cv2.findHomography(starts, ends, cv2.RANSAC, factor)
        return np.eye(3) if matrix is None else matrix
    matrix, _ = cv2.estimateAffine2D(starts, ends, ransacReprojThreshold=factor)
    return np.eye(3) if matrix is None else np.vstack([matrix, (0, 0, 1)])


def _reduce(grey: np.ndarray, mask: np.ndarray | None, factor: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the picture at working size, and where a tracking window would be clear of the mask."""
    height, width = (side // factor for side in grey.shape)
    masked = np.zeros(grey.shape, bool) if mask is None else mask
    small, touched = (
        cv2.resize(image[: height * factor, : width * factor], (width, height), interpolation=cv2.INTER_AREA)
        for image in (np.where(masked, np.uint8(128), grey), masked * np.uint8(255))
    )
    return small, cv2.dilate(touched, np.ones((_WINDOW, _WINDOW), np.uint8)) == 0


def _matches(
    first: np.ndarray, first_clear: np.ndarray, second: np.ndarray, second_clear: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    starts = cv2.goodFeaturesToTrack(first, _CORNERS, 0.005, 7, mask=first_clear.astype(np.uint8))
    if starts is None:
        return np.empty((0, 2)), np.empty((0, 2))
    ends, found = _track(first, second, starts)
    returns, found_again = _track(second, first, ends)
    starts = starts.reshape(-1, 2)
    columns, rows = np.clip(np.rint(ends), 0, np.array(second.shape[::-1]) - 1).astype(int).T
    good = found & found_again & second_clear[rows, columns] & (np.hypot(*(returns - starts).T) < 0.5)
    return starts[good], ends[good]


def _track(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    window = (_WINDOW, _WINDOW)
    ends, found, _ = cv2.calcOpticalFlowPyrLK(first, second, points, None, winSize=window, maxLevel=4)
    return ends.reshape(-1, 2), found.ravel() > 0
