"""Detecting objects that move against the background, with their shadows (Ebdelli 2014, section 5.2.2)."""

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate, fill_enclosed
from vinbatch.imaging.resize import upscale_rect
from vinbatch.masks.detect.base import Detection, Detector, DetectorInput, DetectorSettings
from vinbatch.media.window import FrameCache
from vinbatch.motion.background import BACKGROUND_PROXY_PIXELS, BackgroundModel, find_foreground
from vinbatch.motion.proxy import make_proxy

_MIN_SHOT_FRAMES = 3  # with two frames, it cannot be told which one shows the background
# In pixels of the proxy: the gaps that are bridged within an object, and the margin for its blur.
_MAX_GAP = 11
_MARGIN = 3


class Moving(Detector):
    """Marks the pixels that differ from a background plate, which is built from distant frames."""

    context = 24

    def __init__(self, source: DetectorInput, settings: DetectorSettings) -> None:
        super().__init__(source, settings)
        self._proxies = FrameCache(
            lambda frame: make_proxy(source.pictures[frame], None, BACKGROUND_PROXY_PIXELS)
        )
        self._background = BackgroundModel(self._proxies)

    def find(self, frame: int) -> Detection:
        """Return the moving objects and their shadows in `frame`."""
        rect = self.pictures[frame].rect
        if len(self.shot) < _MIN_SHOT_FRAMES:
            return self.nothing(frame)
        neighbours = range(
            max(self.shot.start, frame - self.context), min(self.shot.stop, frame + self.context + 1)
        )
        own, plate = self._proxies[frame], self._background.plate(frame, neighbours)
        parts = find_foreground(own.rgb, plate, strictness=self.strictness, shadows=True)
        disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (_MAX_GAP, _MAX_GAP))
        closed = cv2.morphologyEx(parts.view(np.uint8), cv2.MORPH_CLOSE, disc) > 0
        objects = dilate(fill_enclosed(closed), _MARGIN)
        return Detection(upscale_rect(objects.view(np.uint8), own.factor, rect, cv2.INTER_NEAREST) > 0)

    def forget(self, before: int) -> None:
        """Drop the cached proxies and background data of frames earlier than `before`."""
        self._proxies.forget(before)
        self._background.forget(before)
