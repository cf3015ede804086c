"""Structure tensors, held as their entries xx, xy, yy along the last axis."""

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate

_SIGMA = 1.0
_ETA = 8.0

# How far a tensor looks from its pixel.
REACH = 5


def structure_tensors(lab: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the smoothed Di Zenzo tensors of a float32 picture, from gradients of known pixels alone."""
    across, down = (cv2.Sobel(lab, cv2.CV_32F, dx, 1 - dx, scale=1 / 8) for dx in (1, 0))
    sound = (~dilate(~known, 1)).astype(np.float32)
    add_channels = np.ones((1, 3), np.float32)
    entries = [
        cv2.transform(a * b, add_channels) * sound
        for a, b in ((across, across), (across, down), (down, down))
    ]
    smoothed = cv2.GaussianBlur(cv2.merge([*entries, sound]), (2 * REACH - 1,) * 2, _SIGMA)
    return np.asarray(smoothed[..., :3] / np.maximum(smoothed[..., 3:], 1e-6))


def data_term(tensors: np.ndarray, alpha: float) -> np.ndarray:
    """Return `alpha` where no direction prevails, rising to 1 on an edge (equation 3)."""
    return np.asarray(alpha + (1 - alpha) * np.exp(-_ETA / np.maximum(_squared_spread(tensors), 1e-6)))


def coherence(tensors: np.ndarray) -> np.ndarray:
    """Return how far one direction prevails, from 0 to 1."""
    return np.asarray(_squared_spread(tensors) / np.maximum(tensors[..., 0] + tensors[..., 2], 1e-3) ** 2)


def isophotes(tensors: np.ndarray) -> np.ndarray:
    """Return the unit vectors x, y along which the picture changes least."""
    steepest = np.arctan2(2 * tensors[..., 1], tensors[..., 0] - tensors[..., 2]) / 2
    return np.stack([-np.sin(steepest), np.cos(steepest)], axis=-1)


def _squared_spread(tensors: np.ndarray) -> np.ndarray:
    """Return the squared difference of the eigenvalues."""
    return np.asarray((tensors[..., 0] - tensors[..., 2]) ** 2 + 4 * tensors[..., 1] ** 2)
