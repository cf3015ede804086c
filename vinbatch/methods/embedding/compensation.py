"""Block motion vectors around holes, and motion-compensated views of nearby frames (section 3.4.2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.regions import bounding_rect, dilate, image_rect
from vinbatch.imaging.resize import downscale_factor, max_pool
from vinbatch.imaging.warping import pixel_grid, sample_points
from vinbatch.job.geometry import Rect
from vinbatch.kernels.image.pictures import canvas_planes
from vinbatch.media.picture import PixelLayout
from vinbatch.media.window import FrameCache
from vinbatch.methods.base import Clip
from vinbatch.methods.compositing import SourceFrame, cache_proxies
from vinbatch.motion.blocks import CELL, COMPARED, PATCH, marked_pyramid, match_pyramids

# In cells: how far a hole disturbs dense flow, and how far from it blocks are matched exactly.
_DISTURBED = 2
_MATCHED = 5
_MARGIN = 96  # proxy pixels around the holes in which motion is measured

_SEARCHED = 2  # frames on each side whose patches are searched; further ones only fill their holes
_MAX_STRAIN = 0.3  # flow that changes more from pixel to pixel has crossed a motion edge


class MotionVectors:
    """Cache of block motion vectors, in pixels, from each frame to its two neighbours."""

    def __init__(self, clip: Clip, reach: int) -> None:
        self._clip, self._reach = clip, reach
        self._proxies = cache_proxies(clip)
        self._factor = downscale_factor(clip.rect)
        self._fields: FrameCache[dict[int, tuple[Rect, np.ndarray]]] = FrameCache(lambda _: {})
        self._frame, self._holes = clip.wanted.start, Rect(0, 0, 0, 0)

    def start_frame(self, frame: int) -> None:
        """Prepare to repair `frame`: drop old vectors, and measure new ones only around its holes."""
        self._proxies.forget(frame - self._reach)
        self._fields.forget(frame - self._reach)
        if self._clip.hole(frame) is not None:
            self._frame, self._holes = frame, bounding_rect(self._proxies[frame].hole)

    def at(self, frame: int, direction: int, points: np.ndarray) -> np.ndarray:
        """Return the motion at (..., 2) points of `frame`, to the next frame (1) or the previous one (-1)."""
        fields, whole = self._fields[frame], image_rect(self._proxies[frame].hole)
        needed = self._holes.padded(_MARGIN // 3) & whole
        if direction not in fields or fields[direction][0] & needed != needed:
            rect = self._holes.padded(_MARGIN) & whole
            with self._clip.clock.stage("flow", self._frame):
                fields[direction] = rect, self._measure(frame, frame + direction, rect)
        rect, field = fields[direction]
        corner = np.array(rect[:2], np.float32)
        return sample_points(
            field, points / (CELL * self._factor) + ((0.5 / self._factor - corner) / CELL - 0.5)
        )

    def _measure(self, frame: int, other: int, rect: Rect) -> np.ndarray:
        """Return (h, w, 2) block vectors from `frame` to `other` in `rect`, interpolated over the holes."""
        pair = self._proxies[frame], self._proxies[other]
        backend, holes = self._clip.backend, [each.hole[rect.slices] for each in pair]
        unreliable = dilate(max_pool(holes[0] | holes[1], CELL), _DISTURBED)
        greys = [each.grey[None, *rect.slices] / np.float32(255) for each in pair]
        near = dilate(unreliable, _MATCHED - _DISTURBED).view(np.uint8)
        *images, wanted = backend.upload_all([*greys, *map(np.ascontiguousarray, holes), near])
        first, second = (
            marked_pyramid(backend, canvas_planes(grey), PixelLayout("grey"), 1, hole)
            for grey, hole in zip(images[:2], images[2:], strict=True)
        )
        matches = backend.download(
            match_pyramids(backend, first, [second], wanted, image_rect(near)).values[0]
        )
        lost = unreliable & (matches[..., COMPARED] < PATCH**2 / 2)
        field = interpolate_vectors(np.ascontiguousarray(matches[..., :2]), lost)
        return interpolate_vectors(cv2.medianBlur(field, 5), lost) * self._factor


def interpolate_vectors(field: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Return a (h, w, 2) field with its `lost` vectors interpolated bilinearly (equation 3.6).

    The nearest vectors to the left and right give one estimate and those above and below another;
    the shorter span counts for more. If all are lost, they are zero.
    """
    field, lost = np.where(lost[..., None], np.float32(0), field), lost.copy()
    while lost.any() and not lost.all():
        rows, columns = np.nonzero(lost)
        across, across_weight = _interpolate_rows(field, lost, rows, columns)
        down, down_weight = _interpolate_rows(field.transpose(1, 0, 2), lost.T, columns, rows)
        total = across_weight + down_weight
        field[rows, columns] = (across * across_weight + down * down_weight) / np.maximum(total, 1e-12)
        lost[rows, columns] = total[:, 0] == 0
    return field


