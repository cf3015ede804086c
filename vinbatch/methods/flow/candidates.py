"""Following hole pixels along the flow to frames that show them, and sampling there."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.poisson import edge_minimum, forward_differences
from vinbatch.imaging.regions import downscale_rect, scale_rect
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.tracing import LOST, PHASES, TAPS, advance_points, sample_planes
from vinbatch.kernels.table import Backend
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip
from vinbatch.methods.flow.atlas import HoleAtlas
from vinbatch.methods.flow.fields import FlowCache

FADE = 4  # frames over which one source takes over from another

_CHROMA_GRID = 4  # crops start on the grid of any subsampling


class Trajectories(NamedTuple):
    """Where each of a sheet's points goes, in one direction of time."""

    direction: int
    limit: int  # the most steps it may take
    steps: np.ndarray  # (N,) uint8 frames to the one that shows the pixel; zero if none does
    ends: np.ndarray  # (N, 2) its position there
    layered: bool  # whether the local flow would have led elsewhere
    passing: np.ndarray | None  # (N, 2) its position in the anchor frame; NaN unless still hidden there

    def nearness(self) -> np.ndarray:
        """Return a weight that falls with the number of steps, as their errors add up."""
        return (self.steps > 0) / np.sqrt(np.maximum(self.steps, 1), dtype=np.float32)

    def in_reach(self) -> np.ndarray:
        """Return a weight that falls to zero at the limit, so that nothing comes into view suddenly."""
        spare = np.float32(self.limit + 1) - self.steps
        return np.minimum(spare / min(FADE, self.limit), 1) * (self.steps > 0)


def trace(
    clip: Clip,
    flows: FlowCache,
    points: np.ndarray,
    frame: int,
    reach: int,
    *,
    anchor: int | None = None,
    local: bool = False,
) -> Trajectories:
    """Follow the points for up to `reach` frames, backwards if that is negative."""
    backend, direction = clip.backend, 1 if reach > 0 else -1
    others = [
        other
        for other in range(frame + direction, frame + reach + direction, direction)
        if other in clip.frames
    ]
    ends, steps = backend.upload(points.copy()), backend.zeros(len(points), np.uint8)
    layered, passing = False, points if anchor == frame else None
    for other in others:
        step = flows.between(other - direction, other)
        layered |= step.layered
        foreign = flows.nowhere
        if step.layered and not local and other != others[-1] and clip.hole(other) is not None:
            foreign = flows.between(other, other + direction).foreground_cells
        flow = step.local if local else step.layer
        if not backend[advance_points](
            ends, steps, flow, foreign, flows.covers[other].hidden, abs(other - frame)
        ):
            break
        if other == anchor:
            passing = np.where(backend.download(steps)[:, None] == 0, backend.download(ends), np.nan)
    counts = backend.download(steps)
    return Trajectories(
        direction, abs(reach), counts * (counts != LOST), backend.download(ends), layered, passing
    )


def _lanczos() -> np.ndarray:
    offsets = np.arange(TAPS) - 2 - np.arange(PHASES + 1)[:, None] / PHASES
    weights = np.round(np.sinc(offsets) * np.sinc(offsets / 3), 9)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


_TAPS = _lanczos()


