"""Whole-frame flow between nearby frames of a shot, computed once for detection and repair."""

import cv2
import numpy as np

from vinbatch.job.clock import Clock
from vinbatch.media.window import Recent, Window
from vinbatch.motion.blind import dense_flow

_WORKING_PIXELS = 500_000
_SMALLEST_SIDE = 32


class PairFlows:
    """Flow on the pictures as they are, damage included, at no more than about SD size."""

    def __init__(self, pictures: Window, clock: Clock) -> None:
        self._pictures = pictures
        self._clock = clock
        self.grey: Recent[np.ndarray] = Recent(self._reduce)
        self._from: Recent[dict[int, np.ndarray]] = Recent(lambda _: {})

    def coarse(self, frame: int, other: int) -> np.ndarray:
        """Return (h, w, 2) float32 steps x, y from `frame` to `other`, on the grid of `grey`."""
        known = self._from[frame]
        if other not in known:
            with self._clock.stage("flow", frame):
                known[other] = dense_flow(self.grey[frame], self.grey[other])
        return known[other]

    def full(self, frame: int, other: int) -> np.ndarray:
        """Return the same flow at the picture's size, in its pixels."""
        flow, rect = self.coarse(frame, other), self._pictures[frame].rect
        scale = np.array([rect.width / flow.shape[1], rect.height / flow.shape[0]], np.float32)
        return cv2.resize(flow * scale, (rect.width, rect.height))

    def forget(self, before: int) -> None:
        self.grey.forget(before)
        self._from.forget(before)

    def _reduce(self, frame: int) -> np.ndarray:
        grey = self._pictures[frame].grey8()
        factor = max(1, round((grey.size / _WORKING_PIXELS) ** 0.5))
        height, width = (max(_SMALLEST_SIDE, side // factor) for side in grey.shape)
        return cv2.resize(grey, (width, height), interpolation=cv2.INTER_AREA)
