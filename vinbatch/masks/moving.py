"""Whatever moves against the background, with its shadow (Ebdelli 2014, section 5.2.2)."""

import cv2
import numpy as np

from vinbatch.masks.detector import Detector
from vinbatch.media.window import Recent, Window
from vinbatch.methods.holes import grown
from vinbatch.motion.backdrop import BACKDROP_PIXELS, Backdrop, foreground, solid
from vinbatch.motion.pairs import PairFlows
from vinbatch.motion.previews import preview, stretched

_FEWEST_FRAMES = 3  # of two frames that differ, neither is the odd one out
# In pixels of a preview: the gaps that are bridged within an object, and the margin for its blur.
_GAP = 11
_MARGIN = 3


class Moving(Detector):
    """A pixel moves if it differs from what most of a few distant frames show at its place."""

    context = 24

    def __init__(self, pictures: Window, flows: PairFlows, shot: range, sensitivity: float) -> None:
        super().__init__(pictures, flows, shot, sensitivity)
        self._previews = Recent(lambda frame: preview(pictures[frame], None, BACKDROP_PIXELS))
        self._backdrop = Backdrop(self._previews)

    def find(self, frame: int) -> np.ndarray:
        rect = self.pictures[frame].rect
        if len(self.shot) < _FEWEST_FRAMES:
            return np.zeros((rect.height, rect.width), bool)
        among = range(
            max(self.shot.start, frame - self.context), min(self.shot.stop, frame + self.context + 1)
        )
        own, plate = self._previews[frame], self._backdrop.plate(frame, among)
        parts = foreground(own.rgb, plate, strictness=self.strictness, shadows=True)
        disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (_GAP, _GAP))
        objects = grown(solid(cv2.morphologyEx(parts.view(np.uint8), cv2.MORPH_CLOSE, disc) > 0), _MARGIN)
        return stretched(objects.view(np.uint8), own.factor, rect, cv2.INTER_NEAREST) > 0

    def forget(self, before: int) -> None:
        self._previews.forget(before)
        self._backdrop.forget(before)
