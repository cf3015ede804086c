"""Copying a hole's pixels from other frames, and filling the rest from the frame itself."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.regions import bounding_rect, dilate, hole_rects, image_rect, merge_rects, outer_rim
from vinbatch.imaging.resize import SD_PIXELS, downscale_factor
from vinbatch.imaging.warping import is_inside, sample_points, transform_points
from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameCache
from vinbatch.methods.base import Clip, Fill, Repair
from vinbatch.methods.patches import search_areas
from vinbatch.methods.spatial import fill_spatially
from vinbatch.motion.proxy import Proxy, make_proxy
from vinbatch.motion.registration import FrameRegions, RegionHomography, RegionRegistration

_CROP_MARGIN = 56  # pixels around a hole, at SD size, that are registered and copied from
_PATCH_RADIUS = 4  # of the spatial fill, in pixels at SD size
_SUPPORT = 5  # pixels that interpolation reads on each side
# Fewest and most rim pixels from which flicker is estimated.
_MIN_FLICKER_SAMPLES, _MAX_FLICKER_SAMPLES = 30, 400


@dataclass(frozen=True)
class SourceFrame:
    """A frame to copy pixels from: the original, or with its hole repaired by `fills`."""

    picture: Picture
    hole: np.ndarray | None
    fills: Sequence[Fill] = ()

    @classmethod
    def of(cls, clip: Clip, frame: int) -> "SourceFrame":
        """Return an unrepaired frame of a clip, with its hole."""
        return cls(clip.picture(frame), clip.hole(frame))

    def crop(self, rect: Rect) -> tuple[np.ndarray, np.ndarray]:
        """Return a new canvas of `rect` and the mask of its unrepaired hole, where the canvas is zero."""
        canvas = self.picture.canvas(rect)
        hole = np.zeros(canvas.shape[:2], bool) if self.hole is None else self.hole[rect.slices].copy()
        cv2.copyTo(np.zeros_like(canvas), hole.view(np.uint8), canvas)
        for area, filled in self.fills:
            if not (both := area & rect).empty:
                canvas[both.within(rect).slices] = filled[both.within(area).slices]
                hole[both.within(rect).slices] = False
        return canvas, hole

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate the frame at (..., 2) points x, y.

        Return the values and a bool for each: is it known?
        """
        whole = self.picture.rect
        seen = is_inside(points, (whole.height, whole.width))
        if not seen.any():
            return np.zeros((*seen.shape, self.picture.layout.channels), np.float32), seen
        x, y = points[..., 0][seen], points[..., 1][seen]
        rect = Rect(int(x.min()), int(y.min()), int(x.max()), int(y.max())).padded(_SUPPORT) & whole
        (canvas, hole), points = self.crop(rect), points - np.array(rect[:2], np.float32)
        if hole.any():
            seen &= sample_points(dilate(hole, 1).astype(np.float32), points) == 0
        # A repair is resampled again for every frame that inherits it, and so needs the better filter.
        return sample_points(canvas, points, cv2.INTER_LANCZOS4 if self.fills else cv2.INTER_CUBIC), seen


def cache_proxies(clip: Clip, pixels: int = SD_PIXELS) -> FrameCache[Proxy]:
    """Return a cache that makes each frame's proxy of about `pixels` pixels on first use."""
    return FrameCache(lambda frame: make_proxy(clip.picture(frame), clip.hole(frame), pixels))


def repair_areas(hole: np.ndarray | None) -> list[Rect]:
    """Return crops that do not overlap and contain every hole with a margin; none if `hole` is None."""
    return (
        []
        if hole is None
        else merge_rects(hole_rects(hole, _CROP_MARGIN * downscale_factor(image_rect(hole))))
    )


def pick_source_frames(clip: Clip, frame: int, count: int, reach: int) -> list[list[int]]:
    """Return two lists of up to `count` frames, before and after `frame`, ever further apart up to
    `reach`.
    """
    steps = np.geomspace(1, reach, count).round().astype(int).tolist()
    distances = sorted({min(reach, max(index, step)) for index, step in enumerate(steps, 1)})
    return [
        [other for step in distances if (other := frame + sign * step) in clip.frames] for sign in (-1, 1)
    ]


def register_sources(
    planes: RegionRegistration,
    proxies: FrameCache[Proxy],
    frame: int,
    others: Sequence[int],
    regions: FrameCache[FrameRegions] | None = None,
) -> Iterator[tuple[int, list[RegionHomography]]]:
    """Yield each frame of `others` that can be registered to `frame`, with its homographies.

    `others` lie on one side of `frame`, nearest first. Without `regions`, each gets one homography.
    """
    found = planes.register_frames(
        (abs(other - frame), proxies[other], regions[other] if regions else FrameRegions(proxies[other], 1))
        for other in others
    )
    return ((other, planes) for other, planes in zip(others, found, strict=True) if planes)


