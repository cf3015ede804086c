"""How far the scene travels past fixed points of the gate."""

import cv2
import numpy as np

from vinbatch.media.window import Recent
from vinbatch.motion.pairs import PairFlows
from vinbatch.motion.warping import resize_flow

_CELL = 4  # pixels between the samples that are kept
# Flow clings to a strong line, so it is read this many pixels to each side of one.
FLANK = 18


class Travel:
    """Flow is computed only for the frames asked about."""

    def __init__(self, flows: PairFlows, grey: Recent[np.ndarray]) -> None:
        self._flows = flows
        self._grey = grey
        self._steps = Recent(self._step)

    def past(self, points: np.ndarray, frames: range) -> np.ndarray:
        """Return (frames, N, 2): how far the scene has moved since the first frame at (N, 2) points x, y."""
        height, width = self._grey[frames.start].shape
        columns, rows = np.clip(points, 0, (width - 1, height - 1)).astype(int).T // _CELL
        steps = [self._steps[frame][rows, columns] for frame in frames[:-1]]
        return np.cumsum([np.zeros(points.shape), *steps], axis=0)

    def forget(self, before: int) -> None:
        self._steps.forget(before)

    def _step(self, frame: int) -> np.ndarray:
        height, width = self._grey[frame].shape
        flow = resize_flow(self._flows.coarse(frame, frame + 1), height, width)
        return cv2.resize(flow, (-(-width // _CELL), -(-height // _CELL)))
