"""The `object` method: the background is filled first, and hidden objects are drawn over it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from heapq import merge

import cv2
import numpy as np
from pydantic import Field, field_validator

from vinbatch.imaging.regions import dilate
from vinbatch.imaging.resize import upscale_rect
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Context, Method, Repair
from vinbatch.methods.objects.cast import Cast
from vinbatch.methods.objects.tracks import Tracker
from vinbatch.methods.sources import Collage, Source, in_turn, previews_of, registered, sides
from vinbatch.motion.background import BACKGROUND_PROXY_PIXELS
from vinbatch.motion.registration import RegionRegistration

_BACKGROUND_FRAMES = 7  # on each side
_TOLERANCE = 0.05  # a frame that misses the hole's rim by more is not aligned with it
_FEWEST_STEPS = 3  # what was followed for less is noise
_HALO = 2  # pixels of a preview round an object that are not background


class ObjectBased(Method):
    """Continues objects that repeat their motion, such as walkers, behind a hole (Mahalingam 2010)."""

    reach: int = Field(40, ge=8, le=300, description="Frames each way that give templates and background.")
    window: int = Field(5, ge=3, le=15, description="Consecutive templates that are matched together; odd.")

    @field_validator("window")
    @classmethod
    def _centred(cls, window: int) -> int:
        if window % 2 == 0:
            raise ValueError("the middle template of a window is used, so give an odd number")
        return window

    @property
    def context(self) -> Context:
        return Context(self.reach, self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        tracker = Tracker(previews_of(clip, BACKGROUND_PROXY_PIXELS), clip.frames.start)
        cast = Cast(clip, tracker, self.window)

        def prepare(frame: int) -> None:
            stop = min(clip.frames.stop, frame + self.reach + 1)
            with clip.clock.stage("flow", frame):
                tracker.advance(range(max(clip.frames.start, frame - self.reach), stop), self.reach)
            cast.plan(range(frame, stop))

        backgrounds = in_turn(clip, prepare, partial(self._background, tracker))
        for frame, repair in zip(clip.wanted, backgrounds, strict=True):
            yield replace(repair, fills=cast.drawn(frame, repair.fills))

    def _background(self, tracker: Tracker, collage: Collage, past: Source | None) -> None:
        """Fill from the nearest frames that show the background, then from the previous repair."""
        clip, frame = collage.clip, collage.frame
        collage.avoid = _objects(tracker, frame, collage.rect)
        planes = RegionRegistration(tracker.proxies[frame], collage.rect, 1)
        both = (
            registered(planes, tracker.proxies, frame, side)
            for side in sides(clip, frame, _BACKGROUND_FRAMES, self.reach)
        )
        before = None
        for other, (plane,) in merge(*both, key=lambda found: abs(found[0] - frame)):
            before = plane.matrix if other == frame - 1 else before
            source, objects = Source.of(clip, other), _objects(tracker, other, clip.rect)
            hidden = objects if source.hole is None else objects | source.hole
            collage.take(replace(source, hole=hidden), plane.matrix, tolerance=_TOLERANCE)
            if collage.seen[collage.hole].all():
                break
        if past and before is not None:
            collage.take(past, before)


def _objects(tracker: Tracker, frame: int, rect: Rect) -> np.ndarray:
    """Return the full-size mask of the objects that are followed in a frame."""
    own = tracker.proxies[frame]
    mask = np.zeros_like(own.hole)
    for track in tracker.tracks:
        if track.steps >= _FEWEST_STEPS and (sighting := track.sightings.get(frame)):
            mask[sighting.rect.slices] |= sighting.mask
    return upscale_rect(dilate(mask, _HALO).view(np.uint8), own.factor, rect, cv2.INTER_NEAREST) > 0
