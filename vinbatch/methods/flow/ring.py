"""What the ring of known picture round a hole says about the images proposed for it."""

from collections.abc import Sequence

import cv2
import numpy as np

from vinbatch.imaging.poisson import PoissonSolver, edge_minimum, forward_differences
from vinbatch.imaging.resize import downscale_planes, max_pool_exact
from vinbatch.kernels.table import Backend
from vinbatch.methods.flow.candidates import Candidate
from vinbatch.methods.flow.sheet import Sheet

_GRIP = 0.6  # the higher, the less far along the ring a mismatch is felt
_UNCHECKED = 0.02  # weight of the assumption that a candidate is half as wrong as a flat fill


def mismatches(
    sheet: Sheet, known: np.ndarray, candidates: Sequence[Candidate], backend: Backend
) -> list[np.ndarray]:
    """Return the squared slopes of the ring, then of each candidate's error there, spread inwards."""
    tallies = [_tally(sheet, known, sheet.ring)]
    tallies += [_tally(sheet, each.values - known, sheet.ring & (each.weight > 0)) for each in candidates]
    load = np.concatenate(tallies)
    spread = PoissonSolver(backend, max_pool_exact(sheet.domain, 2 * sheet.scale), load[1]).solve(load)
    sums, counts = np.maximum(spread[::2], 0), np.maximum(spread[1::2], 0)
    errors = (sums[1:] + _UNCHECKED * sums[0] / 2) / (counts[1:] + _UNCHECKED)
    return [cv2.resize(error, sheet.shape[::-1]) for error in (sums[0], *errors)]


def _tally(sheet: Sheet, image: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return the weighted sum of an image's squared slopes, and the weight, at half the working size."""
    weights = edge_minimum(~max_pool_exact(~where, sheet.scale)) * (_GRIP / np.maximum(sheet.distance, 1))
    squares = np.square(forward_differences(downscale_planes(image, sheet.scale))).mean(axis=1) * weights
    return downscale_planes(np.stack([squares[0] + squares[1], weights[0] + weights[1]]), 2)
