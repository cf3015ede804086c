"""Ways to continue measured flow into a hole. Flows here are (2, h, w), one step a cell."""

import cv2
import numpy as np

from vinbatch.kernels.reference.tracing import CELL
from vinbatch.kernels.table import Backend
from vinbatch.motion.matching import Matches
from vinbatch.motion.springs import Springs, differences
from vinbatch.motion.warping import grid

_ROUNDS = 4
_EDGE = 0.3  # pixels of difference between neighbouring cells at which a motion edge begins
_STRAY = 1.5  # pixels by which a match may differ from the flow before it counts less
_LAYER_TOLERANCE = 1.0  # pixels by which the dominant layer may differ from an affine motion
_LAYER_DATA = 0.3
_FEWEST_CELLS = 12
_SECOND_PULL = 4  # a flow that has come a fifth of the way to the second layer joins it
_SHIFT_TRIALS = 16
_MOST_STRETCH = 0.3
_DAMPING = np.diag([1e3, 1e3, 1e-3])  # keeps a fit to cells in a line from tilting


def local_flow(matches: Matches, domain: np.ndarray, backend: Backend) -> np.ndarray:
    """Return the flow of whatever is nearest. It keeps motion edges, by minimising total variation."""
    measured = matches.flow
    trust = matches.sharpness()[0] + np.float32(1e-4)
    flow = Springs(backend, domain, trust).solve(trust * measured, cycles=1)
    for _ in range(_ROUNDS):
        ground = trust / np.sqrt(1 + _length2(measured - flow) / _STRAY**2)
        links = 1 / np.sqrt(1 + _length2(differences(flow)) / _EDGE**2)
        flow = Springs(backend, domain, ground, links).solve(ground * measured, start=flow, cycles=1)
    return np.where(domain, flow, measured)


def dominant_flow(matches: Matches, domain: np.ndarray, backend: Backend) -> np.ndarray | None:
    """Return the flow of the layer that most of the `domain` belongs to, as if it were alone.

    That is an affine motion, bent towards the matches that nearly agree with it. It is None if
    too little was measured.
    """
    best, worst = matches.sharpness()
    trust = (worst + 0.05 * best) * domain
    affine = _affine_flow(matches.flow, trust)
    if affine is None:
        return None
    rest, bend = matches.flow - affine, np.zeros_like(affine)
    for _ in range(2):
        stray = np.minimum(_length2(rest - bend) / (2 * _LAYER_TOLERANCE) ** 2, 1)
        ground = _LAYER_DATA * trust * (1 - stray) ** 4
        bend = Springs(backend, domain, ground).solve(ground * rest)
    return affine + bend


def with_second_layer(
    local: np.ndarray,
    dominant: np.ndarray,
    matches: Matches,
    foreign: np.ndarray,
    domain: np.ndarray,
    backend: Backend,
) -> np.ndarray:
    """Return the `local` flow, with the motion of the `foreign` cells wherever it only leans to that.

    Deep in a hole the local flow blends a subject's motion with the dominant one, and nothing moves so.
    """
    second = dominant_flow(matches._replace(tensor=matches.tensor * foreign), domain, backend)
    if second is None:
        return local
    leaning = _length2(local - second) < _SECOND_PULL**2 * _length2(local - dominant)
    return np.where(leaning & domain & (matches.compared == 0), second, local)


def _affine_flow(flow: np.ndarray, trust: np.ndarray) -> np.ndarray | None:
    measured = trust > 1e-3
    if measured.sum() < _FEWEST_CELLS:
        return None
    sound = trust > 0.2 * np.median(trust[measured])
    positions = grid(*trust.shape) * CELL
    places, steps = np.vstack([positions[sound].T, np.ones(sound.sum())]), flow[:, sound]
    # A stretch can bridge two layers on opposite sides of the hole, so a plain shift competes with it.
    fits = [_refined(start, places, steps) for start in (_commonest_shift(steps), *_consensus(places, steps))]
    matrix = max(fits, key=lambda fit: _agreement(fit @ places - steps).sum())
    return np.ascontiguousarray(cv2.transform(positions, matrix).transpose(2, 0, 1))


def _commonest_shift(steps: np.ndarray) -> np.ndarray:
    trials = steps[:, :: max(1, steps.shape[1] // _SHIFT_TRIALS)]
    best = _agreement(trials[..., None] - steps[:, None]).sum(axis=1).argmax()
    return np.column_stack([np.zeros((2, 2)), trials[:, best]])


def _consensus(places: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    starts, ends = (np.ascontiguousarray(points.T, np.float32) for points in (places[:2], places[:2] + steps))
    matrix, _ = cv2.estimateAffine2D(
        starts, ends, ransacReprojThreshold=_LAYER_TOLERANCE, maxIters=100, refineIters=0
    )
    plausible = matrix is not None and np.abs(matrix[:, :2] - np.eye(2)).max() < _MOST_STRETCH
    return [matrix - np.eye(2, 3)] if plausible else []


def _refined(matrix: np.ndarray, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Fit the 2 x 3 matrix that gives the steps, to the cells that roughly agree with it already."""
    for _ in range(3):
        errors = steps - matrix @ places
        weighted = places * _agreement(errors / 2)
        matrix = matrix + np.linalg.solve(weighted @ places.T + _DAMPING, weighted @ errors.T).T
    return matrix


def _agreement(errors: np.ndarray) -> np.ndarray:
    return np.square(np.maximum(1 - np.square(errors).sum(axis=0) / _LAYER_TOLERANCE**2, 0))


def _length2(vectors: np.ndarray) -> np.ndarray:
    return np.square(vectors[..., 0, :, :]) + np.square(vectors[..., 1, :, :])
