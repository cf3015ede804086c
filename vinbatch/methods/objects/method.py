"""Filling the background, and drawing the hidden objects over it."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from heapq import merge
from typing import ClassVar

import cv2
import numpy as np
from pydantic import Field, field_validator

from vinbatch.imaging.regions import bounding_rect, dilate, image_rect, scale_rect
from vinbatch.imaging.resize import upscale_rect
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.methods.compositing import (
    Composite,
    SourceFrame,
    cache_proxies,
    pick_source_frames,
    register_sources,
    repair_by_compositing,
)
from vinbatch.methods.objects.kalman import KalmanBackground
from vinbatch.methods.objects.templates import (
    TemplatePlacement,
    plan_occlusion,
    predict_path,
    usable_templates,
)
from vinbatch.methods.objects.tracking import MultiObjectTracker, ObjectDetection, ObjectTrack
from vinbatch.motion.background import BACKGROUND_PROXY_PIXELS
from vinbatch.motion.registration import RegionRegistration

_MATTE_MARGIN = 2  # proxy pixels kept around a template, for its soft edge

_BACKGROUND_FRAMES = 7  # source frames on each side
_KALMAN_FRAMES = 8  # before a hole, from which its background is filtered
_MAX_RIM_ERROR = 0.05  # mean error on the hole's rim, as a share of peak, for a frame to be used
_MIN_TRACK_STEPS = 3  # a track of fewer frames is noise
_HALO = 2  # proxy pixels around an object that do not count as background


@dataclass(frozen=True)
class _Cutout:
    """An object's full-size canvas and alpha matte, at the place where it is drawn."""

    track: ObjectTrack
    rect: Rect
    canvas: np.ndarray
    matte: np.ndarray


class _ObjectCompositor:
    """Draws hidden objects into the fills. Each occlusion is planned once, so that the motion is smooth."""

    def __init__(self, clip: Clip, tracker: MultiObjectTracker, window: int) -> None:
        self._clip, self._tracker, self._window = clip, tracker, window
        self._cutouts: defaultdict[int, list[_Cutout]] = defaultdict(list)
        self._planned: dict[ObjectTrack, int] = {}  # the frame up to which each has been dealt with

    def plan(self, frames: range) -> None:
        """Choose what to draw for each object that becomes hidden in the first of the tracked `frames`."""
        self._planned = {track: stop for track, stop in self._planned.items() if stop > frames.start}
        for track in self._tracker.tracks:
            if track not in self._planned and (hidden := self._hidden_frames(track, frames)):
                self._planned[track] = hidden.stop
                for frame, placement in plan_occlusion(self._tracker, track, hidden, self._window).items():
                    self._cutouts[frame].append(self._cut_out(track, frame, placement))

    def draw(self, frame: int, backgrounds: Sequence[Fill]) -> list[Fill]:
        """Return the background fills with the frame's objects drawn on top, the lowest object in front."""
        cutouts = sorted(self._cutouts.pop(frame, []), key=lambda cutout: cutout.rect.bottom)
        fills = [Fill(rect, canvas.copy()) for rect, canvas in backgrounds]
        for rect, canvas in fills:
            for cutout in cutouts:
                if not (both := rect & cutout.rect).empty:
                    under, own = canvas[both.within(rect).slices], both.within(cutout.rect).slices
                    under += cutout.matte[own][..., None] * (cutout.canvas[own] - under)
        return fills

    def undrawn(self, frame: int) -> list[ObjectTrack]:
        """Return the objects that touch the hole in a frame, but for which no template is drawn."""
        drawn = {cutout.track for cutout in self._cutouts.get(frame, [])}
        near = self._tracker.proxies[frame].hole_distance <= 2 * _HALO
        return [
            track
            for track in self._tracker.tracks
            if track not in drawn
            and (seen := track.detections.get(frame))
            and near[seen.rect.slices][seen.mask].any()
        ]

    def _hidden_frames(self, track: ObjectTrack, frames: range) -> range:
        """Return the leading run of `frames` in which the object's predicted path is behind the hole."""
        templates = usable_templates(track)
        if len(templates) < 2 * self._window:
            return range(0)
        whole = {each.frame for each in templates}
        half = np.max([(each.rect.width, each.rect.height) for each in templates], axis=0) / 2 + _MATTE_MARGIN
        for frame, centre in zip(frames, predict_path(templates, frames), strict=True):
            hole, centre = self._tracker.proxies[frame].hole, centre - self._tracker.origins[frame]
            box = Rect(*np.rint([*(centre - half), *(centre + half)]).astype(int).tolist()) & image_rect(hole)
            if frame in whole or box.empty or not hole[box.slices].any():
                return range(frames.start, frame)
        return frames

    def _cut_out(self, track: ObjectTrack, frame: int, placement: TemplatePlacement) -> _Cutout:
        """Cut a template out of its frame at full size, and move it to its place in `frame`."""
        template, origins = placement.template, self._tracker.origins
        factor = self._tracker.proxies[frame].factor
        box = Rect(*(edge * factor for edge in template.rect.padded(_MATTE_MARGIN)))
        rect = box & self._clip.rect
        canvas, hole = SourceFrame.of(self._clip, template.frame).crop(rect)
        shift = (placement.centre - origins[frame] - template.centre + origins[template.frame]) * factor
        across, down = np.rint(shift).astype(int).tolist()
        matte = upscale_rect(_soft_matte(template), factor, rect.within(box)) * ~hole
        return _Cutout(track, rect.within(Rect(-across, -down, 0, 0)), canvas, matte)


