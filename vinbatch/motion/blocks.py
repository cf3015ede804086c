"""Block-matching flow beside holes, and its completion inside them.

Flows here are (2, h, w) float32: one x, y vector in pixels for each cell of CELL x CELL pixels. Patches
are compared on their known pixels only.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.poisson import PoissonSolver, forward_differences
from vinbatch.imaging.warping import pixel_grid
from vinbatch.kernels.reference.tracing import CELL, PATCH, SUBPIXELS, match_patches
from vinbatch.kernels.table import Backend

_BORDER = PATCH + 2  # pixels of padding that keep every matched patch inside the image
# Offsets x, y in cells of the neighbours whose vectors a patch also tries. The first is its own.
_CANDIDATE_OFFSETS = np.array(
    [
        (0, 0),
        (2, 0),
        (0, 2),
        (-2, 0),
        (0, -2),
        (5, 0),
        (0, 5),
        (-5, 0),
        (0, -5),
        (3, 3),
        (3, -3),
        (-3, 3),
        (-3, -3),
    ]
)

_REWEIGHTING_ROUNDS = 4  # iterations of reweighted least squares in `complete_local_flow`
_MOTION_EDGE = 0.3  # pixels of difference between neighbouring cells that count as an edge
_OUTLIER_DISTANCE = 1.5  # pixels by which a match may differ from the flow at full weight
_LAYER_TOLERANCE = 1.0  # pixels by which the dominant layer may differ from an affine motion
_LAYER_DATA_WEIGHT = 0.3  # weight of the matches against smoothness in the dominant layer
_MIN_CELLS = 12  # matched cells needed to fit an affine motion
_SECOND_LAYER_BIAS = 4  # a vector joins the second layer unless it is this many times nearer to the first
_SHIFT_TRIALS = 16  # vectors tried as the most common translation
_MAX_STRETCH = 0.3  # largest plausible change of scale or shear in one frame
_DAMPING = np.diag([1e3, 1e3, 1e-3])  # regularises the affine fit when the cells lie on one line


class BlockMatches(NamedTuple):
    """Block-matching results for each cell. In unmatched cells `flow` is the guess and the rest is zero."""

    flow: np.ndarray  # (2, h, w)
    tensor: np.ndarray  # (3, h, w) structure tensor xx, xy, yy
    variance: np.ndarray  # (h, w) variance of the residual, in squared grey levels
    compared: np.ndarray  # (h, w) number of pixels compared

    def precision(self) -> tuple[np.ndarray, np.ndarray]:
        """Return two (h, w) inverse variances of each vector: in its best and its worst direction."""
        xx, xy, yy = self.tensor / ((self.variance + 4) * PATCH**2)
        mean, spread = (xx + yy) / 2, np.sqrt(np.square((xx - yy) / 2) + np.square(xy))
        return mean + spread, np.maximum(mean - spread, 0)

    def relative_error(self, flow: np.ndarray) -> np.ndarray:
        """Return the (h, w) factor by which each cell's residual would grow under another (2, h, w) flow."""
        (x, y), (xx, xy, yy) = flow - self.flow, self.tensor
        return (xx * x * x + 2 * xy * x * y + yy * y * y) / ((self.variance + 4) * PATCH**2)


