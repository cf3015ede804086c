"""The `hair` detector: thin shapes that enter from edge of the gate and stay still while the scene moves."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate, image_rect, keep_seeded, square_kernel
from vinbatch.job.geometry import Rect
from vinbatch.masks.detect.base import (
    SIDE_OFFSET,
    Detection,
    Detector,
    DetectorInput,
    DetectorSettings,
    SceneMotion,
    working_luma,
)
from vinbatch.media.window import FrameCache

_MAX_RADIUS = 8  # half the width of the widest hair, in pixels
_OPACITY_STEPS = (0.6, 0.4, 0.25, 0.12)  # thresholds tried in turn, from an opaque hair to a faint one
# Contrast over its variation in time that a pixel, and a strand's median pixel, must have.
_STEADY_PIXEL, _STEADY_STRAND = 1.0, 3.0
_ROOT_SHARE = 0.03  # a hair starts within this share of the height from the edge
_MIN_LENGTH_SHARE = 0.1  # shortest hair, as a share of the height
_MIN_ASPECT = 8  # length over width
_MAX_BRANCHING = 2.5  # limit on `Strand.branching`
_NOISE = 3  # standard deviation of the grain that is assumed, in grey levels
_MARGIN = 8  # pixels kept around a strand

_CONFIDENCE = 0.9  # of every hair; its rules give a decision and no score
_BLOCK_FRAMES = 4  # frames that share one search, counted from the start of the shot
_MIN_FRAMES = 4  # needed to tell that something stays still
_BORDER_LEVEL = 32  # black borders are no brighter than this grey level
# The scene must move this many pixels across this share of a hair's outline,
_CROSSING_PIXELS, _CROSSING_SHARE = 6, 0.3
_CROSSING_POINTS = 150  # or across this many pixels of a long outline
_FLUTTER = 5  # pixels by which a hair may move from its usual place
_OPAQUE = 0.6  # opacity needed to accept a hair by its shape alone


@dataclass(frozen=True)
class Strand:
    """A thin connected shape that may be a hair."""

    rect: Rect
    mask: np.ndarray  # bool, of the size of `rect`
    opacity: float  # the share of the light that it blocks

    @cached_property
    def points(self) -> np.ndarray:
        """The (N, 2) int32 coordinates x, y of its pixels in the picture."""
        return (np.argwhere(self.mask)[:, ::-1] + self.rect[:2]).astype(np.int32)

    @cached_property
    def length(self) -> float:
        """Its length in pixels: half of its perimeter."""
        outlines, _ = cv2.findContours(self.mask.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
        return sum(cv2.arcLength(outline, closed=True) for outline in outlines) / 2

    @property
    def width(self) -> float:
        """Its mean width in pixels."""
        return len(self.points) / self.length

    @property
    def branching(self) -> float:
        """Length over half its convex hull's perimeter: 1 if straight, more if curved, much more if
        forked.
        """
        return 2 * self.length / cv2.arcLength(cv2.convexHull(self.points), closed=True)


def _opacity_map(grey: np.ndarray) -> np.ndarray:
    """Return the opacity, 0 to 1, of thin dark shapes at each pixel of a uint8 image."""
    around = cv2.morphologyEx(grey, cv2.MORPH_CLOSE, square_kernel(_MAX_RADIUS))
    return cv2.subtract(around, grey) / (around + np.float32(20))


class StaticStrands:
    """Finds thin shapes that stay in the same place in several uint8 frames."""

    def __init__(self, greys: Sequence[np.ndarray]) -> None:
        self._greys = greys
        side = 2 * _MAX_RADIUS + 1
        details = (cv2.subtract(grey, cv2.blur(grey, (side, side)), dtype=cv2.CV_32F) for grey in greys)
        mean, variance = _mean_and_variance(details, greys[0].shape)
        # A faint hair keeps its contrast as the scene passes under it, an opaque one its level.
        variance = np.minimum(variance, 4 * _mean_and_variance(greys, greys[0].shape)[1] + _NOISE**2)
        # How surely a pixel is brighter than its surroundings, or, if negative, darker.
        self._steadiness = mean / np.sqrt(variance + 1)

    def strands(self, bright: bool, gate: Rect, strictness: float) -> Iterator[Strand]:
        """Yield bright or dark strands that start at the edge of `gate`, most opaque first.

        A strand may be yielded again with fainter parts added.
        """
        greys = [~grey for grey in self._greys] if bright else self._greys
        steadiness = self._steadiness if bright else -self._steadiness
        opacities = _opacity_map(_second_brightest(greys))
        taken = np.zeros(opacities.shape, bool)
        for level in _OPACITY_STEPS:
            dense = (opacities > max(level, _OPACITY_STEPS[-1] * strictness)) & (steadiness > _STEADY_PIXEL)
            for rect, mask in _components_from_edge(dense, gate):
                strand = Strand(rect, mask, float(np.median(opacities[rect.slices][mask])))
                fresh = steadiness[rect.slices][mask & ~taken[rect.slices]]
                steady = len(fresh) > _MARGIN and np.median(fresh) > _STEADY_STRAND * strictness
                if (
                    steady
                    and strand.opacity > 1.25 * level
                    and _is_isolated_and_sharp(strand, opacities, greys)
                ):
                    taken[rect.slices] |= dilate(mask, 1)
                    yield strand


def _mean_and_variance(images: Iterable[np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's mean and variance over the images."""
    total, squares, count = np.zeros(shape, np.float32), np.zeros(shape, np.float32), 0
    for image in images:
        cv2.accumulate(image, total)
        cv2.accumulateSquare(image, squares)
        count += 1
    return total / count, np.abs(squares / count - (total / count) ** 2)


