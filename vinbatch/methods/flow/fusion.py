"""Blending candidates by how well they fit the ring, in the gradient domain (Pérez et al. 2003)."""

from collections.abc import Sequence
from functools import cached_property

import cv2
import numpy as np

from vinbatch.kernels.table import Backend
from vinbatch.methods.flow.candidates import Candidate
from vinbatch.methods.flow.scale import reduced, touched
from vinbatch.methods.flow.sheet import Sheet
from vinbatch.motion.springs import Springs, differences, divergence, lesser_end

LEVEL = 1 / 255
_TINY = np.float32(1e-12)
_LEAST_ERROR = 2 * LEVEL**2  # smaller mismatches are not told apart
_LOCALITY = 0.15  # the higher, the less far along the ring a mismatch is felt
_UNCHECKED = 0.02  # weight of the assumption that a candidate is as wrong as a flat fill
_POWER = 1.3
_CAUTION = 0.3  # how much a doubtful blend is flattened
_DETAIL = 0.2  # how much of the best candidate's finest detail is then put back
_LIMIT = 2.0
_LEVEL_HOLD = 1e-4  # how firmly the candidates' own brightness is kept far from the ring
_LOOSE_LINK = np.float32(0.05)  # ties pixels that no candidate covers


class Fusion:
    """The candidates for one sheet, weighed against the `known` picture on its ring."""

    def __init__(
        self, sheet: Sheet, known: np.ndarray, candidates: Sequence[Candidate], backend: Backend
    ) -> None:
        self.sheet, self._known, self._candidates, self._backend = sheet, known, candidates, backend
        self.texture, *self.errors = _mismatches(sheet, known, candidates, backend)
        weights = [
            candidate.weight * cv2.pow(_LEAST_ERROR / (error + _LEAST_ERROR), _POWER)
            for candidate, error in zip(candidates, self.errors, strict=True)
        ]
        total = sum(weights, np.zeros(sheet.shape, np.float32))
        self.covered = total > 0
        self.shares = [weight / (total + _TINY) for weight in weights]

    def real(self) -> np.ndarray:
        return self.mean([candidate.real for candidate in self._candidates])

    def age(self) -> np.ndarray:
        return self.mean([candidate.age for candidate in self._candidates])

    def recovered(self) -> np.ndarray:
        """Return the hole pixels that are mostly made of what other frames show."""
        return (self.real() * self.kept > 0.5) & self.sheet.hole

    def grain_shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how much of the blend's grain is frozen, and what share of moving grain it has.

        A sample from `n` frames away serves `n` frames, and averaging samples weakens their grain.
        """
        moving = [1 / np.maximum(candidate.age, 1, dtype=np.float32) for candidate in self._candidates]
        share = self.mean(moving)
        averaged = self.mean([one * other for one, other in zip(self.shares, moving, strict=True)])
        return 1 - share, (share + averaged) / 2  # the finest detail is partly a single sample's

    def mean(self, images: Sequence[np.ndarray | float]) -> np.ndarray:
        """Return the weighted mean of one (H, W) image for each candidate."""
        parts = (share * image for share, image in zip(self.shares, images, strict=True))
        return sum(parts, np.zeros(self.sheet.shape, np.float32))

    @cached_property
    def kept(self) -> np.ndarray:
        """The share of the blend's contrast that its fit to the ring justifies."""
        error = self.mean([share * error for share, error in zip(self.shares, self.errors, strict=True)])
        return 1 / (1 + _CAUTION * error / (self.texture + _LEAST_ERROR))

    def plain(self) -> np.ndarray:
        """Return the blend at full contrast, fit to be carried on to other frames."""
        return self._integrate(self._slopes(self.shares))

    def cautious(self) -> np.ndarray:
        """Return the blend with doubtful shapes faded, and as fine a texture as one sample has."""
        slopes = self._slopes(self.shares) * self.kept
        sharp = self._slopes([np.square(np.square(share)) for share in self.shares])
        limit = _LIMIT * np.sqrt(self.texture)
        detail = np.clip(divergence(slopes - sharp), -limit, limit)
        return self._integrate(slopes) + detail * (self.sheet.hole * np.float32(_DETAIL))

    def _slopes(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        links = [lesser_end(weight) for weight in weights]
        total = sum(links, _TINY)
        slopes = np.zeros((2, *self._known.shape), np.float32)
        for candidate, link in zip(self._candidates, links, strict=True):
            slopes += candidate.slopes * (link / total)[:, None]
        return slopes

    def _integrate(self, slopes: np.ndarray) -> np.ndarray:
        """Return the image that meets the ring and comes closest to having these slopes."""
        sheet, image = self.sheet, self._known.copy()
        for candidate, share in zip(self._candidates, self.shares, strict=True):
            image += candidate.values * (share * sheet.hole)
        links = lesser_end(np.where(self.covered, np.float32(1), _LOOSE_LINK) * sheet.domain)
        ground = divergence(links * differences(sheet.ring.astype(np.float32)))
        ground += self.covered * np.float32(_LEVEL_HOLD / sheet.scale**2)
        load = divergence((differences(image) - slopes) * links[:, None])
        return image + Springs(self._backend, sheet.hole, ground, links).solve(load, cycles=3)


def _mismatches(
    sheet: Sheet, known: np.ndarray, candidates: Sequence[Candidate], backend: Backend
) -> list[np.ndarray]:
    """Return the squared slopes of the ring, then of each candidate's error there, spread inwards."""
    nearness = reduced(sheet.scale / np.maximum(sheet.distance, sheet.scale), sheet.scale)
    tallies = [_tally(known, sheet.ring, nearness, sheet.scale)]
    for candidate in candidates:
        tallies.append(
            _tally(candidate.values - known, sheet.ring & (candidate.weight > 0), nearness, sheet.scale)
        )
    load = np.concatenate(tallies)
    spread = Springs(backend, touched(sheet.domain, 2 * sheet.scale), load[1]).solve(load)
    sums, counts = np.maximum(spread[::2], 0), np.maximum(spread[1::2], 0)
    errors = (sums + _UNCHECKED * sums[0]) / (counts + _UNCHECKED)
    return [cv2.resize(error, sheet.shape[::-1]) for error in errors]


def _tally(image: np.ndarray, where: np.ndarray, nearness: np.ndarray, scale: int) -> np.ndarray:
    """Return the weighted sum of an image's squared slopes, and the weight, at half the working size."""
    weights = lesser_end(~touched(~where, scale)) * (nearness * np.float32(4 * _LOCALITY))
    squares = np.square(differences(reduced(image, scale))).mean(axis=1) * weights
    return reduced(np.stack([squares[0] + squares[1], weights[0] + weights[1]]), 2)
