"""Whatever moves against the background, with its shadow (Ebdelli 2014, section 5.2.2)."""

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate, fill_enclosed
from vinbatch.imaging.resize import upscale_rect
from vinbatch.masks.detect.base import Detector
from vinbatch.media.window import Recent, Window
from vinbatch.motion.background import BACKGROUND_PROXY_PIXELS, BackgroundModel, find_foreground
from vinbatch.motion.dense import PairFlows
from vinbatch.motion.proxy import make_proxy

_FEWEST_FRAMES = 3  # of two frames that differ, neither is the odd one out
# In pixels of a preview: the gaps that are bridged within an object, and the margin for its blur.
_GAP = 11
_MARGIN = 3


class Moving(Detector):
    """A pixel moves if it differs from what most of a few distant frames show at its place."""

    context = 24

    def __init__(self, pictures: Window, flows: PairFlows, shot: range, sensitivity: float) -> None:
        super().__init__(pictures, flows, shot, sensitivity)
        self._previews = Recent(lambda frame: make_proxy(pictures[frame], None, BACKGROUND_PROXY_PIXELS))
        self._backdrop = BackgroundModel(self._previews)

    def find(self, frame: int) -> np.ndarray:
        rect = self.pictures[frame].rect
        if len(self.shot) < _FEWEST_FRAMES:
            return np.zeros((rect.height, rect.width), bool)
        among = range(
            max(self.shot.start, frame - self.context), min(self.shot.stop, frame + self.context + 1)
        )
        own, plate = self._previews[frame], self._backdrop.plate(frame, among)
        parts = find_foreground(own.rgb, plate, strictness=self.strictness, shadows=True)
        disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (_GAP, _GAP))
        closed = cv2.morphologyEx(parts.view(np.uint8), cv2.MORPH_CLOSE, disc) > 0
        objects = dilate(fill_enclosed(closed), _MARGIN)
        return upscale_rect(objects.view(np.uint8), own.factor, rect, cv2.INTER_NEAREST) > 0

    def forget(self, before: int) -> None:
        self._previews.forget(before)
        self._backdrop.forget(before)
