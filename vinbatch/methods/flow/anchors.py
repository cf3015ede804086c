"""Anchor frames, whose fill is carried along the flow so that synthesised texture stays steady."""

from bisect import bisect_left
from dataclasses import replace
from functools import cached_property

import cv2
import numpy as np

from vinbatch.imaging.poisson import forward_differences
from vinbatch.imaging.regions import bounding_rect, downscale_rect
from vinbatch.imaging.resize import downscale_planes
from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip, Context
from vinbatch.methods.flow.atlas import HoleAtlas, ScatteredPixels, synthesise
from vinbatch.methods.flow.blending import LEVEL, CandidateBlend
from vinbatch.methods.flow.candidates import (
    FADE,
    FillCandidate,
    Trajectories,
    WarpMap,
    footprint,
    sample_picture,
    sample_trajectories,
    trace,
)
from vinbatch.methods.flow.fields import FlowCache
from vinbatch.methods.flow.grain import GrainModel, measure_grain
from vinbatch.motion.registration import register

_LOCAL_WEIGHT = 0.7  # of the nearest motion, against the dominant layer's

_SYNTHETIC_AGE = 25.0  # synthesised pixels count as much as real ones this many frames old
_SPARE = 16  # pixels by which a crop is made larger than needed, so that it serves again

_STALE = 0.6  # the share of the ring's texture by which an inherited fill may be wrong
_MOSTLY = 0.7  # the share of a hole that stays unseen on a still camera
# In working pixels.
_STUCK = 2
_REGISTRATION_MARGIN = 96


class FrameCandidates:
    """A frame's hole pixels, followed both ways for `reach` frames, past the given anchor frames."""

    def __init__(
        self,
        clip: Clip,
        flows: FlowCache,
        frame: int,
        sheet: HoleAtlas,
        reach: Context,
        anchors: tuple[int | None, int | None],
    ) -> None:
        self._clip, self._flows, self.frame, self.sheet = clip, flows, frame, sheet
        self.back = trace(clip, flows, sheet.points, frame, -reach.before, anchor=anchors[0])
        self.ahead = trace(clip, flows, sheet.points, frame, reach.after, anchor=anchors[1])
        self.picture = clip.picture(frame)
        self._known = sheet.known(self.picture)

    @cached_property
    def grain(self) -> GrainModel:
        return measure_grain(self._clip, self._flows, self.frame)

    def along_layer(self) -> list[FillCandidate]:
        """Return what is seen by following the dominant layer."""
        back, ahead = self.back, self.ahead
        return self._sampled(back, back.nearness()) + self._sampled(
            ahead, ahead.nearness() * ahead.in_reach()
        )

    def along_local(self) -> list[FillCandidate]:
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

    def fuse(self, candidates: list[FillCandidate]) -> CandidateBlend:
        return CandidateBlend(
            self.sheet, self._known, candidates, self._clip.backend, moving=self._is_moving()
        )

    def _is_moving(self) -> bool:
        covers, frame = self._flows.covers, self.frame
        others = (other for other in (frame - 1, frame + 1) if other in self._clip.frames)
        return any(not np.array_equal(covers[frame].cells, covers[other].cells) for other in others)

    def _sampled(self, trail: Trajectories, weight: np.ndarray) -> list[FillCandidate]:
        return (
            [sample_trajectories(self._clip, self.frame, self.sheet, trail, weight)] if weight.any() else []
        )


class AnchorFrame:
    """A picture and a blend for its hole, with the `missing` pixels synthesised.

    Most anchors are never read, so nothing is worked out until then.
    """

    def __init__(
        self, clip: Clip, frame: int, picture: Picture, fusion: CandidateBlend, missing: np.ndarray
    ) -> None:
        self._clip, self.frame, self.picture = clip, frame, picture
        self._fusion, self._missing = fusion, missing & fusion.sheet.hole
        self._crop: tuple[Rect, Picture] | None = None

    def history(self, points: np.ndarray) -> np.ndarray:
        """Return (N, 2): the age and the real share of the anchor at working positions."""
        height, width, _ = self._history.shape
        x, y = np.rint(points).astype(np.intp).T
        return self._history.reshape(-1, 2).take(y.clip(0, height - 1) * width + x.clip(0, width - 1), axis=0)

    def carried(self, frame: int, sheet: HoleAtlas, passing: np.ndarray, weight: np.ndarray) -> FillCandidate:
        """Sample the anchor where those of the sheet's points that have a `weight` pass it."""
        cast, clip = WarpMap(sheet, weight > 0, passing), self._clip
        rect, filled = self._filled(footprint(cast.points, clip.rect))
        found = sample_picture(filled, None, cast.points - np.array(rect[:2], np.float32), clip.backend)
        values = cast.images(found, clip.layout.channels)
        age, real = self.history(np.nan_to_num(passing)).T
        age = np.clip(age + abs(frame - self.frame), 1, _SYNTHETIC_AGE)
        return FillCandidate(
            values, forward_differences(values), *map(cast.spread, (weight / np.sqrt(age), age, real))
        )

    def _filled(self, needed: Rect) -> tuple[Rect, Picture]:
        if self._crop is None or needed & self._crop[0] != needed:
            rect = needed.padded(_SPARE) & self._clip.rect
            canvas = self._filling.paste(self.picture.canvas(rect), rect)
            layout = replace(self._clip.layout, is_float=True, chroma_shift=(0, 0))
            self._crop = rect, Picture(layout, tuple(canvas.transpose(2, 0, 1).copy()))
        return self._crop

    @cached_property
    def _filling(self) -> ScatteredPixels:
        sheet = self._fusion.sheet
        return sheet.pixels(synthesise(self._clip, self.picture, sheet, self._fusion.plain(), self._missing))

    @cached_property
    def _history(self) -> np.ndarray:
        sheet = self._fusion.sheet
        real = self._fusion.real() * ~self._missing
        planes = downscale_planes(
            np.stack([np.where(real > 0, self._fusion.age(), _SYNTHETIC_AGE), real]), sheet.scale
        )
        working = downscale_rect(self._clip.rect, sheet.scale)
        history = np.zeros((working.height, working.width, 2), np.float32)
        history[..., 1] = 1
        return ScatteredPixels(sheet.points.astype(np.intp), planes[:, sheet.squares]).paste(history, working)