def estimate_flicker(differences: np.ndarray) -> np.ndarray:
    """Return the (C,) brightness offset in (N, C) differences between two frames.

    It is near zero if they scatter.
    """
    if len(differences) < _MIN_FLICKER_SAMPLES:
        return np.zeros(differences.shape[1], np.float32)
    ranked = np.sort(differences, axis=0)
    lower, median, upper = ranked[np.arange(1, 4) * len(ranked) // 4]
    return np.asarray(median**3 / (median**2 + (upper - lower) ** 2 / 4 + 1e-12))


class Composite:
    """A crop of one frame, whose hole and rim are being filled with pixels from other frames."""

    def __init__(self, clip: Clip, frame: int, rect: Rect) -> None:
        self.clip, self.frame, self.rect = clip, frame, rect
        self.canvas, self.hole = SourceFrame.of(clip, frame).crop(rect)
        self.proposal, self.seen = np.zeros_like(self.canvas), np.zeros_like(self.hole)
        self.recovered = 0  # hole pixels taken from frames as they were shot
        self.avoid = np.zeros_like(self.hole)  # known pixels that the fill should neither meet nor copy
        self.points = np.argwhere(dilate(self.hole, 1))[:, ::-1]

    def copy_from(
        self,
        source: SourceFrame,
        matrix: np.ndarray,
        chosen: np.ndarray | bool = True,
        *,
        tolerance: float = np.inf,
    ) -> None:
        """Copy `chosen` pixels that are still empty from `source`, through a homography, removing flicker.

        Nothing is copied if the source's mean error on the hole's rim exceeds `tolerance`.
        """
        x, y = self.points.T
        wanted = chosen & ~self.seen[y, x]
        if not wanted.any():
            return
        x, y, rim = x[wanted], y[wanted], self.points[~(self.hole[y, x] | self.avoid[y, x])]
        rim = rim[:: 1 + len(rim) // _MAX_FLICKER_SAMPLES]
        places = transform_points(np.vstack([self.points[wanted], rim]) + self.rect[:2], matrix)
        (values, there), (seen, rim_seen) = (np.split(each, [len(x)]) for each in source.sample(places))
        differences = (self.canvas[rim[:, 1], rim[:, 0]] - there)[rim_seen]
        offset = estimate_flicker(differences)
        if np.abs(differences - offset).sum() / max(differences.size, 1) <= tolerance:
            self.proposal[y, x], self.seen[y, x] = values + offset, seen
            self.recovered += 0 if source.fills else int(np.count_nonzero(seen & self.hole[y, x]))

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """Fill the hole with the copied pixels and inpaint the rest; return two versions of the canvas.

        In the first, brightness is matched to the rim. The second lacks that correction and is for the
        next frame to copy from, because corrections would add up.
        """
        hole, seen, clip = self.hole, self.seen, self.clip
        result, correction, usable = self.canvas.copy(), np.zeros_like(self.canvas), hole | ~self.avoid
        box = (bounding_rect(hole).padded(2) & image_rect(hole)).slices
        rim = outer_rim(hole[box]) & seen[box] & usable[box]
        correction[box] = harmonic_fill(result[box] - self.proposal[box], ~rim) * hole[box][..., None]
        np.copyto(result[box], self.proposal[box] + correction[box], where=(hole[box] & seen[box])[..., None])
        missing, factor = hole & ~seen, downscale_factor(clip.rect)
        radius = _PATCH_RADIUS * factor
        for at in (rect.slices for rect in search_areas(missing, _CROP_MARGIN * factor, radius)):
            result[at] = fill_spatially(
                result[at],
                missing[at],
                clip.layout,
                clip.backend,
                patch_size=2 * radius + 1,
                usable=usable[at],
            )
        return result, result - correction


def repair_by_compositing(
    clip: Clip, prepare: Callable[[int], None], propose: Callable[[Composite, SourceFrame | None], None]
) -> Iterator[Repair]:
    """Yield each wanted frame's repair, made by one `Composite` for each area around its holes.

    `prepare(frame)` is called first. `propose(composite, previous)` then copies what it can, given the
    previous frame's repair.
    """
    past = None
    for frame in clip.wanted:
        prepare(frame)
        target, fills, inheritance, recovered = SourceFrame.of(clip, frame), [], [], 0
        for rect in repair_areas(target.hole):
            composite = Composite(clip, frame, rect)
            propose(composite, past)
            levelled, plain = composite.finish()
            fills.append(Fill(rect, levelled))
            inheritance.append(Fill(rect, plain))
            recovered += composite.recovered
        past = replace(target, fills=inheritance)
        yield Repair(fills, recovered)
