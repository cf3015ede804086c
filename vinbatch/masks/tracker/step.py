"""Carrying an object from one frame to the next."""

from dataclasses import replace

import cv2
import numpy as np

from vinbatch.masks.tracker import hofer
from vinbatch.masks.tracker.appearance import cells
from vinbatch.masks.tracker.evidence import calibrated, distance, logit, segmented
from vinbatch.masks.tracker.state import RIM, State
from vinbatch.masks.tracker.view import View
from vinbatch.methods.holes import grown
from vinbatch.motion.completion import harmonic
from vinbatch.motion.warping import warp

_REGION = 10  # pixels around the carried mask in which the flow is repaired
_MISFIT = 25  # a change of colour along the flow that halves the trust in it
_LEAST_PIXELS = 4
# The share that each frame has in what is remembered.
_SHAPE_RATE, _SIZE_RATE, _COLOURS_RATE, _AROUND_RATE = 0.25, 0.3, 0.15, 0.4


def advanced(state: State, rgb: np.ndarray, parameters: hofer.Parameters) -> State | None:
    """Return the state in the next frame, or None if nothing of the object is left."""
    step = _Step(state, rgb, parameters)
    return step.result() if np.count_nonzero(step.sure) >= _LEAST_PIXELS else None


class _Step:
    """Works in a view that moves with the object. Flow points back to the frame before."""

    def __init__(self, state: State, rgb: np.ndarray, parameters: hofer.Parameters) -> None:
        self._state, self._rgb, self._parameters = state, rgb, parameters
        self._before = View.around(state.mask | (state.shape > 0.4))
        self._view = self._before.moved(state.velocity)
        old, self._new = self._before.cut(state.rgb), self._view.cut(rgb)
        self._flow = _fine_flow(self._new, old)
        self._prior = self._carried(state.belief, self._flow)
        misfit = cv2.blur(distance(self._new, warp(old, self._flow)), (3, 3))
        self._trust = 1 / (1 + (misfit / _MISFIT) ** 2)
        support = self._prior * self._trust
        self.sure = (support > support.max() / 2) & (self._prior > 0.4)
        self._away = cv2.distanceTransform((self._prior <= 0.4).view(np.uint8), cv2.DIST_L2, 3)

    def result(self) -> State | None:
        state, view = self._state, self._view
        shift = np.median(self._flow[self.sure], axis=0)
        shape = self._carried(state.shape, np.broadcast_to(shift, self._flow.shape))
        back = cv2.resize(harmonic(self._flow[::4, ::4], self._away[::4, ::4] < _REGION), view.size)
        repair, made_up = self._carried(state.repair, back), self._carried(state.made_up, back)
        lab = cv2.cvtColor(self._new, cv2.COLOR_RGB2Lab)
        index = cells(lab, shape + self._prior, state.size * view.scale)

        own = self._colour_odds(index) + self._motion_odds(back)
        odds = own + self._history_odds(shape) + self._repair_odds(shape, back, repair, made_up)
        belief = segmented(odds, self._new)
        mask = _without_strays(hofer.foreground(belief, self._parameters), shape, own)
        hole = grown(mask, RIM)
        belief *= hole
        whole = view.paste(belief)
        found = whole >= self._parameters.threshold
        if not mask.any() or np.count_nonzero(found) < _LEAST_PIXELS:
            return None
        return replace(
            state,
            rgb=self._rgb,
            mask=found,
            belief=whole,
            shape=view.paste(shape + _SHAPE_RATE * (belief - shape)),
            repair=view.paste(np.where(hole[..., None], repair, self._new), self._rgb),
            made_up=view.paste(made_up * hole),
            velocity=np.subtract(view.rect[:2], self._before.rect[:2]) - shift / view.scale,
            size=state.size + _SIZE_RATE * (float(belief.sum()) ** 0.5 / view.scale - state.size),
            evidence=float(own[mask].mean()),
            colours=state.colours.blended(index, belief**2, _COLOURS_RATE),
            around=state.around.blended(index, (1 - belief) ** 2 * ~grown(mask, 1), _AROUND_RATE),
        )

    def _carried(self, image: np.ndarray, flow: np.ndarray) -> np.ndarray:
        return warp(self._before.cut(image), flow)

    def _history_odds(self, shape: np.ndarray) -> np.ndarray:
        """The object is where the flow carried it, in the shape it has had, and not far from there."""
        carried = logit(self._prior, 0.03) * self._trust
        usual = logit(cv2.GaussianBlur(shape, (0, 0), 2), 0.05)
        return 0.55 * carried + 0.35 * usual - np.minimum(self._away / 20, 1.5) - 0.1

    def _colour_odds(self, index: np.ndarray) -> np.ndarray:
        """The outline's colours count most: recent ones may include the tracker's own mistakes."""
        state = self._state
        around = state.around.log_likelihood(index)
        outlined, recent = (
            np.clip(colours.log_likelihood(index) - around, -4, 4)
            for colours in (state.outlined, state.colours)
        )
        return 0.5 * outlined + 0.15 * recent

    def _motion_odds(self, back: np.ndarray) -> np.ndarray:
        """While the object moves, what keeps still with the background is not part of it."""
        slip = distance(self._flow, back)
        pace = float(np.percentile(slip[self.sure], 60))
        return 0.7 * min(pace, 1) * np.clip(np.log((slip + 0.05) / (0.3 * pace + 0.05)), -2.5, 0.5)

    def _repair_odds(
        self, shape: np.ndarray, back: np.ndarray, repair: np.ndarray, made_up: np.ndarray
    ) -> np.ndarray:
        """The object is where the frame and its flow differ from their repairs."""
        slip, mismatch = distance(self._flow, back), cv2.blur(distance(self._new, repair), (3, 3))
        region = self._away < _REGION
        combined = hofer.difference(self._new, repair, slip, region, self._parameters.flow_weight)
        doubt = made_up * self._parameters.mask_movement
        sides = self._prior * (shape + 0.05), (1 - self._prior) * (self._away < 2 * _REGION)
        return (
            0.3 * calibrated(combined, *sides) * (1 - doubt / 2)
            + 0.2 * calibrated(np.log1p(mismatch / 4) / 4, *sides) * (1 - doubt)
            + 0.5 * calibrated(np.log1p(2 * slip) / 3.5, *sides) * self._parameters.flow_weight
        )


def _fine_flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return DIS flow (Kroeger et al. 2016) down to full size: its presets are too coarse for limbs."""
    solver = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    solver.setFinestScale(0)
    solver.setGradientDescentIterations(12)
    solver.setVariationalRefinementIterations(3)
    greys = (cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY) for rgb in (first, second))
    return solver.calc(*greys, None)  # type: ignore[call-overload]


def _without_strays(mask: np.ndarray, shape: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Drop the parts that have come away from the body and neither look nor move like the object."""
    count, labels = cv2.connectedComponents(grown(mask, 3).view(np.uint8))
    mass, evidence = (np.bincount(labels[mask], values[mask], count) for values in (shape + 0.1, odds))
    return mask & ((mass == mass.max()) | (evidence > 0))[labels]
