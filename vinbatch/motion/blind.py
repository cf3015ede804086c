"""Flow between two pictures that have holes."""

import cv2
import numpy as np

from vinbatch.motion.completion import harmonic

# OpenCV's solver refuses, or crashes on, pictures with a shorter side.
_SMALLEST_SIDE = 32


def dense_flow(
    first: np.ndarray, second: np.ndarray, *, rough: bool = False, start: np.ndarray | None = None
) -> np.ndarray:
    """Return the flow from one uint8 grey picture to another, of any size (Kroeger et al. 2016).

    `rough` flow takes a third of the time, and is good enough to start a search from. The search
    sets out from the step x, y in `start`, or else from rest.
    """
    height, width = first.shape
    below, beside = max(0, _SMALLEST_SIDE - height), max(0, _SMALLEST_SIDE - width)
    pair = [cv2.copyMakeBorder(grey, 0, below, 0, beside, cv2.BORDER_REPLICATE) for grey in (first, second)]
    solver = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    if rough:
        solver.setPatchStride(4)
        solver.setGradientDescentIterations(12)
        solver.setVariationalRefinementIterations(0)
    initial = None if start is None else np.full((*pair[0].shape, 2), start, np.float32)
    return np.ascontiguousarray(solver.calc(*pair, initial)[:height, :width])  # type: ignore[call-overload]


def prefilled(grey: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Return a uint8 picture with its bool hole filled smoothly, so that flow does not cling to it."""
    return cv2.convertScaleAbs(harmonic(grey, hole))


def blind_flow(
    first: np.ndarray, second: np.ndarray, first_hole: np.ndarray, second_hole: np.ndarray, margin: int = 4
) -> np.ndarray:
    """Return the flow from one uint8 grey picture to another, whatever their bool holes contain.

    In both holes, and `margin` pixels round them, it is continued smoothly from outside.
    """
    pair = prefilled(first, first_hole), prefilled(second, second_hole)
    square = np.ones((2 * margin + 1, 2 * margin + 1), np.uint8)
    doubtful = cv2.dilate((first_hole | second_hole).astype(np.uint8), square) > 0
    return harmonic(dense_flow(*pair), doubtful)