class AnchorSchedule:
    """The anchors on either side of the frame being repaired."""

    def __init__(self, clip: Clip, flows: FlowCache, context: Context) -> None:
        self._clip, self._flows, self._context = clip, flows, context
        first, last = clip.wanted.start, min(clip.wanted.stop, clip.frames[-1])
        gaps = max(1, -(-(last - first) // context.before))
        self._frames = sorted({first + (last - first) * index // gaps for index in range(gaps + 1)})
        self._past: AnchorFrame | None = None
        self._coming: AnchorFrame | None = None
        self._looked_ahead = False

    def around(self, frame: int) -> tuple[int | None, int]:
        """Return the frame of the last anchor, if there is one, and of the next, which may be `frame`."""
        return self._past.frame if self._past else None, self._frames[bisect_left(self._frames, frame)]

    def is_due(self, frame: int) -> bool:
        return self.around(frame)[1] == frame

    def advance(self, anchor: AnchorFrame | None) -> None:
        """Take the frame that `is_due` as the last anchor. None stands for a frame without a hole."""
        self._past, self._coming, self._looked_ahead = anchor, None, False

    def carried(self, evidence: FrameCandidates) -> list[FillCandidate]:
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
        self,
        anchor: AnchorFrame | None,
        evidence: FrameCandidates,
        passing: np.ndarray | None,
        weight: np.ndarray,
    ) -> list[FillCandidate]:
        if anchor is None or passing is None or not weight.any():
            return []
        return [anchor.carried(evidence.frame, evidence.sheet, passing, weight)]

    def _look_ahead(self, frame: int) -> AnchorFrame | None:
        """Work out an anchor before its time, from the frames that may already be read."""
        clip, (before, after), hole = self._clip, self._context, self._clip.hole(frame)
        if hole is None:
            return None
        parent = self._past if frame != clip.wanted.stop else None
        sheet, reach = HoleAtlas(hole, self._flows.scale), Context(before, after - before)
        evidence = FrameCandidates(
            clip, self._flows, frame, sheet, reach, (parent.frame if parent else None, None)
        )
        back, ahead = evidence.back, evidence.ahead
        weight, _ = _weigh(parent, back.passing, (back.steps == 0).astype(np.float32), ahead.in_reach())
        inherited = (
            self._carry(parent, evidence, back.passing, weight) if parent else self._from_opening(evidence)
        )
        fusion = evidence.fuse(evidence.along_layer() + inherited)
        missing = sheet.without_slivers(_stale(fusion, evidence)) | ~fusion.covered & sheet.hole
        if parent and not missing.any():
            return None  # it would only repeat its parent
        return AnchorFrame(clip, frame, evidence.picture, fusion, missing)

    def _from_opening(self, evidence: FrameCandidates) -> list[FillCandidate]:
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
    def _opening(self) -> tuple[AnchorFrame, np.ndarray] | None:
        if self._clip.opening is None:
            return None
        picture, hole = self._clip.opening()
        if hole is None:
            return None
        sheet = HoleAtlas(hole, self._flows.scale)
        fusion = CandidateBlend(sheet, sheet.known(picture), [], self._clip.backend)
        return AnchorFrame(self._clip, self._clip.shot.start, picture, fusion, sheet.hole), hole


def _weigh(
    anchor: AnchorFrame | None, passing: np.ndarray | None, need: np.ndarray, in_reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an anchor's weight and real share for each pixel. Synthesis gives way to what is in reach."""
    weight, real = np.zeros((2, len(need)), np.float32)
    if anchor and passing is not None and len(chosen := np.flatnonzero(need * ~np.isnan(passing[:, 0]))):
        real[chosen] = anchor.history(passing[chosen])[:, 1]
        weight[chosen] = (need * np.maximum(real, 1 - in_reach))[chosen]
    return weight, real


def _stuck(evidence: FrameCandidates) -> np.ndarray:
    """Return the unseen points that have not moved since the last anchor.

    No new picture will push out what they hold, even if it is the remains of a passer-by.
    """
    back, ahead = evidence.back, evidence.ahead
    if back.passing is None:
        return np.zeros(len(back.steps), bool)
    moved = np.abs(back.passing - evidence.sheet.points)
    return (back.steps == 0) & (ahead.steps == 0) & (moved[:, 0] + moved[:, 1] < _STUCK)


def _stale(fusion: CandidateBlend, evidence: FrameCandidates) -> np.ndarray:
    """Return the synthesised or stuck pixels that no longer fit their surroundings."""
    sheet, stuck = evidence.sheet, _stuck(evidence)
    doubtful = (fusion.real() < 0.5) | WarpMap(sheet, stuck, sheet.points).spread(stuck)
    allowed = _STALE * fusion.texture + 6 * evidence.grain.variance + (3 * LEVEL) ** 2
    return doubtful & (fusion.mean(fusion.errors) > allowed)
