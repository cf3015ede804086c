"""What the frames within reach show of one frame's hole."""

from functools import cached_property

import numpy as np

from vinbatch.methods.base import Clip, Context
from vinbatch.methods.flow.candidates import Candidate, recovered
from vinbatch.methods.flow.fusion import Fusion
from vinbatch.methods.flow.grain import Grain, measure_grain
from vinbatch.methods.flow.sheet import Sheet
from vinbatch.methods.flow.steps import Steps
from vinbatch.methods.flow.trails import Trail, trace

_LOCAL_WEIGHT = 0.7  # of the nearest motion, against the dominant layer's


class Evidence:
    """A frame's hole pixels, followed both ways for `reach` frames, past the given anchor frames."""

    def __init__(
        self,
        clip: Clip,
        flows: Steps,
        frame: int,
        sheet: Sheet,
        reach: Context,
        anchors: tuple[int | None, int | None],
    ) -> None:
        self._clip, self._flows, self.frame, self.sheet = clip, flows, frame, sheet
        self.back = trace(clip, flows, sheet.points, frame, -reach.before, anchor=anchors[0])
        self.ahead = trace(clip, flows, sheet.points, frame, reach.after, anchor=anchors[1])
        self.picture = clip.picture(frame)
        self._known = sheet.known(self.picture)

    @cached_property
    def grain(self) -> Grain:
        return measure_grain(self._clip, self._flows, self.frame)

    def along_layer(self) -> list[Candidate]:
        """Return what is seen by following the dominant layer."""
        back, ahead = self.back, self.ahead
        return self._sampled(back, back.nearness()) + self._sampled(
            ahead, ahead.nearness() * ahead.in_reach()
        )

    def along_local(self) -> list[Candidate]:
        """Return what is seen by following the nearest motion, where that leads elsewhere."""
        found = []
        for trail in (self.back, self.ahead):
            if trail.layered:
                reach = trail.direction * self.back.limit
                own = trace(self._clip, self._flows, self.sheet.points, self.frame, reach, local=True)
                gap = np.abs(own.ends - trail.ends)
                apart = np.clip(gap[:, 0] + gap[:, 1] - 1, 0, 1)
                found += self._sampled(own, _LOCAL_WEIGHT * own.nearness() * own.in_reach() * apart)
        return found

    def fuse(self, candidates: list[Candidate]) -> Fusion:
        return Fusion(self.sheet, self._known, candidates, self._clip.backend, moving=self._is_moving())

    def _is_moving(self) -> bool:
        covers, frame = self._flows.covers, self.frame
        others = (other for other in (frame - 1, frame + 1) if other in self._clip.frames)
        return any(not np.array_equal(covers[frame].cells, covers[other].cells) for other in others)

    def _sampled(self, trail: Trail, weight: np.ndarray) -> list[Candidate]:
        return [recovered(self._clip, self.frame, self.sheet, trail, weight)] if weight.any() else []
