"""What neighbouring frames show of a crop: along its motion, and standing still."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.warping import pixel_grid
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip
from vinbatch.methods.embedding.vectors import Vectors
from vinbatch.methods.sources import Source

_SEARCHED = 2  # frames on each side whose patches are searched; further ones only fill their holes
_MOST_STRAIN = 0.3  # a trail that stretches the picture more has crossed a motion edge


class View(NamedTuple):
    """Another frame, moved onto the crop."""

    canvas: np.ndarray
    seen: np.ndarray
    velocity: np.ndarray


@dataclass(frozen=True)
class Window:
    """The frames within `reach` of `frame`, and the repair of the one before it."""

    clip: Clip
    vectors: Vectors
    frame: int
    reach: int
    past: Source | None

    def velocity(self, frame: int, points: np.ndarray) -> np.ndarray:
        """Return the forward motion at positions x, y, measured towards the window's middle."""
        direction = 1 if frame <= self.frame and frame + 1 in self.clip.frames else -1
        return direction * self.vectors.steps(frame, direction, points)

    def compensated(self, rect: Rect, wanted: np.ndarray) -> tuple[list[View], np.ndarray, np.ndarray]:
        """Return the nearest frames moved onto `rect`, where any frame as shot shows it, and where any does.

        Their holes are filled from further frames, as far as the `wanted` pixels need it.
        """
        points = pixel_grid(rect.height, rect.width) + np.array(rect[:2], np.float32)
        trails = self._trails(points)
        views = [
            View(*Source.of(self.clip, other).sample(places), self.velocity(other, places))
            for other, places in islice(trails, 2 * _SEARCHED)
        ]
        nearest, shown = np.zeros_like(views[0].canvas), np.zeros_like(wanted)
        for view in reversed(views):
            np.copyto(nearest, view.canvas, where=view.seen[..., None])
            shown |= view.seen
        while (lacking := wanted & ~shown).any() and (trail := next(trails, None)):
            other, places = trail
            lacking &= _strain(places - points) < _MOST_STRAIN
            nearest[lacking], shown[lacking] = Source.of(self.clip, other).sample(places[lacking])
        available = shown.copy()
        if self.past and lacking.any():
            # One step for all: a field would shear the same pixels anew in every frame.
            places = points[lacking] + np.median(self.vectors.steps(self.frame, -1, points[lacking]), axis=0)
            nearest[lacking], available[lacking] = self.past.sample(places)
        nearest = harmonic_fill(nearest, ~available).reshape(nearest.shape)
        for view in views:
            np.copyto(view.canvas, nearest, where=~view.seen[..., None])
        return views, shown, available

    def background(self, points: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (N, 2) pixels from the nearest frames that show them at rest, and which of them are found.

        Those that the previous frame hid too are taken from its repair, and added in the third result.
        """
        values = np.zeros((len(points), self.clip.layout.channels), np.float32)
        found = np.zeros(len(points), bool)
        for other in self._others():
            if not len(lacking := np.flatnonzero(~found)):
                break
            values[lacking], found[lacking] = Source.of(self.clip, other).sample(points[lacking])
            if len(shown := lacking[found[lacking]]):
                found[shown] = ~is_moving(self.velocity(other, points[shown]), threshold)
        available = found.copy()
        if self.past and self.past.hole is not None:
            columns, rows = points.astype(int).T
            kept = ~found & self.past.hole[rows, columns]
            values[kept], available[kept] = self.past.sample(points[kept])
        return values, found, available

    def _others(self) -> list[int]:
        """Return the other frames, nearest first."""
        frames = (self.frame + sign * step for step in range(1, self.reach + 1) for sign in (-1, 1))
        return [other for other in frames if other in self.clip.frames]

    def _trails(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the other frames, nearest first, with where the motion takes the points in each."""
        reached = {-1: points, 1: points}
        for other in self._others():
            direction = 1 if other > self.frame else -1
            reached[direction] = reached[direction] + self.vectors.steps(
                other - direction, direction, reached[direction]
            )
            yield other, reached[direction]


def _strain(flow: np.ndarray) -> np.ndarray:
    """Return by how much a flow changes from pixel to pixel."""
    spans = cv2.morphologyEx(flow, cv2.MORPH_GRADIENT, np.ones((9, 9), np.uint8))
    return np.asarray(np.maximum(spans[..., 0], spans[..., 1]) / 8)


def is_moving(velocity: np.ndarray, threshold: float) -> np.ndarray:
    return np.asarray(np.maximum(np.abs(velocity[..., 0]), np.abs(velocity[..., 1])) >= threshold)