def footprint(points: np.ndarray, outer: Rect) -> Rect:
    """Return the part of a picture that sampling at the points reads."""
    left, top, width, height = cv2.boundingRect(points)
    left, right = (min(max(x, 0), outer.width - 1) for x in (left, left + width))
    top, bottom = (min(max(y, 0), outer.height - 1) for y in (top, top + height))
    box = Rect(left, top, right, bottom).padded(TAPS // 2 + 1)
    return scale_rect(downscale_rect(box, _CHROMA_GRID), _CHROMA_GRID) & outer


def sample_picture(
    picture: Picture, hole: np.ndarray | None, points: np.ndarray, backend: Backend
) -> np.ndarray:
    """Return (N, 4): the canvas's components at the points and a positive mark, or zeros in the hole."""
    layout, rect = picture.layout, footprint(points, picture.rect)
    if 2 * rect.width > picture.rect.width:  # whole rows can often be passed without a copy
        rect = Rect(0, rect.top, picture.rect.width, rect.bottom)
    across, down = layout.chroma_shift
    chroma = (
        slice(rect.top >> down, -(-rect.bottom >> down)),
        slice(rect.left >> across, -(-rect.right >> across)),
    )
    crops = [plane[chroma if index else rect.slices] for index, plane in enumerate(picture.planes)]
    if layout.is_float:
        crops = [_finite(crop.astype(np.float32, copy=False)) for crop in crops]
    elif crops[-1].shape[0] << down < rect.height:  # a field's chroma can be a line short
        crops[1:] = [np.pad(crop, ((0, 1), (0, 0)), "edge") for crop in crops[1:]]
    planes = [backend.upload(crop) for crop in crops] * (3 // len(crops))
    mask = np.zeros(crops[0].shape, bool) if hole is None else hole[rect.slices]
    arrays = mask, points - np.array(rect[:2], np.float32), _TAPS
    values = backend.zeros((len(points), 4), np.float32)
    backend[sample_planes](
        (planes[0], planes[1], planes[2]), (across, down), *map(backend.upload, arrays), values
    )  # type: ignore[call-arg]
    found = backend.download(values)
    found *= np.float32(1 / layout.peak)
    return found


def _finite(plane: np.ndarray) -> np.ndarray:
    return plane if np.isfinite(plane).all() else np.nan_to_num(plane, posinf=1, neginf=0)


def sample_frame(clip: Clip, frame: int, points: np.ndarray) -> np.ndarray:
    """Like `sample_picture`, in one frame of a clip."""
    (picture, place), hole = clip.excerpt(frame, footprint(points, clip.rect)), clip.hole(frame)
    inside = points - np.array(place[:2], np.float32)
    return sample_picture(picture, None if hole is None else hole[place.slices], inside, clip.backend)


def sample_frames(clip: Clip, frame: int, offsets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Like `sample_picture`, with each point in the frame that is its int16 offset from `frame`."""
    order = np.argsort(offsets, kind="stable")
    sources, points = offsets[order], points.take(order, axis=0)
    starts = [0, *(np.flatnonzero(np.diff(sources)) + 1), len(order)]
    values = np.empty((len(order), 4), np.float32)
    for start, stop in pairwise(starts):
        values[start:stop] = sample_frame(clip, frame + int(sources[start]), points[start:stop])
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    return values.take(back, axis=0)


@dataclass(frozen=True)
class FillCandidate:
    """An image on a sheet. It covers the ring too, where it can be checked against the truth."""

    values: np.ndarray  # (C, H, W)
    slopes: np.ndarray  # (2, C, H, W) its differences, without the seams between source frames
    weight: np.ndarray  # how much it counts before that check; zero where it has nothing to say
    age: np.ndarray  # frames from the picture that it was read from
    real: np.ndarray | float = 1.0  # the share of it that was seen, not synthesised


class WarpMap:
    """The pixels of a sheet that belong to its `chosen` points, moved as those are to `ends`."""

    def __init__(self, sheet: HoleAtlas, chosen: np.ndarray, ends: np.ndarray) -> None:
        self._shape = sheet.shape
        self.pixels, self.owners, positions = sheet.members, sheet.owners, sheet.positions
        if not chosen.all():
            kept = np.flatnonzero(chosen.take(self.owners))
            self.pixels, self.owners, positions = (
                self.pixels[kept],
                self.owners[kept],
                positions.take(kept, 0),
            )
        self.points = positions + ((ends - sheet.points) * sheet.scale).take(self.owners, axis=0)

    def image(self, values: np.ndarray) -> np.ndarray:
        """Lay one value for each of `pixels` out on the sheet."""
        image = np.zeros(self._shape, values.dtype)
        image.ravel()[self.pixels] = values
        return image

    def images(self, samples: np.ndarray, channels: int) -> np.ndarray:
        return np.stack([self.image(samples[:, channel]) for channel in range(channels)])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Lay one value for each of the sheet's points out on the sheet."""
        return self.image(values.take(self.owners))


def sample_trajectories(
    clip: Clip, frame: int, sheet: HoleAtlas, trail: Trajectories, weight: np.ndarray
) -> FillCandidate:
    """Sample the frames where a trail ends, for the points that have a `weight`."""
    cast, channels = WarpMap(sheet, weight > 0, trail.ends), clip.layout.channels
    steps = trail.steps[cast.owners]
    age = cast.image(steps)
    # Where neighbours come from two frames, the slope between them is read from the first one's.
    seams = [
        np.flatnonzero(seam.take(cast.pixels))
        for seam in (forward_differences(age) != 0) & edge_minimum(age > 0)
    ]
    beside = [cast.points[seam] + axis for seam, axis in zip(seams, np.eye(2, dtype=np.float32), strict=True)]
    offsets = np.concatenate([steps, *(steps[seam] for seam in seams)]) * np.int16(trail.direction)
    found = sample_frames(clip, frame, offsets, np.concatenate([cast.points, *beside]))
    own, *others = np.split(found, np.cumsum([len(steps), len(seams[0])]))
    values = cast.images(own, channels)
    slopes = forward_differences(values)
    for links, seam, other in zip(slopes.reshape(2, channels, -1), seams, others, strict=True):
        links[:, cast.pixels[seam]] = (other - own[seam]).T[:channels] * (other[:, 3] > 0)
    return FillCandidate(values, slopes, cast.image(weight[cast.owners] * (own[:, 3] > 0)), age)
