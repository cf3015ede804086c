"""Comparing a frame with its neighbours for the dirt detector: alignment, flicker and repeated frames."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.regions import dilate, image_rect, square_kernel
from vinbatch.imaging.warping import pixel_grid, resize_flow
from vinbatch.job.geometry import Rect
from vinbatch.media.window import FrameCache

_FLOW_STEP = 4  # pixels between the samples on which flow is interpolated over specks
_FLOW_REACH = 10  # pixels around a speck in which it disturbs the flow
_SMOOTH_FLOW_STEP = 12  # pixels between the samples of the median-filtered flow
_FLICKER_STEP, _FLICKER_SAMPLES = 8, 11  # flicker is a median over this grid, so that blotches stay
_GAIN_RANGE = (0.7, 1.4)  # limits of the flicker gain
# Window in pixels, and cap in grey levels, of the local noise estimate.
_NOISE_WINDOW, _NOISE_CAP = 21, 20

_grid = lru_cache(maxsize=1)(pixel_grid)

_MAX_REPEATS = 3  # more equal frames than this are a still scene
_CODING_NOISE = 16  # grey levels by which lossy coding may change a 3 x 3 mean
_RINGING_DIVISOR = 8  # beside an edge, coding may also add the edge's height over this
REPEAT_CONTEXT = 2 * _MAX_REPEATS  # frames each way that `RepeatedFrames` reads


class NeighbourComparison:
    """A uint8 frame `grey` and its two neighbours `seen`, motion-compensated and matched in brightness.

    Where one neighbour does not show a spot, the other is used for both. Where neither does, the frame
    itself is used, so nothing is detected there.
    """

    def __init__(self, grey: np.ndarray, others: Sequence[np.ndarray], flows: Sequence[np.ndarray]) -> None:
        self.grey = grey
        self._others = others
        self._flows = flows
        self._excesses: dict[tuple[int, int], np.ndarray] = {}
        warped, unseen = zip(*map(_warp_neighbour, others, flows), strict=True)
        self.seen = [_compensate_flicker(other, grey) for other in warped]
        for own, other in ((0, 1), (1, 0)):
            cv2.copyTo(self.seen[other], unseen[own], self.seen[own])
            cv2.copyTo(grey, unseen[0] & unseen[1], self.seen[own])

    @cached_property
    def mismatch(self) -> list[np.ndarray]:
        """The absolute difference between the frame and each of its two aligned neighbours."""
        return [cv2.absdiff(self.grey, seen) for seen in self.seen]

    @cached_property
    def noise_level(self) -> np.ndarray:
        """The local mean difference from the better neighbour: grain, and motion that the flow missed."""
        return cv2.blur(np.minimum(cv2.min(*self.mismatch), _NOISE_CAP), (_NOISE_WINDOW,) * 2)

    def excess(self, sign: int, slack: int = 0) -> np.ndarray:
        """Return by how much each pixel is brighter (+1) or darker (-1) than both neighbours."""
        if (sign, slack) not in self._excesses:
            self._excesses[sign, slack] = excess_over(self.grey, self.seen, sign, slack)
        return self._excesses[sign, slack]

    @cached_property
    def robust_excess(self) -> np.ndarray:
        """The bright or dark excess over both neighbours, allowing one pixel of error in the flow."""
        return cv2.max(self.excess(1, slack=1), self.excess(-1, slack=1))

    def seeds(self, min_contrast: float) -> np.ndarray:
        """Return the bool mask where `robust_excess` exceeds the noise by `min_contrast` grey levels."""
        return self.robust_excess > cv2.convertScaleAbs(self.noise_level, alpha=1.2, beta=min_contrast)

    def realign_without(self, specks: np.ndarray) -> "NeighbourComparison":
        """Return a new comparison whose flow is interpolated over the bool mask `specks`.

        Flow moves similar content onto a speck, and would hide part of it.
        """
        height, width = (max(1, side // _FLOW_STEP) for side in self.grey.shape)
        bent = dilate(specks, _FLOW_REACH).view(np.uint8)
        bent = cv2.resize(bent, (width, height), interpolation=cv2.INTER_NEAREST).view(bool)
        flows = [harmonic_fill(resize_flow(flow, height, width), bent) for flow in self._flows]
        return NeighbourComparison(self.grey, self._others, flows)

    def realign_smoothly(self) -> "NeighbourComparison":
        """Return a new comparison with median-filtered flow, which does not distort small objects."""
        height, width = (max(1, side // _SMOOTH_FLOW_STEP) for side in self.grey.shape)
        flows = [cv2.medianBlur(resize_flow(flow, height, width), 5) for flow in self._flows]
        return NeighbourComparison(self.grey, self._others, flows)


def excess_over(grey: np.ndarray, others: Sequence[np.ndarray], sign: int, slack: int = 0) -> np.ndarray:
    """Return how far `grey` is above (+1) or below (-1) both `others`, allowing `slack` pixels of shift."""
    if sign > 0:
        return cv2.subtract(grey, cv2.dilate(cv2.max(*others), square_kernel(slack)))
    return cv2.subtract(cv2.erode(cv2.min(*others), square_kernel(slack)), grey)


def _compensate_flicker(other: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Match `other` to the brightness of `grey`: one gain, and an offset that varies slowly."""
    samples = [
        np.ascontiguousarray(image[::_FLICKER_STEP, ::_FLICKER_STEP], np.float32) for image in (grey, other)
    ]
    gain = float(np.clip((samples[0].std() + 1) / (samples[1].std() + 1), *_GAIN_RANGE))
    offsets = samples[0] - gain * samples[1]
    usual = float(np.median(offsets))
    local = cv2.medianBlur(np.clip(offsets - usual + 128.5, 0, 255).astype(np.uint8), _FLICKER_SAMPLES)
    return cv2.addWeighted(other, gain, cv2.resize(local, grey.shape[::-1]), 1, usual - 128)


