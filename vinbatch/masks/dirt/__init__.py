"""Dirt: dark and bright specks that the motion-compensated pictures on both sides lack."""

import cv2
import numpy as np

from vinbatch.masks.detector import Detector
from vinbatch.masks.dirt import repeats
from vinbatch.masks.reduced import enlarged, pulled, reduced_grey, resized_flow, square
from vinbatch.media.window import Recent, Window
from vinbatch.motion.pairs import PairFlows


class Dirt(Detector):
    context = repeats.CONTEXT

    def __init__(self, pictures: Window, flows: PairFlows, shot: range, sensitivity: float) -> None:
        super().__init__(pictures, flows, shot, sensitivity)
        self._grey = Recent(lambda frame: reduced_grey(pictures[frame]))
        self._repeats = repeats.Repeats(self._grey, shot)

    def find(self, frame: int) -> np.ndarray:
        run = self._repeats.run(frame)
        grey = self._grey[run.start]
        seen = [
            pulled(self._grey[other], resized_flow(self.flows.coarse(run.start, other), grey.shape))
            for other in self._repeats.neighbours(run)
        ] or [grey]
        above = cv2.subtract(grey, cv2.dilate(np.max(seen, axis=0), square(1)))
        below = cv2.subtract(cv2.erode(np.min(seen, axis=0), square(1)), grey)
        specks = (cv2.max(above, below) > 30 * self.strictness).astype(np.uint8)
        return enlarged(cv2.dilate(specks, square(2)), self.pictures[frame].rect)

    def forget(self, before: int) -> None:
        self._grey.forget(before)
        self._repeats.forget(before)
