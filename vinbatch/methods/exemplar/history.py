"""The previous frame's repair, and what it predicts for the next frame (Hofer 2012, section 4.5)."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.warping import warp
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Fill
from vinbatch.methods.exemplar.greedy import Steps
from vinbatch.motion.dense import masked_flow

# Copied vectors change abruptly from patch to patch, which would tear the warped picture.
_FLOW_BLUR = 4


class Patchwork(NamedTuple):
    """One repaired crop, and the patches it was made of if any were to be had."""

    fill: Fill
    steps: Steps | None


@dataclass(frozen=True)
class History:
    """A repaired frame."""

    clip: Clip
    frame: int
    crops: list[Patchwork]

    def steps_in(self, rect: Rect) -> list[Steps]:
        """Return this frame's steps in the coordinates of a crop."""
        return [
            steps.moved(fill.rect, rect)
            for fill, steps in self.crops
            if steps and not (fill.rect & rect).empty
        ]

    def warped_to(self, rect: Rect, canvas: np.ndarray, hole: np.ndarray) -> np.ndarray:
        """Return the repaired frame moved onto a crop of the next one.

        Inside this frame's hole, each patch brings the flow of the place it was copied from.
        """
        before, own_hole = self._crop(rect)
        with self.clip.clock.stage("flow", self.frame + 1):
            first, second = map(self.clip.layout.to_grey8, (before, canvas))
            flow = masked_flow(first, second, own_hole, hole)
        for steps in self.steps_in(rect):
            flow = steps.replay(flow, own_hole)
        np.copyto(flow, cv2.GaussianBlur(flow, (0, 0), _FLOW_BLUR), where=own_hole[..., None])
        backward = -flow
        for _ in range(2):
            backward = -warp(flow, backward)
        return warp(before, backward, cv2.INTER_CUBIC)

    def _crop(self, rect: Rect) -> tuple[np.ndarray, np.ndarray]:
        canvas, hole = self.clip.picture(self.frame).canvas(rect), self.clip.hole(self.frame)
        for fill, _ in self.crops:
            if not (both := fill.rect & rect).empty:
                canvas[both.within(rect).slices] = fill.canvas[both.within(fill.rect).slices]
        return canvas, np.zeros(canvas.shape[:2], bool) if hole is None else hole[rect.slices]