def mark_hole(grey: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Convert a uint8 image to the padded int16 form that `match_cells` takes, with -1 in its hole."""
    marked = grey.astype(np.int16)
    marked[hole] = -1
    return cv2.copyMakeBorder(marked, *(_BORDER,) * 4, cv2.BORDER_CONSTANT, value=-1)


def match_cells(
    first: np.ndarray, second: np.ndarray, guess: np.ndarray, wanted: np.ndarray, backend: Backend
) -> BlockMatches:
    """Refine an (h, w, 2) flow `guess` by block matching, in the cells of the (h, w) bool mask `wanted`.

    Both images come from `mark_hole`.
    """
    rows, columns = np.nonzero(wanted)
    corners = np.stack([columns, rows], axis=1) * CELL + _BORDER + (CELL - PATCH) // 2
    reach = np.abs(_CANDIDATE_OFFSETS).max()
    fine = np.pad(
        np.rint(guess * SUBPIXELS).astype(np.int32), ((reach, reach), (reach, reach), (0, 0)), "edge"
    )
    around = ((rows + reach) * fine.shape[1] + columns + reach)[:, None] + _CANDIDATE_OFFSETS @ (
        1,
        fine.shape[1],
    )
    arrays = first, second, corners.astype(np.int32), fine.reshape(-1, 2).take(around, axis=0)
    found = backend.zeros((len(rows), 7), np.float32)
    backend[match_patches](*map(backend.upload, arrays), found)  # type: ignore[call-arg]
    planes = np.zeros((7, *wanted.shape), np.float32)
    planes[:2] = guess.transpose(2, 0, 1)
    planes[:, rows, columns] = backend.download(found).T
    return BlockMatches(planes[:2], planes[2:5], planes[5], planes[6])


def complete_local_flow(matches: BlockMatches, domain: np.ndarray, backend: Backend) -> np.ndarray:
    """Fill in the (2, h, w) flow over the bool `domain` from the nearest matches.

    Motion edges are kept, by minimising total variation.
    """
    measured = matches.flow
    confidence = matches.precision()[0] + np.float32(1e-4)
    flow = PoissonSolver(backend, domain, confidence).solve(confidence * measured, cycles=1)
    for _ in range(_REWEIGHTING_ROUNDS):
        data_weight = confidence / np.sqrt(1 + _squared_length(measured - flow) / _OUTLIER_DISTANCE**2)
        edge_weights = 1 / np.sqrt(1 + _squared_length(forward_differences(flow)) / _MOTION_EDGE**2)
        flow = PoissonSolver(backend, domain, data_weight, edge_weights).solve(
            data_weight * measured, start=flow, cycles=1
        )
    return np.where(domain, flow, measured)


def fit_dominant_flow(matches: BlockMatches, domain: np.ndarray, backend: Backend) -> np.ndarray | None:
    """Return the (2, h, w) flow of the motion layer that covers most of the bool `domain`.

    It is an affine motion plus a smooth correction from the matches that nearly agree with it. The result
    is None if too few cells were matched.
    """
    best, worst = matches.precision()
    confidence = (worst + 0.05 * best) * domain
    affine = _fit_affine_flow(matches.flow, confidence)
    if affine is None:
        return None
    rest, bend = matches.flow - affine, np.zeros_like(affine)
    for _ in range(2):
        deviation = np.minimum(_squared_length(rest - bend) / (2 * _LAYER_TOLERANCE) ** 2, 1)
        data_weight = _LAYER_DATA_WEIGHT * confidence * (1 - deviation) ** 4
        bend = PoissonSolver(backend, domain, data_weight).solve(data_weight * rest)
    return affine + bend


def snap_to_second_layer(
    local: np.ndarray,
    dominant: np.ndarray,
    matches: BlockMatches,
    foreground_cells: np.ndarray,
    domain: np.ndarray,
    backend: Backend,
) -> np.ndarray:
    """Replace vectors of `local` that lean towards the foreground's motion by that motion.

    Deep in a hole, the local flow is an average of foreground and `dominant` motion, which is true of
    neither. Flows are (2, h, w); the masks are (h, w) bool.
    """
    second = fit_dominant_flow(matches._replace(tensor=matches.tensor * foreground_cells), domain, backend)
    if second is None:
        return local
    leaning = _squared_length(local - second) < _SECOND_LAYER_BIAS**2 * _squared_length(local - dominant)
    return np.where(leaning & domain & (matches.compared == 0), second, local)


def _fit_affine_flow(flow: np.ndarray, confidence: np.ndarray) -> np.ndarray | None:
    """Fit a robust affine motion to the confident cells, and return it as a flow.

    The result is None if they are too few.
    """
    measured = confidence > 1e-3
    if measured.sum() < _MIN_CELLS:
        return None
    reliable = confidence > 0.2 * np.median(confidence[measured])
    positions = pixel_grid(*confidence.shape) * CELL
    coordinates, vectors = np.vstack([positions[reliable].T, np.ones(reliable.sum())]), flow[:, reliable]
    # A stretch can bridge two layers on opposite sides of the hole, so a plain shift competes with it.
    fits = [
        _refine_affine(start, coordinates, vectors)
        for start in (_most_common_shift(vectors), *_ransac_affine(coordinates, vectors))
    ]
    matrix = max(fits, key=lambda fit: _inlier_weights(fit @ coordinates - vectors).sum())
    return np.ascontiguousarray(cv2.transform(positions, matrix).transpose(2, 0, 1))


def _most_common_shift(vectors: np.ndarray) -> np.ndarray:
    """Return the translation that most of the (2, N) vectors agree with, as a 2 x 3 affine matrix."""
    trials = vectors[:, :: max(1, vectors.shape[1] // _SHIFT_TRIALS)]
    best = _inlier_weights(trials[..., None] - vectors[:, None]).sum(axis=1).argmax()
    return np.column_stack([np.zeros((2, 2)), trials[:, best]])


def _ransac_affine(coordinates: np.ndarray, vectors: np.ndarray) -> list[np.ndarray]:
    """Fit a 2 x 3 matrix from coordinates to vectors by RANSAC. Return it in a list, empty if implausible."""
    starts, ends = (
        np.ascontiguousarray(points.T, np.float32) for points in (coordinates[:2], coordinates[:2] + vectors)
    )
    matrix, _ = cv2.estimateAffine2D(
        starts, ends, ransacReprojThreshold=_LAYER_TOLERANCE, maxIters=100, refineIters=0
    )
    plausible = matrix is not None and np.abs(matrix[:, :2] - np.eye(2)).max() < _MAX_STRETCH
    return [matrix - np.eye(2, 3)] if plausible else []


def _refine_affine(matrix: np.ndarray, coordinates: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Refine a 2 x 3 matrix from coordinates to vectors by least squares that ignores outliers."""
    for _ in range(3):
        errors = vectors - matrix @ coordinates
        weighted = coordinates * _inlier_weights(errors / 2)
        matrix = matrix + np.linalg.solve(weighted @ coordinates.T + _DAMPING, weighted @ errors.T).T
    return matrix


def _inlier_weights(errors: np.ndarray) -> np.ndarray:
    """Return Tukey's weight for each of the (2, ...) errors: 1 at zero, 0 beyond the layer tolerance."""
    return np.square(np.maximum(1 - np.square(errors).sum(axis=0) / _LAYER_TOLERANCE**2, 0))


def _squared_length(vectors: np.ndarray) -> np.ndarray:
    """Return the squared length of each vector of a (..., 2, h, w) flow."""
    return np.square(vectors[..., 0, :, :]) + np.square(vectors[..., 1, :, :])
