"""Recover each hole pixel from the frames that show it, and synthesise only the rest."""

from collections.abc import Iterator

import cv2
import numpy as np

from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.motion.blind import blind_flow
from vinbatch.motion.completion import harmonic
from vinbatch.motion.warping import warp, warp_mask


class Flow(Method):
    """Follows the flow from each hole pixel to known picture."""

    @property
    def context(self) -> Context:
        return Context(1, 1)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        for frame in clip.wanted:
            hole = clip.hole(frame)
            if hole is None:
                yield Repair()
                continue
            picture = clip.picture(frame)
            canvas, missing = picture.canvas(), hole.copy()
            for other in (frame - 1, frame + 1):
                if other in clip.frames:
                    hidden = clip.hole(other)
                    hidden = np.zeros_like(hole) if hidden is None else hidden
                    flow = blind_flow(picture.grey8(), clip.picture(other).grey8(), hole, hidden)
                    found = missing & ~warp_mask(hidden, flow)
                    canvas[found] = warp(clip.picture(other).canvas(), flow, cv2.INTER_LINEAR)[found]
                    missing &= ~found
            yield Repair([Fill(clip.rect, harmonic(canvas, missing))], int(hole.sum() - missing.sum()))
