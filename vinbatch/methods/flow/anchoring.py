"""Keeping a fill steady from frame to frame, and from one part of a split shot to the next.

Every few frames there is an anchor. A pixel that no nearby frame shows is read from the last
anchor, and if that holds only synthesised picture, cross-faded with the next. Each anchor inherits
from the one before, except where the shot is split: that one both parts work out alike.
"""

from bisect import bisect_left
from dataclasses import replace
from functools import cached_property

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect
from vinbatch.methods.base import Clip, Context
from vinbatch.methods.flow.anchors import Anchor
from vinbatch.methods.flow.candidates import Candidate, Cast
from vinbatch.methods.flow.evidence import Evidence
from vinbatch.methods.flow.fusion import LEVEL, Fusion
from vinbatch.methods.flow.sheet import Sheet
from vinbatch.methods.flow.steps import Steps
from vinbatch.methods.flow.trails import FADE
from vinbatch.motion.registration import register

_STALE = 0.6  # the share of the ring's texture by which an inherited fill may be wrong
_MOSTLY = 0.7  # the share of a hole that stays unseen on a still camera
# In working pixels.
_STUCK = 2
_REGISTRATION_MARGIN = 96


class Anchoring:
    """The anchors on either side of the frame being repaired."""

    def __init__(self, clip: Clip, flows: Steps, context: Context) -> None:
        self._clip, self._flows, self._context = clip, flows, context
        first, last = clip.wanted.start, min(clip.wanted.stop, clip.frames[-1])
        gaps = max(1, -(-(last - first) // context.before))
        self._frames = sorted({first + (last - first) * index // gaps for index in range(gaps + 1)})
        self._past: Anchor | None = None
        self._coming: Anchor | None = None
        self._looked_ahead = False

    def around(self, frame: int) -> tuple[int | None, int]:
        """Return the frame of the last anchor, if there is one, and of the next, which may be `frame`."""
        return self._past.frame if self._past else None, self._frames[bisect_left(self._frames, frame)]

    def is_due(self, frame: int) -> bool:
        return self.around(frame)[1] == frame

    def advance(self, anchor: Anchor | None) -> None:
        """Take the frame that `is_due` as the last anchor. None stands for a frame without a hole."""
        self._past, self._coming, self._looked_ahead = anchor, None, False

    def carried(self, evidence: Evidence) -> list[Candidate]:
        """Return what the anchors hold for the pixels that the frames nearby do not show."""
        back, ahead, (_, coming) = evidence.back, evidence.ahead, self.around(evidence.frame)
        distant = np.clip((ahead.steps - np.float32(back.limit)) / FADE, 0, 1)
        need = np.where(ahead.steps > 0, distant, 1) * (back.steps == 0)
        past, real = _weigh(self._past, back.passing, need, ahead.in_reach())
        if not self._looked_ahead and ahead.passing is not None:
            doubtful = (
                (ahead.steps == 0) & (real < 0.5) | _stuck(evidence) | (coming == self._clip.wanted.stop)
            )
            if need[doubtful & ~np.isnan(ahead.passing[:, 0])].any():
                self._coming, self._looked_ahead = self._look_ahead(coming), True
        future, _ = _weigh(self._coming, ahead.passing, need, ahead.in_reach())
        both, share = (past > 0) & (future > 0), self._share_of_coming(evidence.frame)
        past[both] *= 1 - share
        future[both] *= share
        return self._carry(self._past, evidence, back.passing, past) + self._carry(
            self._coming, evidence, ahead.passing, future
        )

    def _share_of_coming(self, frame: int) -> float:
        last, coming = self.around(frame)
        progress = 1.0 if last is None else min(1.0, (frame - last) / max(coming - last - 1, 1))
        return float(np.clip(progress**2 * (3 - 2 * progress), 1e-4, 1 - 1e-4))

    def _carry(
        self, anchor: Anchor | None, evidence: Evidence, passing: np.ndarray | None, weight: np.ndarray
    ) -> list[Candidate]:
        if anchor is None or passing is None or not weight.any():
            return []
        return [anchor.carried(evidence.frame, evidence.sheet, passing, weight)]

    def _look_ahead(self, frame: int) -> Anchor | None:
        """Work out an anchor before its time, from the frames that may already be read."""
        clip, (before, after), hole = self._clip, self._context, self._clip.hole(frame)
        if hole is None:
            return None
        parent = self._past if frame != clip.wanted.stop else None
        sheet, reach = Sheet(hole, self._flows.scale), Context(before, after - before)
        evidence = Evidence(clip, self._flows, frame, sheet, reach, (parent.frame if parent else None, None))
        back, ahead = evidence.back, evidence.ahead
        weight, _ = _weigh(parent, back.passing, (back.steps == 0).astype(np.float32), ahead.in_reach())
        inherited = (
            self._carry(parent, evidence, back.passing, weight) if parent else self._from_opening(evidence)
        )
        fusion = evidence.fuse(evidence.along_layer() + inherited)
        missing = sheet.without_slivers(_stale(fusion, evidence)) | ~fusion.covered & sheet.hole
        if parent and not missing.any():
            return None  # it would only repeat its parent
        return Anchor(clip, frame, evidence.picture, fusion, missing)

    def _from_opening(self, evidence: Evidence) -> list[Candidate]:
        """On a still camera, give all parts of a split shot the fill of its first frame."""
        clip, sheet = self._clip, evidence.sheet
        unseen = (evidence.back.steps == 0) & (evidence.ahead.steps == 0)
        if clip.wanted == clip.shot or unseen.mean() < _MOSTLY or not self._opening:
            return []
        (opening, opening_hole), hole = self._opening, clip.hole(evidence.frame)
        assert hole is not None
        rect = bounding_rect(hole).padded(_REGISTRATION_MARGIN * sheet.scale) & clip.rect
        greys = evidence.picture.grey8(rect), opening.picture.grey8(rect)
        matrix = register(*greys, hole[rect.slices], opening_hole[rect.slices])
        here = sheet.points * sheet.scale - np.array(rect[:2], np.float32)
        passing = sheet.points + (cv2.transform(here[None], matrix[:2])[0] - here) / sheet.scale
        carried = self._carry(opening, evidence, passing, unseen.astype(np.float32))
        return [replace(candidate, real=0.0) for candidate in carried]

    @cached_property
    def _opening(self) -> tuple[Anchor, np.ndarray] | None:
        if self._clip.opening is None:
            return None
        picture, hole = self._clip.opening()
        if hole is None:
            return None
        sheet = Sheet(hole, self._flows.scale)
        fusion = Fusion(sheet, sheet.known(picture), [], self._clip.backend)
        return Anchor(self._clip, self._clip.shot.start, picture, fusion, sheet.hole), hole


def _weigh(
    anchor: Anchor | None, passing: np.ndarray | None, need: np.ndarray, in_reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an anchor's weight and real share for each pixel. Synthesis gives way to what is in reach."""
    weight, real = np.zeros((2, len(need)), np.float32)
    if anchor and passing is not None and len(chosen := np.flatnonzero(need * ~np.isnan(passing[:, 0]))):
        real[chosen] = anchor.history(passing[chosen])[:, 1]
        weight[chosen] = (need * np.maximum(real, 1 - in_reach))[chosen]
    return weight, real


def _stuck(evidence: Evidence) -> np.ndarray:
    """Return the unseen points that have not moved since the last anchor.

    No new picture will push out what they hold, even if it is the remains of a passer-by.
    """
    back, ahead = evidence.back, evidence.ahead
    if back.passing is None:
        return np.zeros(len(back.steps), bool)
    moved = np.abs(back.passing - evidence.sheet.points)
    return (back.steps == 0) & (ahead.steps == 0) & (moved[:, 0] + moved[:, 1] < _STUCK)


def _stale(fusion: Fusion, evidence: Evidence) -> np.ndarray:
    """Return the synthesised or stuck pixels that no longer fit their surroundings."""
    sheet, stuck = evidence.sheet, _stuck(evidence)
    doubtful = (fusion.real() < 0.5) | Cast(sheet, stuck, sheet.points).spread(stuck)
    allowed = _STALE * fusion.texture + 6 * evidence.grain.variance + (3 * LEVEL) ** 2
    return doubtful & (fusion.mean(fusion.errors) > allowed)
