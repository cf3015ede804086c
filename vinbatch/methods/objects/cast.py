"""The objects to be drawn into each frame's hole."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.imaging.regions import image_rect
from vinbatch.imaging.resize import upscale_rect
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Fill
from vinbatch.methods.objects.occlusion import Placement, bridge, course, usable_templates
from vinbatch.methods.objects.tracks import Sighting, Track, Tracker
from vinbatch.methods.sources import Source

_RIM = 2  # pixels of a preview kept round a template, for its soft edge


@dataclass(frozen=True)
class Cutout:
    """An object at full size, at its place in a frame."""

    rect: Rect
    canvas: np.ndarray
    matte: np.ndarray


class Cast:
    """Plans each occlusion once, when it begins, so that the object moves smoothly through it."""

    def __init__(self, clip: Clip, tracker: Tracker, window: int) -> None:
        self._clip, self._tracker, self._window = clip, tracker, window
        self._cutouts: defaultdict[int, list[Cutout]] = defaultdict(list)
        self._planned: dict[Track, int] = {}  # the frame up to which each has been dealt with

    def plan(self, frames: range) -> None:
        """Plan for the objects that are hidden in the first of `frames`, which have all been tracked."""
        self._planned = {track: stop for track, stop in self._planned.items() if stop > frames.start}
        for track in self._tracker.tracks:
            if track not in self._planned and (hidden := self._hidden(track, frames)):
                self._planned[track] = hidden.stop
                for frame, placement in bridge(self._tracker, track, hidden, self._window).items():
                    self._cutouts[frame].append(self._cut(frame, placement))

    def drawn(self, frame: int, backgrounds: Sequence[Fill]) -> list[Fill]:
        """Return the fills with the frame's objects on top, the one that stands lowest in front."""
        cutouts = sorted(self._cutouts.pop(frame, []), key=lambda cutout: cutout.rect.bottom)
        fills = [Fill(rect, canvas.copy()) for rect, canvas in backgrounds]
        for rect, canvas in fills:
            for cutout in cutouts:
                if not (both := rect & cutout.rect).empty:
                    under, own = canvas[both.within(rect).slices], both.within(cutout.rect).slices
                    under += cutout.matte[own][..., None] * (cutout.canvas[own] - under)
        return fills

    def _hidden(self, track: Track, frames: range) -> range:
        """Return the frames from the first on in which the object's course is behind the hole."""
        templates = usable_templates(track)
        if len(templates) < 2 * self._window:
            return range(0)
        whole = {each.frame for each in templates}
        half = np.max([(each.rect.width, each.rect.height) for each in templates], axis=0) / 2 + _RIM
        for frame, centre in zip(frames, course(templates, frames), strict=True):
            hole, centre = self._tracker.proxies[frame].hole, centre - self._tracker.origins[frame]
            box = Rect(*np.rint([*(centre - half), *(centre + half)]).astype(int).tolist()) & image_rect(hole)
            if frame in whole or box.empty or not hole[box.slices].any():
                return range(frames.start, frame)
        return frames

    def _cut(self, frame: int, placement: Placement) -> Cutout:
        template, origins = placement.template, self._tracker.origins
        factor = self._tracker.proxies[frame].factor
        box = Rect(*(edge * factor for edge in template.rect.padded(_RIM)))
        rect = box & self._clip.rect
        canvas, hole = Source.of(self._clip, template.frame).crop(rect)
        shift = (placement.centre - origins[frame] - template.centre + origins[template.frame]) * factor
        across, down = np.rint(shift).astype(int).tolist()
        matte = upscale_rect(_matte(template), factor, rect.within(box)) * ~hole
        return Cutout(rect.within(Rect(-across, -down, 0, 0)), canvas, matte)


def _matte(template: Sighting) -> np.ndarray:
    soft = cv2.GaussianBlur(np.pad(template.mask, _RIM).astype(np.float32), (3, 3), 0)
    return np.asarray(np.minimum(1.5 * soft, 1))
