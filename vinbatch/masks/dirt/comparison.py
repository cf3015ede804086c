"""A picture beside its neighbours, brought to its position and brightness."""

from collections.abc import Sequence
from functools import cached_property, lru_cache

import cv2
import numpy as np

from vinbatch.masks.reduced import square
from vinbatch.methods.holes import grown
from vinbatch.motion.completion import harmonic
from vinbatch.motion.warping import grid, resize_flow

_FLOW_STEP = 4  # pixels between the samples on which flow is mended
_FLOW_REACH = 10  # how far a speck bends the flow around it
_STIFF_STEP = 12
_FLICKER_STEP, _FLICKER_SAMPLES = 8, 11  # flicker is a median over this grid, so that blotches stay
_GAIN_RANGE = (0.7, 1.4)
_UNREST_SIDE, _UNREST_CAP = 21, 20

_grid = lru_cache(maxsize=1)(grid)


class Comparison:
    """`grey` and the two pictures in `seen`, all uint8 and aligned.

    Where the camera's movement leaves only one neighbour showing a spot, that one stands for both.
    Where none does, the picture stands for them, and so nothing is found there.
    """

    def __init__(self, grey: np.ndarray, others: Sequence[np.ndarray], flows: Sequence[np.ndarray]) -> None:
        self.grey = grey
        self._others = others
        self._flows = flows
        self._excesses: dict[tuple[int, int], np.ndarray] = {}
        warped, unseen = zip(*map(_warped, others, flows), strict=True)
        self.seen = [_matched(other, grey) for other in warped]
        for own, other in ((0, 1), (1, 0)):
            cv2.copyTo(self.seen[other], unseen[own], self.seen[own])
            cv2.copyTo(grey, unseen[0] & unseen[1], self.seen[own])

    @cached_property
    def mismatch(self) -> list[np.ndarray]:
        return [cv2.absdiff(self.grey, seen) for seen in self.seen]

    @cached_property
    def unrest(self) -> np.ndarray:
        """The usual mismatch around each pixel: grain, and motion that the flow did not follow."""
        return cv2.blur(np.minimum(cv2.min(*self.mismatch), _UNREST_CAP), (_UNREST_SIDE,) * 2)

    def excess(self, sign: int, slack: int = 0) -> np.ndarray:
        """Return by how much each pixel is brighter (+1) or darker (-1) than both neighbours."""
        if (sign, slack) not in self._excesses:
            self._excesses[sign, slack] = beyond(self.grey, self.seen, sign, slack)
        return self._excesses[sign, slack]

    @cached_property
    def firm(self) -> np.ndarray:
        """The excess of either sign that a pixel's error in the flow cannot explain."""
        return cv2.max(self.excess(1, slack=1), self.excess(-1, slack=1))

    def seeds(self, faintest: float) -> np.ndarray:
        """Return where the firm excess clears the unrest by `faintest` grey levels."""
        return self.firm > cv2.convertScaleAbs(self.unrest, alpha=1.2, beta=faintest)

    def ignoring(self, specks: np.ndarray) -> "Comparison":
        """Compare again, with the flow at `specks` taken from around them.

        Flow drags whatever looks most alike over a speck, and so hides a part of it.
        """
        height, width = (max(1, side // _FLOW_STEP) for side in self.grey.shape)
        bent = grown(specks, _FLOW_REACH).view(np.uint8)
        bent = cv2.resize(bent, (width, height), interpolation=cv2.INTER_NEAREST).view(bool)
        flows = [harmonic(resize_flow(flow, height, width), bent) for flow in self._flows]
        return Comparison(self.grey, self._others, flows)

    def stiffened(self) -> "Comparison":
        """Compare again with flow that follows only large things, and so leaves small ones their shape."""
        height, width = (max(1, side // _STIFF_STEP) for side in self.grey.shape)
        flows = [cv2.medianBlur(resize_flow(flow, height, width), 5) for flow in self._flows]
        return Comparison(self.grey, self._others, flows)


def beyond(grey: np.ndarray, others: Sequence[np.ndarray], sign: int, slack: int = 0) -> np.ndarray:
    """Return how far `grey` lies above (+1) or below (-1) all that two others show within `slack`."""
    if sign > 0:
        return cv2.subtract(grey, cv2.dilate(cv2.max(*others), square(slack)))
    return cv2.subtract(cv2.erode(cv2.min(*others), square(slack)), grey)


def _matched(other: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Undo flicker: one gain for the picture, and an offset that varies slowly across it."""
    samples = [
        np.ascontiguousarray(image[::_FLICKER_STEP, ::_FLICKER_STEP], np.float32) for image in (grey, other)
    ]
    gain = float(np.clip((samples[0].std() + 1) / (samples[1].std() + 1), *_GAIN_RANGE))
    offsets = samples[0] - gain * samples[1]
    usual = float(np.median(offsets))
    local = cv2.medianBlur(np.clip(offsets - usual + 128.5, 0, 255).astype(np.uint8), _FLICKER_SAMPLES)
    return cv2.addWeighted(other, gain, cv2.resize(local, grey.shape[::-1]), 1, usual - 128)


def _warped(other: np.ndarray, flow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what `other` shows where a flow of any size points, and where that is off the picture."""
    height, width = other.shape
    positions = resize_flow(flow, height, width)
    positions += _grid(height, width)
    inside = cv2.inRange(positions, np.array([-1.0, -1.0]), np.array([width, height], float))
    seen = cv2.remap(other, positions, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return seen, cv2.bitwise_not(inside)
