"""The `dirt` detector: dark and bright specks that the motion-compensated frames on both sides lack.

Strong specks are found first. Faint ones are accepted only where nothing moves and the print is dirty. A
small object that flies faster than optical flow can follow is told from dirt by its straight path over
three frames.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate, keep_seeded, square_kernel
from vinbatch.imaging.resize import resize_mask
from vinbatch.job.geometry import Rect
from vinbatch.masks.detect.base import Detector, working_luma
from vinbatch.masks.detect.dirt_frames import (
    REPEAT_CONTEXT,
    Blobs,
    NeighbourComparison,
    RepeatedFrames,
    excess_over,
)
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameCache, FrameWindow
from vinbatch.motion.dense import PairFlows

_RING_START, _RING_END = 2, 8  # A speck's surroundings lie between these distances from it, in pixels.
_TYPICAL_AREA = 20  # pixels; larger specks score higher
# Penalties per grey level of noise, texture and colour, which suggest that a blob is scenery.
_NOISE_PENALTY, _TEXTURE_PENALTY, _COLOUR_PENALTY = 0.4, 0.4, 0.07

_FAINT_MIN_CONTRAST = 4  # grey levels
_FAINT_MAX_RADIUS = 7  # pixels; anything wider and faint may be smoke or shade
# More contrast or area than this adds no certainty, so that a bright hand cannot outweigh its motion.
_FULL_CONTRAST, _FULL_AREA = 30, 60
# Two windows in pixels, and a cap in grey levels, for the difference between the neighbours.
_NEAR_WINDOW, _WIDE_WINDOW, _NEIGHBOUR_DIFF_CAP = 7, 21, 10
# Penalties per grey level of noise, difference between the neighbours, and gradient.
_FAINT_NOISE_PENALTY, _DIFF_PENALTY, _GRADIENT_PENALTY = 0.5, 0.3, 0.05
# A static area differs by at most this multiple of the median, plus this many grey levels.
_STATIC_RATIO, _STATIC_LEVELS = 2, 2
# The certainty required falls from the first figure to the second as confident specks grow in number.
_FAINT_ON_CLEAN, _FAINT_ON_DIRTY = 4.0, 1.8
_FEW_FAINT, _MANY_FAINT = 1, 5
_FALSE_ALARM_SHARE = 0.01  # of the blobs score high even on clean water or leaves
# The print counts as faintly dirty only if some specks have this certainty at under this contrast.
_CLEAR_CERTAINTY, _FAINT_CONTRAST = 3.0, 20

_MAX_SPEED = 0.15  # of a flying object per frame, as a share of the picture's longer side
# How far a flight path may bend in one frame: pixels, plus a share of the speed.
_BEND_PIXELS, _BEND_SHARE = 4, 0.08
_SIZE_RATIO = 1.4  # largest ratio between the sizes of one object in two frames
_LEVEL_SHARE = 0.15  # largest change of its grey level, as a share of its contrast
_MIN_FLYING_AREA = 6  # pixels; smaller blobs all look alike

_MIN_CONTRAST = 8  # grey levels
# The certainty asked of a speck falls from the first figure to the second as sure ones grow in
# number: on a dirty print a doubtful spot is most likely dirt, and on a clean one it is not.
_ON_CLEAN, _ON_DIRTY = 5.0, 2.8
_FEW_SPECKS, _MANY_SPECKS = 2, 12


@dataclass(frozen=True)
class Speck:
    """One candidate for dirt."""

    rect: Rect  # the speck and its surroundings
    core: np.ndarray  # bool, of the size of `rect`
    sign: int  # +1 bright, -1 dark
    level: float  # mean grey level
    contrast: float  # grey levels by which it differs from both neighbours
    noise_level: float  # mean difference from the better neighbour around it
    certainty: float  # its strength divided by its penalties


class SpeckFinder:
    """Finds the candidates for dirt in one frame.

    `plain` uses the unmodified flow and scores the candidates. `realigned` uses flow that ignores them,
    and gives their shapes.
    """

    def __init__(self, plain: NeighbourComparison, picture: Picture, min_contrast: float) -> None:
        self._plain = plain
        self._picture = picture
        self._faintest = min_contrast
        self._seeds = plain.seeds(min_contrast)
        self.realigned = plain.realign_without(self._seeds)

    def candidates(self, sign: int, least: float) -> Iterator[Speck]:
        """Yield the bright (+1) or dark (-1) specks whose certainty may reach `least`."""
        contrast, grey = self.realigned.excess(sign), self.realigned.grey
        clear = self.realigned.excess(sign, slack=1) > self._faintest
        blobs = Blobs(contrast, (contrast > self._faintest) & dilate(clear, 2))
        levels, contrasts = blobs.mean(grey), blobs.mean(contrast)
        firm = blobs.mean(self._plain.excess(sign, slack=1))
        strengths = np.sqrt(contrasts * firm) * (blobs.areas / _TYPICAL_AREA) ** 0.15
        # A pixel or two are too few to show texture, so some is assumed.
        variances = np.maximum(blobs.mean(grey, power=2) - levels**2, (contrasts / 3 / blobs.areas) ** 2)
        penalties = 1 + _TEXTURE_PENALTY * np.sqrt(variances)
        hopeful = strengths > least * (penalties + _NOISE_PENALTY * blobs.mean(self._plain.noise_level) / 2)
        for index in np.flatnonzero(hopeful & (blobs.mean(self._seeds & clear) > 0)).tolist():
            rect, core = blobs.crop(index, _RING_END)
            noise_level = _noise_around(self._plain, rect, core)
            penalty = penalties[index] + _NOISE_PENALTY * noise_level
            if strengths[index] > least * penalty:
                certainty = strengths[index] / (penalty + _COLOUR_PENALTY * self._saturation(rect, core))
                yield Speck(rect, core, sign, levels[index], contrasts[index], noise_level, certainty)

    def outline(self, speck: Speck) -> np.ndarray:
        """Return a speck's full bool mask in its `rect`: core, soft edge, and parts that a neighbour hid."""
        grey = self.realigned.grey[speck.rect.slices].astype(np.int16)
        differences = [speck.sign * (grey - seen[speck.rect.slices]) for seen in self.realigned.seen]
        soft = np.minimum(*differences) > max(3 * speck.noise_level, speck.contrast / 8, 3)
        alike = speck.sign * (speck.level - grey) < speck.contrast / 6
        hidden = alike & (
            np.maximum(*differences) > max(2 * speck.noise_level, speck.contrast / 6, self._faintest)
        )
        return dilate(keep_seeded(speck.core | soft | hidden, speck.core), 1)

    def _saturation(self, rect: Rect, core: np.ndarray) -> float:
        """Return the spread of the mean red, green and blue under `core`, in 8-bit levels."""
        whole, (height, width) = self._picture.rect, self._plain.grey.shape
        factor = min(whole.height // height, whole.width // width)
        canvas = self._picture.canvas(Rect(*(factor * edge for edge in rect)))[::factor, ::factor]
        return float(np.ptp(self._picture.layout.to_rgb8(canvas[core].mean(axis=0)[None, None])))


def _noise_around(comparison: NeighbourComparison, rect: Rect, core: np.ndarray) -> float:
    """Return the mean difference from the better neighbour frame in a ring around `core`."""
    ring = (dilate(core, _RING_END) ^ dilate(core, _RING_START)).view(np.uint8)
    return min(cv2.mean(mismatch[rect.slices], ring)[0] for mismatch in comparison.mismatch)


def _find_faint_specks(
    plain: NeighbourComparison, realigned: NeighbourComparison, strictness: float
) -> Iterator[Speck]:
    """Yield low-contrast specks in static areas, or none unless several are clearly above the grain."""
    min_contrast = _FAINT_MIN_CONTRAST * strictness
    bright, dark = realigned.excess(1), realigned.excess(-1)
    contrast = cv2.max(bright, dark)
    seeds = plain.seeds(min_contrast)
    blobs = Blobs(contrast, (contrast > min_contrast) & dilate(seeds, 2))
    # A shifted edge is bright on one side and dark on the other, and the two cancel.
    differences = blobs.mean(bright) - blobs.mean(dark)
    contrasts = np.minimum(np.abs(differences), _spatial_contrast(blobs, plain.grey, differences > 0))
    strengths = np.minimum(np.sqrt(contrasts * blobs.mean(plain.robust_excess)), _FULL_CONTRAST)
    strengths *= (np.minimum(blobs.areas, _FULL_AREA) / _TYPICAL_AREA) ** 0.25
    certainties = strengths / _faint_penalties(blobs, plain, realigned) / strictness * (blobs.mean(seeds) > 0)

    confident = float(np.count_nonzero(certainties > _FAINT_ON_CLEAN)) - _FALSE_ALARM_SHARE * len(certainties)
    confident = min(
        confident,
        float(np.count_nonzero((certainties > _CLEAR_CERTAINTY) & (np.abs(differences) < _FAINT_CONTRAST))),
    )
    if confident < _FEW_FAINT:
        return
    needed = np.interp(confident, (_FEW_FAINT, _MANY_FAINT), (_FAINT_ON_CLEAN, _FAINT_ON_DIRTY))
    levels, noise_limit = blobs.mean(plain.grey), _grain_limit(plain.noise_level)
    for index in np.flatnonzero(certainties > needed).tolist():
        rect, core = blobs.crop(index, _RING_END)
        noise_level = _noise_around(plain, rect, core)
        if noise_level < noise_limit:
            sign = 1 if differences[index] > 0 else -1
            yield Speck(
                rect, core, sign, levels[index], abs(differences[index]), noise_level, certainties[index]
            )


def _spatial_contrast(blobs: Blobs, grey: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """Return how much brighter or darker each blob is than its surroundings in the same frame."""
    above, below = (
        blobs.mean(cv2.morphologyEx(grey, hat, square_kernel(_FAINT_MAX_RADIUS)))
        for hat in (cv2.MORPH_TOPHAT, cv2.MORPH_BLACKHAT)
    )
    return np.where(bright, above, below)


def _faint_penalties(blobs: Blobs, plain: NeighbourComparison, realigned: NeighbourComparison) -> np.ndarray:
    """Return each blob's penalty for noise and detail; infinity where there is motion around it."""
    neighbour_diff = cv2.absdiff(*realigned.seen)
    near = blobs.mean(cv2.blur(neighbour_diff, (_NEAR_WINDOW, _NEAR_WINDOW)))
    around = cv2.blur(np.minimum(neighbour_diff, _NEIGHBOUR_DIFF_CAP), (_WIDE_WINDOW, _WIDE_WINDOW))
    relief = blobs.mean(cv2.morphologyEx(realigned.seen[0], cv2.MORPH_GRADIENT, square_kernel(2)))
    penalties = (
        1
        + _FAINT_NOISE_PENALTY * blobs.mean(plain.noise_level)
        + _DIFF_PENALTY * near
        + _GRADIENT_PENALTY * relief
    )
    return np.where(blobs.mean(around) < _grain_limit(around), penalties, np.inf)


def _grain_limit(mismatch: np.ndarray) -> float:
    """Return the largest value that a smoothed frame difference reaches through grain alone."""
    return _STATIC_RATIO * float(np.median(mismatch[::8, ::8])) + _STATIC_LEVELS


class FlyingObjects:
    """Recognises small fast objects from the bright (+1) or dark (-1) blobs that only one neighbour has.

    `between` is true if the neighbours lie on both sides of the frame, and false if both lie on one side.
    """

    def __init__(
        self, comparison: NeighbourComparison, sign: int, min_contrast: float, between: bool
    ) -> None:
        self._second_step = -1 if between else 2
        self._fastest = _MAX_SPEED * max(comparison.grey.shape)
        self._spots = []
        for own, other in (comparison.seen, comparison.seen[::-1]):
            contrast = excess_over(own, (comparison.grey, other), sign)
            blobs = Blobs(contrast, contrast > 1.5 * min_contrast)
            self._spots.append((blobs, blobs.mean(own)))

    def is_flying(self, speck: Speck) -> bool:
        """Return whether both neighbour frames show a blob like `speck` on one straight path with it."""
        area = int(np.count_nonzero(speck.core))
        if area < _MIN_FLYING_AREA:
            return False
        matches = []
        for blobs, levels in self._spots:
            same_level = np.abs(levels - speck.level) < _LEVEL_SHARE * speck.contrast
            alike = np.flatnonzero(same_level & _is_similar_size(blobs.areas, area))
            if not len(alike):
                return False
            matches.append((blobs, alike))
        first, second = (_offsets_to_similar(speck, *found) for found in matches)
        speeds = np.linalg.norm(first, axis=1, keepdims=True)
        misses = np.linalg.norm(second[None] - self._second_step * first[:, None], axis=2)
        return bool(((misses < _BEND_PIXELS + _BEND_SHARE * speeds) & (speeds < self._fastest)).any())


def _offsets_to_similar(speck: Speck, blobs: Blobs, alike: np.ndarray) -> np.ndarray:
    """Return the (N, 2) offsets from `speck` to those blobs of `alike` with a similar width and height."""
    core = speck.core.view(np.uint8)
    moments = cv2.moments(core)
    centre = np.array([moments["m10"], moments["m01"]]) / moments["m00"] + (speck.rect.left, speck.rect.top)
    alike = alike[_is_similar_size(blobs.extents[alike], np.array(cv2.boundingRect(core)[2:])).all(axis=1)]
    return blobs.centres[alike] - centre


def _is_similar_size(sizes: np.ndarray, size: np.ndarray | int) -> np.ndarray:
    """Return which `sizes` are within the allowed ratio of `size`."""
    return (sizes < size * _SIZE_RATIO) & (size < sizes * _SIZE_RATIO)


class Dirt(Detector):
    """Detects dirt and dust. Duplicate frames all get the mask of the first."""

    context = REPEAT_CONTEXT
    version = 3

    def __init__(self, pictures: FrameWindow, flows: PairFlows, shot: range, sensitivity: float) -> None:
        super().__init__(pictures, flows, shot, sensitivity)
        self._grey = FrameCache(lambda frame: working_luma(pictures[frame]))
        self._repeats = RepeatedFrames(self._grey, shot)
        self._masks = FrameCache(self._detect)

    def find(self, frame: int) -> np.ndarray:
        """Return the (H, W) bool mask of the dirt in `frame`."""
        return resize_mask(self._masks[self._repeats.run(frame).start], self.pictures[frame].rect)

    def forget(self, before: int) -> None:
        """Drop cached data about frames earlier than `before`."""
        for kept in (self._grey, self._repeats, self._masks):
            kept.forget(before)

    def _detect(self, frame: int) -> np.ndarray:
        """Return the bool mask of the dirt in `frame`, at the working size."""
        mask = np.zeros(self._grey[frame].shape, bool)
        others = self._repeats.neighbours(self._repeats.run(frame))
        if len(others) < 2:  # a difference between two pictures does not say which is dirty
            return mask
        flows = [self.flows.coarse(frame, other) for other in others]
        plain = NeighbourComparison(self._grey[frame], [self._grey[other] for other in others], flows)
        min_contrast = _MIN_CONTRAST * self.strictness
        specks = SpeckFinder(plain, self.pictures[frame], min_contrast)
        likely = [*self._select_specks(specks), *_find_faint_specks(plain, specks.realigned, self.strictness)]
        if not likely:
            return mask
        stiff = plain.realign_smoothly()
        for sign in {speck.sign for speck in likely}:
            flights = FlyingObjects(stiff, sign, min_contrast, between=others[0] < frame < others[1])
            for speck in likely:
                if speck.sign != sign or mask[speck.rect.slices][speck.core].all():
                    continue
                if not flights.is_flying(speck):
                    mask[speck.rect.slices] |= specks.outline(speck)
        return mask

    def _select_specks(self, specks: SpeckFinder) -> list[Speck]:
        """Return the candidates that are certain enough; the dirtier the frame, the less is required."""
        on_clean, on_dirty = _ON_CLEAN * self.strictness, _ON_DIRTY * self.strictness
        candidates = [*specks.candidates(1, on_dirty), *specks.candidates(-1, on_dirty)]
        confident = sum(speck.certainty > on_clean for speck in candidates)
        needed = np.interp(confident, (_FEW_SPECKS, _MANY_SPECKS), (on_clean, on_dirty))
        return [speck for speck in candidates if speck.certainty > needed]
