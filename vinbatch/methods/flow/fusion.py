"""Blending candidates by how well they fit the ring, in the gradient domain (Pérez et al. 2003)."""

from collections.abc import Sequence
from functools import cached_property

import cv2
import numpy as np

from vinbatch.imaging.poisson import PoissonSolver, divergence, edge_minimum, forward_differences
from vinbatch.kernels.table import Backend
from vinbatch.methods.flow.candidates import Candidate
from vinbatch.methods.flow.ring import mismatches
from vinbatch.methods.flow.shadows import shadow_on_ring
from vinbatch.methods.flow.sheet import Sheet

LEVEL = 1 / 255
_TINY = np.float32(1e-12)
_LEAST_ERROR = 2 * LEVEL**2  # smaller mismatches are not told apart
_POWER = 1.2  # how strongly the better fit is preferred
_CAUTION = 0.4  # how much a doubtful blend is flattened
_DETAIL = 0.2  # how much of the best candidate's finest detail is then put back
_DETAIL_LIMIT = 2.0  # times the slopes of the ring, so that no outline of a faded shape comes back
_GUESSWORK = 0.6  # the contrast left to synthesis in narrow holes, where a smooth fill is as near
_LEVEL_HOLD = 1e-4  # how firmly the candidates' own brightness is kept far from the ring
_EDGE = 5 * LEVEL  # the slope, per working pixel, that is held half as firmly as a flat
_SHADOW_REACH = 4  # working pixels over which a shadow on the ring fades, where the blend is sure
_LOOSE_LINK = np.float32(0.05)  # ties pixels that no candidate covers


class Fusion:
    """The candidates for one sheet, weighed against the `known` picture on its ring.

    A hole that is `moving` hides an object, which may cast a shadow. One that stands still is a logo.
    """

    def __init__(
        self,
        sheet: Sheet,
        known: np.ndarray,
        candidates: Sequence[Candidate],
        backend: Backend,
        *,
        moving: bool = False,
    ) -> None:
        self._moving = moving
        self.sheet, self._known, self._candidates, self._backend = sheet, known, candidates, backend
        self.texture, *self.errors = mismatches(sheet, known, candidates, backend)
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
        return self._integrate(self._blended)

    def cautious(self) -> np.ndarray:
        """Return the blend with doubtful shapes faded, and as fine a texture as one sample has."""
        blended = sharp = self._blended
        if len(self.shares) > 1:
            sharp = self._slopes([np.square(np.square(share)) for share in self.shares])
        real = self.real()
        slopes = blended * (self.kept * (1 - (1 - _GUESSWORK) * (1 - real) * self.sheet.narrow))
        limit = _DETAIL_LIMIT * np.sqrt(self.texture)
        detail = np.clip(divergence(slopes - sharp), -limit, limit)
        return self._integrate(slopes) + detail * (self.sheet.hole * np.float32(_DETAIL))

    @cached_property
    def _blended(self) -> np.ndarray:
        return self._slopes(self.shares)

    @cached_property
    def _shadow(self) -> np.ndarray | None:
        if not self._moving or self.sheet.narrow.all():
            return None
        seams = forward_differences(self._blend) - self._blended
        return shadow_on_ring(self.sheet, self._known, self._blend, seams, self.covered, self._backend)

    @cached_property
    def _blend(self) -> np.ndarray:
        parts = (
            candidate.values * share for candidate, share in zip(self._candidates, self.shares, strict=True)
        )
        return sum(parts, np.zeros_like(self._known))

    def _slopes(self, weights: Sequence[np.ndarray]) -> np.ndarray:
        links = [edge_minimum(weight) for weight in weights]
        total = sum(links, _TINY)
        slopes = np.zeros((2, *self._known.shape), np.float32)
        for candidate, link in zip(self._candidates, links, strict=True):
            slopes += candidate.slopes * (link / total)[:, None]
        return slopes

    def _firmness(self, slopes: np.ndarray) -> np.ndarray:
        """Return how firmly each slope is held: in narrow holes, steep ones take up the misfit."""
        scale = self.sheet.scale
        squares = np.einsum("achw,achw->ahw", slopes, slopes)
        steepness = np.stack([cv2.blur(plane, (4 * scale + 1,) * 2) for plane in squares])
        return 1 / (1 + steepness * (self.sheet.narrow * np.float32(scale**2 / _EDGE**2 / slopes.shape[1])))

    def _integrate(self, slopes: np.ndarray) -> np.ndarray:
        """Return the image that meets the ring and comes closest to having these slopes."""
        sheet = self.sheet
        image = self._known + self._blend * sheet.hole
        if (bare := sheet.hole & ~self.covered).any() and sheet.ring.any():
            # The solver removes most of an error, not all, so it must not start from black.
            image[:, bare] = self._known[:, sheet.ring].mean(axis=1, keepdims=True)
        links = edge_minimum(np.where(self.covered, np.float32(1), _LOOSE_LINK) * sheet.domain)
        if (sheet.narrow & sheet.hole).any():
            links *= self._firmness(slopes)
        ground = divergence(links * forward_differences(sheet.ring.astype(np.float32)))
        ground += self.covered * np.float32(_LEVEL_HOLD / sheet.scale**2)
        load = divergence((forward_differences(image) - slopes) * links[:, None])
        if self._shadow is not None:
            # The shadow's pull is taken off the solve, and put back as one that soon dies away.
            pull = divergence(forward_differences(self._shadow) * links[:, None])
            decay = self.real() * cv2.pow(self.kept, 8) / np.float32(_SHADOW_REACH * sheet.scale) ** 2
            image += PoissonSolver(self._backend, sheet.hole, ground + decay, links).solve(pull)
            load -= pull
        return image + PoissonSolver(self._backend, sheet.hole, ground, links).solve(load)
