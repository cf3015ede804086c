"""Thin dark shapes that reach in from the edge of the picture and stay put over several frames."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.masks.reduced import square
from vinbatch.methods.holes import frame_of, grown

_WIDEST_RADIUS = 8
_DENSITIES = (0.6, 0.4, 0.25, 0.12)  # tried in turn, from an opaque hair to a faint one
_STEADY_PIXEL, _STEADY_STRAND = 1.0, 3.0
_ROOT_SHARE = 0.03  # of the height: how near the edge a hair must start
_SHORTEST_SHARE = 0.1  # of the height
_SLIMNESS = 8  # length over width
_TANGLE = 2.5
_NOISE = 3  # grey levels
_MARGIN = 8


@dataclass(frozen=True)
class Strand:
    rect: Rect
    mask: np.ndarray  # bool, of the size of `rect`
    density: float  # the share of light that it takes away

    @cached_property
    def points(self) -> np.ndarray:
        """(N, 2) positions x, y in the picture."""
        return (np.argwhere(self.mask)[:, ::-1] + self.rect[:2]).astype(np.int32)

    @cached_property
    def length(self) -> float:
        outlines, _ = cv2.findContours(self.mask.view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_NONE)
        return sum(cv2.arcLength(outline, closed=True) for outline in outlines) / 2

    @property
    def width(self) -> float:
        return len(self.points) / self.length

    @property
    def tangle(self) -> float:
        """Length over half the way round it: 1 if straight, a little more if curved, much if forked."""
        return 2 * self.length / cv2.arcLength(cv2.convexHull(self.points), closed=True)


def density(grey: np.ndarray) -> np.ndarray:
    """Return the share of the light around it that each pixel of a thin dark shape lacks."""
    around = cv2.morphologyEx(grey, cv2.MORPH_CLOSE, square(_WIDEST_RADIUS))
    return cv2.subtract(around, grey) / (around + np.float32(20))


class Stillness:
    """What several frames have in common at each point of the gate."""

    def __init__(self, greys: Sequence[np.ndarray]) -> None:
        self._greys = greys
        side = 2 * _WIDEST_RADIUS + 1
        details = (cv2.subtract(grey, cv2.blur(grey, (side, side)), dtype=cv2.CV_32F) for grey in greys)
        mean, variance = _moments(details, greys[0].shape)
        # A faint hair keeps its contrast as the scene passes under it, an opaque one its level.
        variance = np.minimum(variance, 4 * _moments(greys, greys[0].shape)[1] + _NOISE**2)
        # How surely a pixel is brighter than its surroundings, or, if negative, darker.
        self._steadiness = mean / np.sqrt(variance + 1)

    def strands(self, bright: bool, gate: Rect, strictness: float) -> Iterator[Strand]:
        """Yield strands rooted at the edge of `gate`, densest first. One may return with fainter parts."""
        greys = [~grey for grey in self._greys] if bright else self._greys
        steadiness = self._steadiness if bright else -self._steadiness
        densities = density(_second_brightest(greys))
        taken = np.zeros(densities.shape, bool)
        for level in _DENSITIES:
            dense = (densities > max(level, _DENSITIES[-1] * strictness)) & (steadiness > _STEADY_PIXEL)
            for rect, mask in _rooted(dense, gate):
                strand = Strand(rect, mask, float(np.median(densities[rect.slices][mask])))
                fresh = steadiness[rect.slices][mask & ~taken[rect.slices]]
                steady = len(fresh) > _MARGIN and np.median(fresh) > _STEADY_STRAND * strictness
                if steady and strand.density > 1.25 * level and _stands_alone(strand, densities, greys):
                    taken[rect.slices] |= grown(mask, 1)
                    yield strand


def _moments(images: Iterable[np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's mean and variance."""
    total, squares, count = np.zeros(shape, np.float32), np.zeros(shape, np.float32), 0
    for image in images:
        cv2.accumulate(image, total)
        cv2.accumulateSquare(image, squares)
        count += 1
    return total / count, np.abs(squares / count - (total / count) ** 2)


def _second_brightest(greys: Sequence[np.ndarray]) -> np.ndarray:
    """One frame is forgiven, for a speck or a quiver."""
    first = second = np.zeros_like(greys[0])
    for grey in greys:
        first, second = cv2.max(first, grey), cv2.max(second, cv2.min(first, grey))
    return second


def _rooted(dense: np.ndarray, gate: Rect) -> Iterator[tuple[Rect, np.ndarray]]:
    """Yield the long parts of `dense` that run from the edge of `gate` into it, with a margin."""
    inner = gate.padded(-round(_ROOT_SHARE * gate.height) - 1)
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(dense.view(np.uint8))
    long = boxes[1:, 2:4].max(axis=1) >= max(_SHORTEST_SHARE * gate.height, 2 * _MARGIN)
    for label in np.flatnonzero(long) + 1:
        left, top, across, down = boxes[label, :4].tolist()
        box = Rect(left, top, left + across, top + down)
        if box & inner != box and not (box & inner).empty:
            rect = box.padded(_MARGIN) & frame_of(dense)
            yield rect, labels[rect.slices] == label


def _stands_alone(strand: Strand, densities: np.ndarray, greys: Sequence[np.ndarray]) -> bool:
    """Say whether a strand is slim, clear of others, and sharp in the mean of the frames.

    Something wider that moves slowly also leaves a thin dark trace, but one with blurred sides.
    """
    mask, crop = strand.mask, strand.rect.slices
    near, far = (grown(mask, radius) ^ grown(mask, radius - 1) for radius in (3, 7))
    if strand.length < _SLIMNESS * strand.width or strand.tangle > _TANGLE or not far.any():
        return False
    mean = np.array([grey[crop] for grey in greys], np.float32).mean(axis=0)
    inside, beside, beyond = (mean[part].mean() for part in (mask, near, far))
    sharp = beside - inside > max(0.8 * (beyond - inside), strand.density / 2 * beside)
    return sharp and densities[crop][near].mean() < strand.density / 2.5
