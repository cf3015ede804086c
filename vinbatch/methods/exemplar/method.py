"""The `exemplar` method: each frame is filled from itself, guided by the previous repair."""

from collections.abc import Iterator

import cv2
import numpy as np
from pydantic import Field

from vinbatch.imaging.poisson import match_rim, smooth_fill
from vinbatch.imaging.regions import outer_rim
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.methods.exemplar.greedy import Greedy, Steps
from vinbatch.methods.exemplar.history import History, Patchwork
from vinbatch.methods.exemplar.scene import PatchSize, search_areas
from vinbatch.methods.exemplar.still import fill_still

# Frames repaired and thrown away before a segment that starts inside a shot, to give it a past.
_LEAD_IN = 3
# Shading is what is left of a picture after a blur of this many pixels.
_SHADING_BLUR = 3
# How fast the guide's shading is given up as it misses the rim by more than grain would explain.
_DOUBT_GAIN, _HARMLESS_MISS, _MOST_DOUBT = 5, 0.005, 0.5


class Exemplar(Method):
    """Exemplar-based inpainting with volume patches (Hofer 2012)."""

    patch_size: PatchSize = 9
    patch_delta: int = Field(2, ge=0, le=8, description="Pixels added on each side of a patch for matching.")
    search: int = Field(50, ge=1, le=4096, description="How far from the hole sources are sought, in pixels.")
    candidates: int = Field(0, ge=0, le=10**8, description="Sources compared in full per patch; 0 for all.")
    lambda_: float = Field(0.5, alias="lambda", ge=0, le=1, description="Weight of the previous frame.")
    level: bool = Field(True, description="Match the fill's shading to its rim and to the previous frame.")

    @property
    def context(self) -> Context:
        return Context(_LEAD_IN if self.lambda_ else 0, 0)

    @property
    def _greedy(self) -> Greedy:
        return Greedy(self.patch_size, self.patch_delta, self.search, self.candidates, self.lambda_)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        past = None
        for frame in range(max(clip.frames.start, clip.wanted.start - self.context.before), clip.wanted.stop):
            crops = []
            if (hole := clip.hole(frame)) is not None:
                areas = search_areas(hole, self.search, self._greedy.radius)
                crops = [self._fill(clip, frame, rect, hole[rect.slices], past) for rect in areas]
            past = History(clip, frame, crops)
            if frame in clip.wanted:
                yield Repair([crop.fill for crop in crops])

    def _fill(self, clip: Clip, frame: int, rect: Rect, hole: np.ndarray, past: History | None) -> Patchwork:
        layout, backend = clip.layout, clip.backend
        canvas = smooth_fill(clip.picture(frame).canvas(rect), ~hole)
        guide = None
        if self.lambda_ and past:
            guide = past.warped_to(rect, canvas, hole)
        elif self.lambda_:
            guide = fill_still(canvas, hole, layout, backend, patch_size=self.patch_size)
        steps = self._greedy.steps(
            layout.to_lab8(canvas),
            hole,
            backend,
            guide=None if guide is None else layout.to_lab8(guide),
            hints=past.steps_in(rect) if past else [],
        )
        painted = self._paint(canvas, hole, steps, guide)
        return Patchwork(Fill(rect, np.where(hole[..., None], painted, canvas)), steps)

    def _paint(
        self, canvas: np.ndarray, hole: np.ndarray, steps: Steps | None, guide: np.ndarray | None
    ) -> np.ndarray:
        rim = outer_rim(hole)
        if steps is None:
            return canvas if guide is None else match_rim(guide, canvas, rim)
        if not self.level:
            return steps.replay(canvas, hole)
        patches = match_rim(steps.replay(canvas, hole | rim), canvas, rim)
        if guide is None:
            return patches
        lacking = (_expected(guide, canvas, rim) - patches) * hole[..., None]
        shading = cv2.GaussianBlur(lacking, (0, 0), _SHADING_BLUR).reshape(canvas.shape)
        return np.asarray(patches + min(1, 2 * self.lambda_) * shading)


def _expected(guide: np.ndarray, smooth: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """Return the guide levelled to the rim, and faded to the smooth fill near where it missed the rim.

    Without the fading, a subject that has left the hole would trail a ghost for ever.
    """
    expected = match_rim(guide, smooth, rim)
    correction = expected - guide
    # A change of exposure moves the whole rim alike, and is no miss.
    miss = np.abs(correction - np.median(correction[rim], axis=0)).mean(axis=2, keepdims=True)
    doubt = np.clip(_DOUBT_GAIN * (miss - _HARMLESS_MISS), 0, _MOST_DOUBT)
    return np.asarray(expected + doubt * (smooth - expected))
