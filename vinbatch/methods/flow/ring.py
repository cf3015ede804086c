"""What the ring of known picture round a hole says about the images proposed for it."""

from collections.abc import Sequence

import cv2
import numpy as np

from vinbatch.kernels.table import Backend
from vinbatch.methods.flow.candidates import Candidate
from vinbatch.methods.flow.scale import reduced, touched
from vinbatch.methods.flow.sheet import Sheet
from vinbatch.motion.springs import Springs, differences, lesser_end

_GRIP = 0.6  # the higher, the less far along the ring a mismatch is felt
_UNCHECKED = 0.02  # weight of the assumption that a candidate is half as wrong as a flat fill
_STRAY = 0.06  # a ring this much brighter or darker than expected shows something else
_STRAY_GRIP = 4.0
_STRAY_DECAY = 0.025  # lets it reach about twelve working pixels into the hole


def mismatches(
    sheet: Sheet, known: np.ndarray, candidates: Sequence[Candidate], backend: Backend
) -> list[np.ndarray]:
    """Return the squared slopes of the ring, then of each candidate's error there, spread inwards."""
    tallies = [_tally(sheet, known, sheet.ring)]
    tallies += [_tally(sheet, each.values - known, sheet.ring & (each.weight > 0)) for each in candidates]
    load = np.concatenate(tallies)
    spread = Springs(backend, touched(sheet.domain, 2 * sheet.scale), load[1]).solve(load)
    sums, counts = np.maximum(spread[::2], 0), np.maximum(spread[1::2], 0)
    errors = (sums[1:] + _UNCHECKED * sums[0] / 2) / (counts[1:] + _UNCHECKED)
    return [cv2.resize(error, sheet.shape[::-1]) for error in (sums[0], *errors)]


def bleed(sheet: Sheet, error: np.ndarray, where: np.ndarray, backend: Backend) -> np.ndarray | None:
    """Return the stain that a shadow or subject on the ring would leave deep inside the hole, if any.

    `error` is the truth less the blend, `where` both are known. Its median is taken for flicker.
    """
    factor = 2 * sheet.scale
    share = reduced(where.astype(np.float32), factor)
    domain, on_ring = touched(sheet.domain, factor), share > 0
    if not on_ring.any() or on_ring.sum() > domain.sum() / 2:
        return None  # narrow holes have no depth
    stray = reduced(error * where, factor) / np.maximum(share, 1e-3)
    stray -= np.median(stray[:, on_ring], axis=1)[:, None, None]
    stray *= np.clip(np.abs(stray).max(axis=0) / _STRAY - 1, 0, 1) * on_ring
    if not stray.any():
        return None
    ground = _STRAY_GRIP * share
    far, near = (
        Springs(backend, domain, ground + decay * ~on_ring).solve(ground * stray)
        for decay in (0, _STRAY_DECAY)
    )
    return np.stack([cv2.resize(plane, sheet.shape[::-1]) for plane in far - near])


def _tally(sheet: Sheet, image: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return the weighted sum of an image's squared slopes, and the weight, at half the working size."""
    weights = lesser_end(~touched(~where, sheet.scale)) * (_GRIP / np.maximum(sheet.distance, 1))
    squares = np.square(differences(reduced(image, sheet.scale))).mean(axis=1) * weights
    return reduced(np.stack([squares[0] + squares[1], weights[0] + weights[1]]), 2)
