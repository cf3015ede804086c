"""Blending candidates by how well they fit the ring, in the gradient domain (Pérez et al. 2003)."""

from collections.abc import Sequence
from functools import cached_property

import cv2
import numpy as np

from vinbatch.imaging.poisson import PoissonSolver, divergence, edge_minimum, forward_differences
from vinbatch.imaging.resize import downscale_planes, max_pool_exact, repeat_pixels
from vinbatch.kernels.table import Backend
from vinbatch.methods.flow.atlas import HoleAtlas
from vinbatch.methods.flow.candidates import FillCandidate

_GRIP = 0.6  # the higher, the less far along the ring a mismatch is felt
_UNCHECKED = 0.02  # weight of the assumption that a candidate is half as wrong as a flat fill

_DIMMING = 0.2  # a ring that lacks this share of its light may be in shadow, and one that lacks twice that is
_BLACK = 0.02  # keeps noise in the dark from counting as a large share
_WINDOW = 5, 5  # at half the working size; over this, the errors of a misplaced texture cancel
_SEAM_HOLD = np.float32(4e-4)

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


def mismatches(
    sheet: HoleAtlas, known: np.ndarray, candidates: Sequence[FillCandidate], backend: Backend
) -> list[np.ndarray]:
    """Return the squared slopes of the ring, then of each candidate's error there, spread inwards."""
    tallies = [_tally(sheet, known, sheet.ring)]
    tallies += [_tally(sheet, each.values - known, sheet.ring & (each.weight > 0)) for each in candidates]
    load = np.concatenate(tallies)
    spread = PoissonSolver(backend, max_pool_exact(sheet.domain, 2 * sheet.scale), load[1]).solve(load)
    sums, counts = np.maximum(spread[::2], 0), np.maximum(spread[1::2], 0)
    errors = (sums[1:] + _UNCHECKED * sums[0] / 2) / (counts[1:] + _UNCHECKED)
    return [cv2.resize(error, sheet.shape[::-1]) for error in (sums[0], *errors)]


def _tally(sheet: HoleAtlas, image: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Return the weighted sum of an image's squared slopes, and the weight, at half the working size."""
    weights = edge_minimum(~max_pool_exact(~where, sheet.scale)) * (_GRIP / np.maximum(sheet.distance, 1))
    squares = np.square(forward_differences(downscale_planes(image, sheet.scale))).mean(axis=1) * weights
    return downscale_planes(np.stack([squares[0] + squares[1], weights[0] + weights[1]]), 2)


def shadow_on_ring(
    sheet: HoleAtlas,
    known: np.ndarray,
    blend: np.ndarray,
    seams: np.ndarray,
    covered: np.ndarray,
    backend: Backend,
) -> np.ndarray | None:
    """Return what shadows add to the `known` ring, if there are any and the hole is deep enough to stain.

    `seams` are the slopes of the `blend` that no candidate has. With those closed, the blend says what
    the ring should show where it is `covered`, but for flicker, which is taken to be the median error.
    """
    factor, where = 2 * sheet.scale, sheet.ring & covered
    share = downscale_planes(where.astype(np.float32), factor)
    domain, on_ring = max_pool_exact(sheet.domain, factor), share > 0
    if not on_ring.any() or on_ring.sum() > domain.sum() / 2:
        return None
    load = downscale_planes(divergence(seams * edge_minimum(covered)[:, None]), factor) * factor**2
    offset = PoissonSolver(backend, domain, np.full(domain.shape, _SEAM_HOLD)).solve(load)
    error = downscale_planes((known - blend) * where, factor) / np.maximum(share, 1e-3)
    offset += np.median((error - offset)[:, on_ring], axis=1)[:, None, None]
    lacking = cv2.blur((offset[0] - error[0]) * share, _WINDOW)
    light = cv2.blur(downscale_planes((known[0] + np.float32(_BLACK)) * where, factor), _WINDOW) + lacking
    shaded = np.clip(lacking / np.maximum(light, 1e-6) / _DIMMING - 1, 0, 1) * on_ring
    if not shaded.any():
        return None
    expected = blend + np.stack([cv2.resize(plane, sheet.shape[::-1]) for plane in offset])
    return (known - expected) * (repeat_pixels(shaded, factor) * where)


class CandidateBlend:
    """The candidates for one sheet, weighed against the `known` picture on its ring.

    A hole that is `moving` hides an object, which may cast a shadow. One that stands still is a logo.
    """

    def __init__(
        self,
        sheet: HoleAtlas,
        known: np.ndarray,
        candidates: Sequence[FillCandidate],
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

    def _gradient_weights(self, slopes: np.ndarray) -> np.ndarray:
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
            links *= self._gradient_weights(slopes)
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