def _soft_matte(template: ObjectDetection) -> np.ndarray:
    """Return a template's mask as a padded float32 alpha matte with a soft edge."""
    soft = cv2.GaussianBlur(np.pad(template.mask, _MATTE_MARGIN).astype(np.float32), (3, 3), 0)
    return np.asarray(np.minimum(1.5 * soft, 1))


class ObjectBased(Method):
    """Continues objects that repeat their motion, such as walkers, behind a hole (Mahalingam 2010)."""

    version: ClassVar[int] = 4

    reach: int = Field(40, ge=8, le=300, description="Frames each way that give templates and background.")
    window: int = Field(5, ge=3, le=15, description="Consecutive templates that are matched together; odd.")

    @field_validator("window")
    @classmethod
    def _require_odd(cls, window: int) -> int:
        """Return the window length unchanged, or raise ValueError if it is even."""
        if window % 2 == 0:
            raise ValueError("the middle template of a window is used, so give an odd number")
        return window

    @property
    def context(self) -> Context:
        """The frames read around the current one: `reach` each way."""
        return Context(self.reach, self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield each wanted frame's repair: the background, with hidden objects drawn over it."""
        tracker = MultiObjectTracker(cache_proxies(clip, BACKGROUND_PROXY_PIXELS), clip.frames.start)
        compositor = _ObjectCompositor(clip, tracker, self.window)
        background = KalmanBackground(clip.picture(clip.wanted.start))

        def prepare(frame: int) -> None:
            stop = min(clip.frames.stop, frame + self.reach + 1)
            with clip.clock.stage("flow", frame):
                tracker.advance(range(max(clip.frames.start, frame - self.reach), stop), self.reach)
            compositor.plan(range(frame, stop))
            first = frame if frame > clip.wanted.start else max(clip.frames.start, frame - _KALMAN_FRAMES)
            for each in range(first, frame + 1):
                _learn_background(
                    clip, tracker, background, each, range(each, min(stop, each + _KALMAN_FRAMES + 1))
                )

        backgrounds = repair_by_compositing(
            clip, prepare, partial(self._copy_background, tracker, compositor, background)
        )
        for frame, repair in zip(clip.wanted, backgrounds, strict=True):
            yield replace(repair, fills=compositor.draw(frame, repair.fills))

    def _copy_background(
        self,
        tracker: MultiObjectTracker,
        compositor: _ObjectCompositor,
        background: KalmanBackground,
        composite: Composite,
        past: SourceFrame | None,
    ) -> None:
        """Fill a composite from the filtered background, the nearest frames, then the previous repair."""
        clip, frame = composite.clip, composite.frame
        # Background in the place of an object that is not drawn would cut a piece out of it.
        scenery = compositor.undrawn(frame)
        composite.avoid = _object_mask(tracker, frame, composite.rect, scenery)
        composite.copy_from(background.estimate(), np.eye(3), tolerance=_MAX_RIM_ERROR)
        if composite.seen[composite.hole].all():
            return
        planes = RegionRegistration(tracker.proxies[frame], composite.rect)
        both = (
            register_sources(planes, tracker.proxies, frame, side)
            for side in pick_source_frames(clip, frame, _BACKGROUND_FRAMES, self.reach)
        )
        before = None
        for other, (plane,) in merge(*both, key=lambda found: abs(found[0] - frame)):
            before = plane.matrix if other == frame - 1 else before
            source, objects = SourceFrame.of(clip, other), _object_mask(tracker, other, clip.rect, scenery)
            hidden = objects if source.hole is None else objects | source.hole
            composite.copy_from(replace(source, hole=hidden), plane.matrix, tolerance=_MAX_RIM_ERROR)
            if composite.seen[composite.hole].all():
                break
        if past and before is not None:
            composite.copy_from(past, before)


def _learn_background(
    clip: Clip, tracker: MultiObjectTracker, background: KalmanBackground, frame: int, coming: range
) -> None:
    """Show the filter a frame, around the holes of the `coming` frames.

    It starts anew if the camera moved.
    """
    if frame - 1 in tracker.origins and not tracker.is_still(frame - 1):
        background.reset()
    holes = np.any([tracker.proxies[other].hole for other in coming], axis=0)
    rect = scale_rect(bounding_rect(holes).padded(2 * _HALO), tracker.proxies[frame].factor) & clip.rect
    background.observe(SourceFrame.of(clip, frame), rect, _object_mask(tracker, frame, rect))


def _object_mask(
    tracker: MultiObjectTracker, frame: int, rect: Rect, ignored: Collection[ObjectTrack] = ()
) -> np.ndarray:
    """Return the full-size bool mask, inside `rect`, of a frame's tracked objects that are not `ignored`."""
    own = tracker.proxies[frame]
    mask = np.zeros_like(own.hole)
    for track in tracker.tracks:
        if (
            track.steps >= _MIN_TRACK_STEPS
            and track not in ignored
            and (detection := track.detections.get(frame))
        ):
            mask[detection.rect.slices] |= detection.mask
    return upscale_rect(dilate(mask, _HALO).view(np.uint8), own.factor, rect, cv2.INTER_NEAREST) > 0
