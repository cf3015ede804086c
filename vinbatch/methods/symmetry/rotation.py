"""An open outline's rotational symmetry, and its completion by it. Points are complex: x + iy."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

_SAMPLES = 256
_CURVATURE_BLUR = 4
_PERIODS_TRIED = 4
_REFINEMENTS = 4
# An outline that turns less than this, in radians, says too little about its centre.
_LEAST_TURN = 0.6 * np.pi


class Rotation(NamedTuple):
    """The smallest turn that brings an outline onto itself, in the outline's direction of travel."""

    centre: complex
    order: int
    angle: float
    misfit: float  # root mean square distance of the turned outline from itself, in pixels

    def turned(self, points: np.ndarray, times: int) -> np.ndarray:
        return np.asarray(self.centre + (points - self.centre) * np.exp(1j * self.angle * times))


def resampled(outline: np.ndarray) -> np.ndarray:
    """Return the outline at equal steps of arc length, with the staircase of its pixels smoothed out."""
    smooth = gaussian_filter1d(outline, 1.5, mode="nearest")
    arc = np.concatenate([[0], np.abs(np.diff(smooth)).cumsum()])
    return np.asarray(np.interp(np.linspace(0, arc[-1], _SAMPLES), arc, smooth))


def find_rotation(curve: np.ndarray, highest_order: int) -> Rotation | None:
    """Return the rotation that best fits a resampled outline, among those its curvature suggests."""
    heading = np.unwrap(np.angle(gaussian_filter1d(np.gradient(curve), _CURVATURE_BLUR, mode="nearest")))
    fits = []
    for period in _periods(np.gradient(heading)):
        # Normals a period apart differ by the fundamental angle.
        angle = float(np.mean(heading[period:] - heading[:-period]))
        order = round(2 * np.pi / max(abs(angle), 1e-3))
        if 2 <= order <= highest_order and abs(angle) * _SAMPLES / period >= _LEAST_TURN:
            fits.append(_fit(curve, period, order, np.copysign(2 * np.pi / order, angle)))
    return min(fits, key=lambda rotation: rotation.misfit, default=None)


def completion(curve: np.ndarray, rotation: Rotation, tolerance: float) -> np.ndarray | None:
    """Return the points that lead from the curve's end back to its start, or None if none do.

    Of the turned copies that carry on from the end, the one that best meets the start is taken.
    Where none reaches that far, the nearest is taken and the search goes on from its end.
    """
    near = 2 * tolerance + abs(curve[1] - curve[0])
    copies = [rotation.turned(curve, times) for times in range(1, rotation.order)]
    added = curve[-1:]
    for _ in range(rotation.order):
        joins = [(copy, np.abs(copy - added[-1])) for copy in copies]
        onward = [copy[gaps.argmin() + 1 :] for copy, gaps in joins if gaps[:-1].min() <= near]
        scored = [_closing(points, curve, near) for points in onward if len(points)]
        if not scored:
            return None
        _, points = min(scored, key=lambda entry: entry[0])
        added = np.concatenate([added, points])
        if abs(added[-1] - curve[0]) <= near:
            return added[1:]
    return None


def _periods(curvature: np.ndarray) -> list[int]:
    """Return the lags at which the curvature best repeats. Two periods must be visible."""
    lags = np.arange(1, _SAMPLES // 2 + 2)
    centred = curvature - curvature.mean()
    products = np.correlate(centred, centred, "full")[_SAMPLES - 1 + lags]
    energy = np.cumsum(centred**2)
    likeness = products / np.sqrt(energy[-1 - lags] * (energy[-1] - energy[lags - 1]) + 1e-12)
    peaks = 1 + np.flatnonzero((likeness[1:-1] > likeness[:-2]) & (likeness[1:-1] >= likeness[2:]))
    # A circle's curvature has no peaks to speak of, and any period will do.
    return [
        *lags[peaks[np.argsort(-likeness[peaks], kind="stable")][:_PERIODS_TRIED]].tolist(),
        _SAMPLES // 3,
    ]


def _fit(curve: np.ndarray, period: int, order: int, angle: float) -> Rotation:
    """Solve `after - centre = turn * (before - centre)` by least squares, re-pairing the points."""
    turn, before, after = np.exp(1j * angle), curve[:-period], curve[period:]
    for _ in range(_REFINEMENTS):
        centre = np.mean(after - turn * before) / (1 - turn)
        moved = centre + turn * (before - centre)
        after = _closest(moved, curve)
    return Rotation(complex(centre), order, angle, float(np.sqrt(np.mean(np.abs(after - moved) ** 2))))


def _closest(points: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Return the place on the curve nearest to each point."""
    index = np.abs(points[:, None] - curve).argmin(axis=1)
    step = np.gradient(curve)[index]
    along = ((points - curve[index]) * step.conj()).real / np.maximum(np.abs(step) ** 2, 1e-12)
    return np.asarray(curve[index] + along.clip(-0.5, 0.5) * step)


def _closing(points: np.ndarray, curve: np.ndarray, near: float) -> tuple[float, np.ndarray]:
    """Return how badly the points meet the curve's start (equation 3.11), and those that come before it."""
    gaps = np.abs(points - curve[0])
    if gaps.min() > near:
        return float(gaps[-1] ** 2), points
    overhang = points[gaps.argmin() :]
    return float(np.mean(np.abs(overhang - _closest(overhang, curve)) ** 2)), points[: gaps.argmin() + 1]