def _second_brightest(greys: Sequence[np.ndarray]) -> np.ndarray:
    """Return each pixel's second highest value over the frames, which ignores one outlier."""
    first = second = np.zeros_like(greys[0])
    for grey in greys:
        first, second = cv2.max(first, grey), cv2.max(second, cv2.min(first, grey))
    return second


def _components_from_edge(dense: np.ndarray, gate: Rect) -> Iterator[tuple[Rect, np.ndarray]]:
    """Yield the padded box and mask of each long component of `dense` that enters from the edge of `gate`."""
    inner = gate.padded(-round(_ROOT_SHARE * gate.height) - 1)
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(dense.view(np.uint8))
    long = boxes[1:, 2:4].max(axis=1) >= max(_MIN_LENGTH_SHARE * gate.height, 2 * _MARGIN)
    for label in np.flatnonzero(long) + 1:
        left, top, across, down = boxes[label, :4].tolist()
        box = Rect(left, top, left + across, top + down)
        if box & inner != box and not (box & inner).empty:
            rect = box.padded(_MARGIN) & image_rect(dense)
            yield rect, labels[rect.slices] == label


def _is_isolated_and_sharp(strand: Strand, opacities: np.ndarray, greys: Sequence[np.ndarray]) -> bool:
    """Return whether a strand is thin, apart from others, and sharp in the mean of the frames.

    A wider object that moves slowly also leaves a thin dark trace, but with blurred sides.
    """
    mask, crop = strand.mask, strand.rect.slices
    near, far = (dilate(mask, radius) ^ dilate(mask, radius - 1) for radius in (3, 7))
    if strand.length < _MIN_ASPECT * strand.width or strand.branching > _MAX_BRANCHING or not far.any():
        return False
    mean = np.array([grey[crop] for grey in greys], np.float32).mean(axis=0)
    inside, beside, beyond = (mean[part].mean() for part in (mask, near, far))
    sharp = beside - inside > max(0.8 * (beyond - inside), strand.opacity / 2 * beside)
    return sharp and opacities[crop][near].mean() < strand.opacity / 2.5


