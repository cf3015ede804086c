"""Taking a hole's pixels from other frames, and completing what those leave open."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.media.window import Recent
from vinbatch.methods.base import Clip, Fill, Repair
from vinbatch.methods.exemplar.scene import search_areas
from vinbatch.methods.exemplar.still import fill_still
from vinbatch.methods.exemplar.tone import levelled, rim_of
from vinbatch.methods.holes import bounds, frame_of, grown, merged, regions
from vinbatch.motion.planes import Plane, Planes
from vinbatch.motion.previews import SD_PIXELS, Preview, factor_for, inside, look_up, moved, preview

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
        seen = inside(points, (whole.height, whole.width))
        if not seen.any():
            return np.zeros((*seen.shape, self.picture.layout.channels), np.float32), seen
        x, y = points[..., 0][seen], points[..., 1][seen]
        rect = Rect(int(x.min()), int(y.min()), int(x.max()), int(y.max())).padded(_SUPPORT) & whole
        (canvas, hole), points = self.crop(rect), points - np.array(rect[:2], np.float32)
        if hole.any():
            seen &= look_up(grown(hole, 1).astype(np.float32), points) == 0
        # A repair is resampled again for every frame that inherits it, and so needs the better filter.
        return look_up(canvas, points, cv2.INTER_LANCZOS4 if self.fills else cv2.INTER_CUBIC), seen


def previews_of(clip: Clip, pixels: int = SD_PIXELS) -> Recent[Preview]:
    return Recent(lambda frame: preview(clip.picture(frame), clip.hole(frame), pixels))


def areas_of(hole: np.ndarray | None) -> list[Rect]:
    """Return crops that do not overlap, and hold every hole with its surroundings."""
    return [] if hole is None else merged(regions(hole, _SURROUNDINGS * factor_for(frame_of(hole))))


def sides(clip: Clip, frame: int, count: int, reach: int) -> list[list[int]]:
    """Return up to `count` frames before and after `frame`: close together at first, then further apart."""
    steps = np.geomspace(1, reach, count).round().astype(int).tolist()
    distances = sorted({min(reach, max(index, step)) for index, step in enumerate(steps, 1)})
    return [
        [other for step in distances if (other := frame + sign * step) in clip.frames] for sign in (-1, 1)
    ]


def registered(
    planes: Planes, previews: Recent[Preview], frame: int, others: Sequence[int]
) -> Iterator[tuple[int, list[Plane]]]:
    """Yield those of `others`, which lead away from `frame`, that can be registered, with their planes."""
    found = planes.follow((abs(other - frame), previews[other]) for other in others)
    return ((other, planes) for other, planes in zip(others, found, strict=True) if planes)


class Collage:
    """A crop whose hole, and the rim of it, is being pieced together from other frames."""

    def __init__(self, clip: Clip, frame: int, rect: Rect) -> None:
        self._clip, self.rect = clip, rect
        self.canvas, self.hole = Source.of(clip, frame).crop(rect)
        self.proposal, self.seen = np.zeros_like(self.canvas), np.zeros_like(self.hole)
        self.points = np.argwhere(grown(self.hole, 1))[:, ::-1]

    @property
    def covered(self) -> int:
        """How many of the hole's pixels have been proposed."""
        return int(np.count_nonzero(self.hole & self.seen))

    def take(self, source: Source, matrix: np.ndarray, chosen: np.ndarray | bool = True) -> None:
        """Copy the `chosen` of `points` that are still open, through a homography, without flicker."""
        x, y = self.points.T
        wanted = chosen & ~self.seen[y, x]
        if not wanted.any():
            return
        x, y, rim = x[wanted], y[wanted], self.points[~self.hole[y, x]]
        rim = rim[:: 1 + len(rim) // _LEVEL_SAMPLES]
        places = moved(np.vstack([self.points[wanted], rim]) + self.rect[:2], matrix)
        (values, there), (seen, rim_seen) = (np.split(each, [len(x)]) for each in source.sample(places))
        if rim_seen.sum() >= _FEWEST_LEVEL_SAMPLES:
            values += np.median((self.canvas[rim[:, 1], rim[:, 0]] - there)[rim_seen], axis=0)
        self.proposal[y, x], self.seen[y, x] = values, seen

    def completed(self, avoid: np.ndarray | None = None) -> np.ndarray:
        """Return the canvas with its hole filled by `proposal` where `seen`, and elsewhere from itself.

        The proposal's shading is made to meet the rim. Pixels of the bool mask `avoid` are neither
        met nor copied.
        """
        hole, seen, clip = self.hole, self.seen, self._clip
        result, usable = self.canvas.copy(), np.ones_like(hole) if avoid is None else hole | ~avoid
        box = (bounds(hole).padded(2) & frame_of(hole)).slices
        matched = levelled(self.proposal[box], result[box], rim_of(hole[box]) & seen[box] & usable[box])
        np.copyto(result[box], matched, where=(hole[box] & seen[box])[..., None])
        missing, factor = hole & ~seen, factor_for(clip.rect)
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
        return result


def in_turn(
    clip: Clip, prepare: Callable[[int], None], fill: Callable[[int, Rect, Source | None], tuple[Fill, int]]
) -> Iterator[Repair]:
    """Repair each area of each frame. `fill` gets the previous repair, and also returns what it recovered."""
    past = None
    for frame in clip.wanted:
        prepare(frame)
        target = Source.of(clip, frame)
        results = [fill(frame, rect, past) for rect in areas_of(target.hole)]
        past = replace(target, fills=[own for own, _ in results])
        yield Repair(past.fills, sum(recovered for _, recovered in results))