def _warp_neighbour(other: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Warp `other` by a flow of any size; also return the mask where the flow leaves the picture."""
    height, width = other.shape
    positions = resize_flow(flow, height, width)
    positions += _grid(height, width)
    inside = cv2.inRange(positions, np.array([-1.0, -1.0]), np.array([width, height], float))
    seen = cv2.remap(other, positions, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return seen, cv2.bitwise_not(inside)


class RepeatedFrames:
    """Finds runs of duplicate frames in a shot, such as frame-rate conversion makes."""

    def __init__(self, grey: FrameCache[np.ndarray], shot: range) -> None:
        self._grey = grey
        self._shot = shot
        self._equals_next = FrameCache(self._is_duplicate_of_next)

    def run(self, frame: int) -> range:
        """Return the range of frames that are duplicates of `frame`, including itself."""
        run = range(self._last_equal(frame, -1), self._last_equal(frame, 1) + 1)
        return run if len(run) <= _MAX_REPEATS else range(frame, frame + 1)

    def neighbours(self, run: range) -> list[int]:
        """Return the frames before and after a run of duplicates; at a shot's end, two on one side."""
        sides = [frame for frame in (run.start - 1, run.stop) if frame in self._shot]
        if len(sides) == 1:
            step = 1 if sides[0] > run.start else -1
            beyond = self._last_equal(sides[0], step, _MAX_REPEATS - 1) + step
            sides += [beyond] if beyond in self._shot else []
        return sides

    def forget(self, before: int) -> None:
        """Drop the cached comparisons of frames earlier than `before`."""
        self._equals_next.forget(before)

    def _last_equal(self, frame: int, step: int, limit: int = _MAX_REPEATS) -> int:
        """Return the last duplicate of `frame` in the direction `step`, at most `limit` frames away."""
        for _ in range(limit):
            if frame + step not in self._shot or not self._equals_next[min(frame, frame + step)]:
                break
            frame += step
        return frame

    def _is_duplicate_of_next(self, frame: int) -> bool:
        """Return whether a frame equals the next one, apart from coding noise."""
        this, following = (cv2.blur(self._grey[index], (3, 3)) for index in (frame, frame + 1))
        change = cv2.absdiff(this, following)
        if change.max() > _CODING_NOISE + 255 // _RINGING_DIVISOR:
            return False
        steps = [cv2.morphologyEx(grey, cv2.MORPH_GRADIENT, square_kernel(2)) for grey in (this, following)]
        return bool((change <= _CODING_NOISE + cv2.min(*steps) // _RINGING_DIVISOR).all())


class Blobs:
    """The connected regions where `contrast` exceeds a third of its local peak.

    Arrays have a row per blob.
    """

    def __init__(self, contrast: np.ndarray, allowed: np.ndarray) -> None:
        cores = allowed & (contrast > cv2.dilate(contrast, square_kernel(3)) // 3)
        # The patches are sparse, so measuring their pixels is quicker than OpenCV's statistics.
        self._labels = cv2.connectedComponents(cores.view(np.uint8))[1]
        pixels = np.flatnonzero(cores)
        owners = self._labels.take(pixels) - 1
        self._pixels = pixels[np.argsort(owners, kind="stable")]
        self.areas = np.bincount(owners)
        self._starts = np.cumsum(self.areas) - self.areas
        places = np.column_stack(np.divmod(self._pixels, cores.shape[1])[::-1])
        self._corners = np.minimum.reduceat(places, self._starts)
        self.extents = np.maximum.reduceat(places, self._starts) + 1 - self._corners
        self.centres = np.add.reduceat(places, self._starts) / self.areas[:, None]

    def mean(self, image: np.ndarray, power: int = 1) -> np.ndarray:
        """Return the mean of `image ** power` over each blob."""
        values = image.take(self._pixels).astype(np.float64) ** power
        return np.add.reduceat(values, self._starts) / self.areas

    def crop(self, index: int, margin: int) -> tuple[Rect, np.ndarray]:
        """Return one blob's bounding box, padded by `margin`, and its bool mask in that box."""
        corner = self._corners[index]
        rect = Rect(*corner.tolist(), *(corner + self.extents[index]).tolist()).padded(margin)
        rect &= image_rect(self._labels)
        return rect, self._labels[rect.slices] == index + 1
