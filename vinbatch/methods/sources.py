"""Taking a hole's pixels from other frames, and completing what those leave open."""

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
from vinbatch.media.window import Recent
from vinbatch.methods.base import Clip, Fill, Repair
from vinbatch.methods.exemplar.scene import search_areas
from vinbatch.methods.exemplar.still import fill_still
from vinbatch.motion.proxy import Proxy, make_proxy
from vinbatch.motion.registration import RegionHomography, RegionRegistration

_SURROUNDINGS = 56  # pixels round a hole, at SD size, that are registered and copied from
_PATCH_RADIUS = 4
_SUPPORT = 5  # pixels that interpolation reads on each side
_FEWEST_LEVEL_SAMPLES, _LEVEL_SAMPLES = 30, 400  # pixels of a rim from which a frame's flicker is judged


@dataclass(frozen=True)
class Source:
    """A frame to take pixels from: as it was shot, or as repaired by `fills`."""

    picture: Picture
    hole: np.ndarray | None
    fills: Sequence[Fill] = ()

    @classmethod
    def of(cls, clip: Clip, frame: int) -> "Source":
        return cls(clip.picture(frame), clip.hole(frame))

    def crop(self, rect: Rect) -> tuple[np.ndarray, np.ndarray]:
        """Return a new canvas, which is zero in its hole, and that hole."""
        canvas = self.picture.canvas(rect)
        hole = np.zeros(canvas.shape[:2], bool) if self.hole is None else self.hole[rect.slices].copy()
        cv2.copyTo(np.zeros_like(canvas), hole.view(np.uint8), canvas)
        for area, filled in self.fills:
            if not (both := area & rect).empty:
                canvas[both.within(rect).slices] = filled[both.within(area).slices]
                hole[both.within(rect).slices] = False
        return canvas, hole

    def sample(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at positions x, y in an array of any shape, and which of them are seen."""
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


def previews_of(clip: Clip, pixels: int = SD_PIXELS) -> Recent[Proxy]:
    return Recent(lambda frame: make_proxy(clip.picture(frame), clip.hole(frame), pixels))


def areas_of(hole: np.ndarray | None) -> list[Rect]:
    """Return crops that do not overlap, and hold every hole with its surroundings."""
    return (
        []
        if hole is None
        else merge_rects(hole_rects(hole, _SURROUNDINGS * downscale_factor(image_rect(hole))))
    )


def sides(clip: Clip, frame: int, count: int, reach: int) -> list[list[int]]:
    """Return up to `count` frames before and after `frame`: close together at first, then further apart."""
    steps = np.geomspace(1, reach, count).round().astype(int).tolist()
    distances = sorted({min(reach, max(index, step)) for index, step in enumerate(steps, 1)})
    return [
        [other for step in distances if (other := frame + sign * step) in clip.frames] for sign in (-1, 1)
    ]


def registered(
    planes: RegionRegistration, proxies: Recent[Proxy], frame: int, others: Sequence[int]
) -> Iterator[tuple[int, list[RegionHomography]]]:
    """Yield those of `others`, which lead away from `frame`, that can be registered, with their planes."""
    found = planes.register_frames((abs(other - frame), proxies[other]) for other in others)
    return ((other, planes) for other, planes in zip(others, found, strict=True) if planes)


def flicker(differences: np.ndarray) -> np.ndarray:
    """Return the offset common to (N, C) differences between two frames, as far as it stands out of them."""
    if len(differences) < _FEWEST_LEVEL_SAMPLES:
        return np.zeros(differences.shape[1], np.float32)
    ranked = np.sort(differences, axis=0)
    lower, median, upper = ranked[np.arange(1, 4) * len(ranked) // 4]
    return np.asarray(median**3 / (median**2 + (upper - lower) ** 2 / 4 + 1e-12))


class Collage:
    """A crop whose hole, and the rim of it, is being pieced together from other frames."""

    def __init__(self, clip: Clip, frame: int, rect: Rect) -> None:
        self.clip, self.frame, self.rect = clip, frame, rect
        self.canvas, self.hole = Source.of(clip, frame).crop(rect)
        self.proposal, self.seen = np.zeros_like(self.canvas), np.zeros_like(self.hole)
        self.recovered = 0  # hole pixels taken from frames as they were shot
        self.avoid = np.zeros_like(self.hole)  # known pixels that the fill should neither meet nor copy
        self.points = np.argwhere(dilate(self.hole, 1))[:, ::-1]

    def take(
        self,
        source: Source,
        matrix: np.ndarray,
        chosen: np.ndarray | bool = True,
        *,
        tolerance: float = np.inf,
    ) -> None:
        """Copy the `chosen` of `points` that are still open, through a homography, without flicker.

        Nothing is copied if the source misses the rim by more than `tolerance`, on average.
        """
        x, y = self.points.T
        wanted = chosen & ~self.seen[y, x]
        if not wanted.any():
            return
        x, y, rim = x[wanted], y[wanted], self.points[~(self.hole[y, x] | self.avoid[y, x])]
        rim = rim[:: 1 + len(rim) // _LEVEL_SAMPLES]
        places = transform_points(np.vstack([self.points[wanted], rim]) + self.rect[:2], matrix)
        (values, there), (seen, rim_seen) = (np.split(each, [len(x)]) for each in source.sample(places))
        differences = (self.canvas[rim[:, 1], rim[:, 0]] - there)[rim_seen]
        offset = flicker(differences)
        if np.abs(differences - offset).sum() / max(differences.size, 1) <= tolerance:
            self.proposal[y, x], self.seen[y, x] = values + offset, seen
            self.recovered += 0 if source.fills else int(np.count_nonzero(seen & self.hole[y, x]))

    def completed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the canvas with its hole filled by `proposal` where `seen`, and elsewhere from itself.

        The proposal's shading is made to meet the rim. The second canvas lacks that correction: it
        is for the next frame to inherit, since corrections would add up.
        """
        hole, seen, clip = self.hole, self.seen, self.clip
        result, correction, usable = self.canvas.copy(), np.zeros_like(self.canvas), hole | ~self.avoid
        box = (bounding_rect(hole).padded(2) & image_rect(hole)).slices
        rim = outer_rim(hole[box]) & seen[box] & usable[box]
        correction[box] = harmonic_fill(result[box] - self.proposal[box], ~rim) * hole[box][..., None]
        np.copyto(result[box], self.proposal[box] + correction[box], where=(hole[box] & seen[box])[..., None])
        missing, factor = hole & ~seen, downscale_factor(clip.rect)
        radius = _PATCH_RADIUS * factor
        for at in (rect.slices for rect in search_areas(missing, _SURROUNDINGS * factor, radius)):
            result[at] = fill_still(
                result[at],
                missing[at],
                clip.layout,
                clip.backend,
                patch_size=2 * radius + 1,
                usable=usable[at],
            )
        return result, result - correction


def in_turn(
    clip: Clip, prepare: Callable[[int], None], propose: Callable[[Collage, Source | None], None]
) -> Iterator[Repair]:
    """Repair each area of each frame. `propose` fills what it can, given the previous frame's repair."""
    past = None
    for frame in clip.wanted:
        prepare(frame)
        target, fills, inheritance, recovered = Source.of(clip, frame), [], [], 0
        for rect in areas_of(target.hole):
            collage = Collage(clip, frame, rect)
            propose(collage, past)
            levelled, plain = collage.completed()
            fills.append(Fill(rect, levelled))
            inheritance.append(Fill(rect, plain))
            recovered += collage.recovered
        past = replace(target, fills=inheritance)
        yield Repair(fills, recovered)