def _interpolate_rows(
    field: np.ndarray, lost: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate the given lost cells linearly from their row; return the vectors and their weights."""
    width = lost.shape[1]
    lefts = np.maximum.accumulate(np.where(lost, -1, np.arange(width)), axis=1)[rows, columns]
    rights = np.minimum.accumulate(np.where(lost, width, np.arange(width))[:, ::-1], axis=1)[
        rows, -1 - columns
    ]
    left, right = (lefts >= 0) / (columns - lefts), (rights < width) / (rights - columns)
    summed = left[:, None] * field[rows, lefts] + right[:, None] * field[rows, rights % width]
    weight = ((lefts >= 0) | (rights < width)) / (rights - lefts)
    return summed / np.maximum(left + right, 1e-12)[:, None], weight[:, None]


class CompensatedView(NamedTuple):
    """Another frame warped onto the crop: its canvas, where that is known, and its motion."""

    canvas: np.ndarray
    seen: np.ndarray
    velocity: np.ndarray


@dataclass(frozen=True)
class TemporalWindow:
    """The frames within `reach` of `frame`, and the repair of the one before it."""

    clip: Clip
    vectors: MotionVectors
    frame: int
    reach: int
    past: SourceFrame | None

    def velocity(self, frame: int, points: np.ndarray) -> np.ndarray:
        """Return the forward motion in pixels a frame at (..., 2) points x, y of `frame`."""
        direction = 1 if frame <= self.frame and frame + 1 in self.clip.frames else -1
        return direction * self.vectors.at(frame, direction, points)

    def compensate(
        self, rect: Rect, wanted: np.ndarray
    ) -> tuple[list[CompensatedView], np.ndarray, np.ndarray]:
        """Warp the nearest frames onto `rect`; return those views and two masks of where content was found.

        The first mask counts original frames only, and the second also the previous repair. The views'
        holes are filled from further frames at the `wanted` pixels.
        """
        points = pixel_grid(rect.height, rect.width) + np.array(rect[:2], np.float32)
        trajectories = self._follow_points(points)
        views = [
            CompensatedView(*SourceFrame.of(self.clip, other).sample(places), self.velocity(other, places))
            for other, places in islice(trajectories, 2 * _SEARCHED)
        ]
        nearest, shown = np.zeros_like(views[0].canvas), np.zeros_like(wanted)
        for view in reversed(views):
            np.copyto(nearest, view.canvas, where=view.seen[..., None])
            shown |= view.seen
        while (missing := wanted & ~shown).any() and (trajectory := next(trajectories, None)):
            other, places = trajectory
            missing &= _strain(places - points) < _MAX_STRAIN
            nearest[missing], shown[missing] = SourceFrame.of(self.clip, other).sample(places[missing])
        available = shown.copy()
        if self.past and missing.any():
            # One step for all: a field would shear the same pixels anew in every frame.
            places = points[missing] + np.median(self.vectors.at(self.frame, -1, points[missing]), axis=0)
            nearest[missing], available[missing] = self.past.sample(places)
        nearest = harmonic_fill(nearest, ~available).reshape(nearest.shape)
        for view in views:
            np.copyto(view.canvas, nearest, where=~view.seen[..., None])
        return views, shown, available

    def sample_background(
        self, grid: np.ndarray, wanted: np.ndarray, hole: np.ndarray, threshold: float, radius: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Read the `wanted` pixels of an (H, W, 2) grid patch by patch, from frames that show them at rest.

        Return their values, which of them were found so, and which were found so or in the previous repair.
        """
        points, samples, usable = grid[wanted], [], []
        for other in self._frames_by_distance():
            read, shown = SourceFrame.of(self.clip, other).sample(points)
            if shown.any():
                shown[shown] = ~is_moving(self.velocity(other, points[shown]), threshold)
            samples.append(read)
            usable.append(np.zeros_like(wanted))
            usable[-1][wanted] = shown
            if shown.all() or (len(usable) >= 2 * _SEARCHED and np.any(usable, axis=0)[wanted].all()):
                break
        sources = choose_background_frames(np.array(usable), hole, radius)[wanted]
        values, found = np.array(samples)[sources, np.arange(len(points))], sources >= 0
        available = found.copy()
        if self.past and self.past.hole is not None:
            columns, rows = points.astype(int).T
            kept = ~found & self.past.hole[rows, columns]
            values[kept], available[kept] = self.past.sample(points[kept])
        return values, found, available

    def _frames_by_distance(self) -> list[int]:
        """Return the numbers of the other frames in the window, nearest first."""
        frames = (self.frame + sign * step for step in range(1, self.reach + 1) for sign in (-1, 1))
        return [other for other in frames if other in self.clip.frames]

    def _follow_points(self, points: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each other frame, nearest first, with positions to which the motion takes `points` in it."""
        reached = {-1: points, 1: points}
        for other in self._frames_by_distance():
            direction = 1 if other > self.frame else -1
            reached[direction] = reached[direction] + self.vectors.at(
                other - direction, direction, reached[direction]
            )
            yield other, reached[direction]


def choose_background_frames(usable: np.ndarray, hole: np.ndarray, radius: int) -> np.ndarray:
    """Return for each pixel the frame to copy it from, or -1 (Ebdelli 2014, algorithm 2).

    `usable` is (frames, H, W) bool, nearest frame first. The patch with the highest confidence times share
    of frames that show it goes first, and is copied from the frame that shows most of it.
    """
    side, sources = (2 * radius + 1,) * 2, np.full(hole.shape, -1)
    confidence, pending = (~hole).astype(np.float32), np.asarray(usable.any(axis=0))

    def patch_means(image: np.ndarray) -> np.ndarray:
        return cv2.blur(image.astype(np.float32), side, borderType=cv2.BORDER_CONSTANT)[::radius, ::radius]

    shown = patch_means(usable.mean(axis=0))
    while pending.any():
        # All patches near the highest priority are filled in one round, in order.
        priority = (patch_means(confidence) + 1e-3) * shown * (patch_means(pending) > 0.5 / side[0] ** 2)
        order = np.argsort(-priority, axis=None, kind="stable")[
            : np.count_nonzero(priority >= priority.max() / 2)
        ]
        for y, x in radius * np.column_stack(np.unravel_index(order, priority.shape)):
            patch = np.s_[max(y - radius, 0) : y + radius + 1, max(x - radius, 0) : x + radius + 1]
            offered = usable[:, *patch] & pending[patch]
            best = offered.sum(axis=(1, 2)).argmax()
            sources[patch][offered[best]], pending[patch][offered[best]] = best, False
            confidence[patch][offered[best] & hole[patch]] = confidence[patch].mean()
    return sources


def _strain(flow: np.ndarray) -> np.ndarray:
    """Return the (H, W) local rate of change of a flow, in pixels per pixel."""
    spans = cv2.morphologyEx(flow, cv2.MORPH_GRADIENT, np.ones((9, 9), np.uint8))
    return np.asarray(np.maximum(spans[..., 0], spans[..., 1]) / 8)


def is_moving(velocity: np.ndarray, threshold: float) -> np.ndarray:
    """Return where a (..., 2) velocity reaches `threshold` pixels a frame along either axis."""
    return np.asarray(np.maximum(np.abs(velocity[..., 0]), np.abs(velocity[..., 1])) >= threshold)