class Hair(Detector):
    """Detects hair in the gate.

    Bright hair, as on a negative, is found as dark hair in the inverted image.
    """

    context = 8
    version = 2

    def __init__(self, source: DetectorInput, settings: DetectorSettings) -> None:
        super().__init__(source, settings)
        self._grey = FrameCache(lambda frame: working_luma(source.pictures[frame]))
        self._scene_motion = SceneMotion(source)
        self._blocks = FrameCache(self._detect_block)

    def find(self, frame: int) -> Detection:
        """Return the hair in `frame`."""
        grey = self._grey[frame]
        mask = np.zeros(grey.shape, bool)
        for bright, hair in self._blocks[frame - (frame - self.shot.start) % _BLOCK_FRAMES].items():
            if hair.any() and self.settings.allow(bright, 0):
                mask |= _add_flutter(hair, ~grey if bright else grey)
        return self.detection_from_mask(frame, mask, _CONFIDENCE)

    def forget(self, before: int) -> None:
        """Drop this detector's cached pictures, motion and hair masks of frames earlier than `before`."""
        for kept in (self._grey, self._scene_motion, self._blocks):
            kept.forget(before)

    def _detect_block(self, first: int) -> dict[bool, np.ndarray]:
        """Return the masks of dark (False) and bright (True) hair for the block of frames from `first`."""
        start, stop = first + _BLOCK_FRAMES - 1 - self.context, first + self.context + 1
        frames = range(max(start, self.shot.start), min(stop, self.shot.stop))
        if len(frames) < _MIN_FRAMES:
            return {}
        greys = [self._grey[frame] for frame in frames]
        gate, stillness = _active_area(reduce(cv2.max, greys)), StaticStrands(greys)
        found = {bright: np.zeros(greys[0].shape, bool) for bright in (False, True)}
        for bright, hair in found.items():
            for strand in stillness.strands(bright, gate, self.strictness):
                if bright and dilate(found[False][strand.rect.slices], 3)[strand.mask].mean() > 0.5:
                    continue  # the gap between two dark ones
                if (not bright and _has_hair_shape(strand, gate)) or self._is_crossed(strand, frames):
                    hair[strand.rect.slices] |= strand.mask
        return found

    def _is_crossed(self, strand: Strand, frames: range) -> bool:
        """Return whether the scene moves across a strand on both sides. Motion along it does not count."""
        points, normals = _outline_normals(strand)
        travels = np.array(
            [
                self._scene_motion.displacement(points + side * normals, frames)
                for side in (-SIDE_OFFSET, SIDE_OFFSET)
            ]
        )
        agreed = np.median([*(travels * normals).sum(axis=3), np.zeros(travels.shape[1:3])], axis=0)
        # Flow is least sure across a line that the scene slides along.
        slide = np.linalg.norm(np.ptp(travels, axis=1), axis=2).max(axis=0)
        crossed = np.ptp(agreed, axis=0) > np.maximum(_CROSSING_PIXELS * self.strictness, slide / 3)
        return bool(crossed.sum() >= min(_CROSSING_SHARE * len(crossed), _CROSSING_POINTS))


def _active_area(brightest: np.ndarray) -> Rect:
    """Return the rectangle of the picture inside its black borders."""
    lit = brightest > _BORDER_LEVEL
    rows, columns = (np.flatnonzero(lit.mean(axis=axis) > 0.1) for axis in (1, 0))
    if not len(rows) or not len(columns):
        return image_rect(brightest)
    return Rect(int(columns[0]), int(rows[0]), int(columns[-1]) + 1, int(rows[-1]) + 1)


def _outline_normals(strand: Strand) -> tuple[np.ndarray, np.ndarray]:
    """Return (N, 2) points x, y on a strand's outline, and the unit normals there."""
    smooth = cv2.GaussianBlur(strand.mask.astype(np.float32), (0, 0), 3)
    slopes = np.dstack(np.gradient(smooth)[::-1])
    steepness = np.linalg.norm(slopes, axis=2)
    rim = (dilate(strand.mask, 1) ^ strand.mask) & (steepness > 0)
    return np.argwhere(rim)[:, ::-1] + strand.rect[:2], slopes[rim] / steepness[rim, None]


def _has_hair_shape(strand: Strand, gate: Rect) -> bool:
    """Return whether a strand is opaque, long, curved, unforked, and touches the edge only once.

    With a still camera, the shape is the only evidence.
    """
    points = strand.points
    bend, span = sorted(cv2.minAreaRect(points)[1])
    depths = np.minimum(points - gate[:2], gate[2:] - points).min(axis=1)
    roots = points[depths <= depths.min() + strand.width]
    one_root = np.ptp(roots, axis=0).max() < 5 * strand.width
    curved = bend > max(3 * strand.width, span / 12)
    unforked = strand.branching < 1.2
    return strand.opacity > _OPAQUE and span > gate.height / 5 and curved and unforked and one_root


def _add_flutter(hair: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Extend a hair's bool mask by the parts that have moved out of it in the frame `grey`."""
    opacities = _opacity_map(grey)
    alike = (opacities > 0.8 * np.median(opacities[hair])) & (grey <= np.percentile(grey[hair], 75))
    return dilate(keep_seeded(hair | (alike & dilate(hair, _FLUTTER)), hair), 1)
