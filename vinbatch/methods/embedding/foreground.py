"""Estimating patches from their nearest neighbours (Ebdelli 2014, sections 3.1.1 and 3.2).

Target patches are (N, D), with an (N, D) mask of their `known` samples, the template. Neighbours are (N,
K, D).
"""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vinbatch.kernels.reference.patches import KNOWN, MISSING, SOURCE, Scene, patch_distances
from vinbatch.methods.base import Clip
from vinbatch.methods.embedding.compensation import CompensatedView, is_moving
from vinbatch.methods.embedding.metrics import Metric, patch_distance_matrix
from vinbatch.methods.patches import pad_zeros

_RIDGE = 0.03  # keeps LLE from fitting the template's noise with large weights of both signs
_NMF_UPDATES = 40  # iterations
_TINY = 1e-12

_VELOCITY_GAIN = 4  # 8-bit levels that stand for a speed of one pixel a frame
_WEIGHTS = np.array([[0, 0, 4, 4, 4], [0, 1, 1, 1, 1]], np.int32)  # colour and motion, by pixel state
_BATCH = 128  # patches estimated at once, which bounds memory
_DISTANCE_FLOOR = 1e-6  # patch distances below this count as equal


def best_weights(
    targets: np.ndarray, known: np.ndarray, neighbours: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """Return the (N, K) weights with which neighbour patches best reproduce each target's known samples.

    Template matching, LLE and NMF compete. Neighbours come nearest first, and only the `used` ones get a
    weight.
    """
    template = (targets * known).astype(np.float64)
    gaps = (neighbours - targets[:, None]) * known[:, None]
    local = (gaps @ gaps.transpose(0, 2, 1)).astype(np.float64)
    leaning, energy = (gaps @ template[..., None])[..., 0], np.square(template).sum(axis=1, keepdims=True)
    # The neighbours' products with each other and with the template follow from those of the gaps.
    gram, products = local + leaning[:, None] + (leaning + energy)[..., None], leaning + energy
    lle = lle_weights(local, used)
    rivals = np.stack([np.eye(used.shape[1])[:1].repeat(len(used), 0), lle, nmf_weights(gram, products, lle)])
    errors = np.einsum("rnk,nkj,rnj->rn", rivals, gram, rivals) - 2 * (rivals * products).sum(axis=2)
    return np.asarray(rivals[errors.argmin(axis=0), np.arange(len(used))].astype(np.float32))


def lle_weights(local: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return (N, K) locally linear embedding weights that add up to 1, from (N, K, K) Gram matrices."""
    ridge = _RIDGE * local[:, :1, :1] * used.sum(axis=1)[:, None, None] + _TINY
    system = local * used[:, None] * used[..., None] + ridge * np.eye(used.shape[1])
    weights = np.linalg.solve(system, used[..., None].astype(np.float64))[..., 0]
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def nmf_weights(gram: np.ndarray, products: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return (N, K) non-negative least-squares weights by multiplicative updates from `start` (equation
    3.4).
    """
    weights, products, gram = np.maximum(start, 0.01 * np.abs(start)), np.maximum(products, 0), np.abs(gram)
    for _ in range(_NMF_UPDATES):
        weights = weights * products / ((gram @ weights[..., None])[..., 0] + _TINY)
    return weights


@dataclass(frozen=True)
class EmbeddingSettings:
    """The parameters of `Embedding`, with the patch as a radius."""

    radius: int
    search: int
    neighbours: int
    alpha: float
    metric: Metric
    threshold: float


class ForegroundFiller:
    """Fills a crop patch by patch from motion-compensated views.

    Arrays stack the padded crop on its views.
    """

    def __init__(
        self, clip: Clip, target: CompensatedView, views: list[CompensatedView], settings: EmbeddingSettings
    ) -> None:
        self._clip, self._settings = clip, settings
        self._margin = margin = 2 * settings.radius + settings.search
        every = [target, *views]
        around = [(0, 0), (margin, margin), (margin, margin), (0, 0)]
        self._canvases = np.pad([view.canvas for view in every], around, "edge")
        velocities = np.pad([view.velocity for view in every], around, "edge")
        self._moving = is_moving(velocities, settings.threshold)
        self._state: np.ndarray = np.full(self._moving.shape, SOURCE, np.uint8)
        self._state[0] = pad_zeros(np.where(target.seen, KNOWN, MISSING), margin)
        self._planes = np.zeros((2, 3, *self._state.shape), np.uint8)
        self._planes[1, :2] = np.moveaxis((velocities * _VELOCITY_GAIN + 128.5).clip(0, 255), 3, 0)
        for index in range(1, len(every)):
            self._update_planes(index)
        self._confidence = (self._state[0] == KNOWN).astype(np.float32)
        self._sums = np.zeros_like(self._canvases[0])
        self._totals = np.zeros_like(self._confidence)

    def fill(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fill the `wanted` pixels.

        Return the estimated canvas, the mask of estimates, and the mask of motion.
        """
        radius, margin = self._settings.radius, self._margin
        square = np.ones((radius, radius), np.uint8)
        pending = cv2.dilate(pad_zeros(wanted, margin).view(np.uint8), square)
        centres = np.argwhere(pending[::radius, ::radius]) * radius
        while len(centres):
            confidence, priority = self._priorities(centres)
            leading = priority >= priority.max() / 2
            self._update_planes(0)
            for start in range(0, leading.sum(), _BATCH):
                batch = np.flatnonzero(leading)[start : start + _BATCH]
                self._estimate(centres[batch], confidence[batch])
            centres = centres[~leading]
        crop = np.s_[margin:-margin, margin:-margin]
        totals = self._totals[crop]
        return self._sums[crop] / np.maximum(totals, 1e-12)[..., None], totals > 0, self._moving[0][crop]

    def _update_planes(self, index: int) -> None:
        """Refresh the 8-bit RGB planes that are used for matching from the canvas of view `index`."""
        self._planes[0, :, index] = self._clip.layout.to_rgb8(self._canvases[index]).transpose(2, 0, 1)

    def _priorities(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each patch's confidence and fill priority, which is highest where a moving edge enters
        the hole.
        """
        confidence = self._extract_patches(self._confidence[None], 0, *centres.T).mean(axis=(1, 2))
        known, moving = (
            self._extract_patches(mask[None], 0, *centres.T).astype(np.float32)
            for mask in (self._state[0] >= KNOWN, self._moving[0])
        )
        (normal_y, normal_x), (outline_y, outline_x) = (
            [(image[:, -1] - image[:, 0]).mean(axis=1), (image[:, :, -1] - image[:, :, 0]).mean(axis=1)]
            for image in (known, moving)
        )
        return confidence, confidence * (1 + np.abs(outline_x * normal_y - outline_y * normal_x))

    def _estimate(self, centres: np.ndarray, confidences: np.ndarray) -> None:
        """Estimate a batch of patches as weighted sums of their nearest neighbours, and paste them."""
        settings, rows = self._settings, np.arange(len(centres))[:, None]
        sources = self._shortlist(centres)
        targets = self._extract_patches(self._canvases, 0, *centres.T)
        template = self._extract_patches(self._state, 0, *centres.T) >= KNOWN
        known = np.broadcast_to(template[..., None], targets.shape).reshape(len(centres), -1)
        neighbours = self._extract_patches(self._canvases, *sources).reshape(*sources[0].shape, -1)
        found = patch_distance_matrix(
            targets.reshape(known.shape), known, neighbours, settings.metric, targets.shape[3]
        )
        order = np.argsort(found, axis=1, kind="stable")[:, : settings.neighbours]
        found, neighbours = found[rows, order], neighbours[rows, order]
        used = found <= settings.alpha * np.maximum(found[:, :1], 0) + _DISTANCE_FLOOR
        weights = best_weights(targets.reshape(known.shape), known, neighbours, used)
        estimates = (weights[:, None] @ neighbours).reshape(targets.shape)
        motions = self._extract_patches(self._moving, *(axis[rows, order] for axis in sources))
        agreement = (
            (motions == self._extract_patches(self._moving, 0, *centres.T)[:, None]) & template[:, None]
        ).sum(axis=(2, 3))
        self._paste(centres, estimates, motions[rows[:, 0], (agreement * used).argmax(axis=1)], confidences)

    def _shortlist(self, centres: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return view, row and column of the source patches nearest to each target in colour and motion."""
        settings, backend, (count, height, width) = self._settings, self._clip.backend, self._state.shape
        steps = np.arange(-settings.search, settings.search + 1)
        views, down, across = np.reshape(np.meshgrid(np.arange(1, count), steps, steps), (3, -1))
        # Among equals, the smallest displacement and the nearest frame come first.
        offsets = ((views * height + down) * width + across)[np.lexsort((views, down**2 + across**2))]
        targets = (centres @ (width, 1)).astype(np.int32)
        candidates = (targets[:, None] + offsets).astype(np.int32)
        arrays = self._planes.reshape(2, 3, -1, width), self._state.reshape(-1, width), _WEIGHTS
        planes, state, weights = (backend.upload(np.asarray(array)) for array in arrays)
        scene = Scene(planes, state, weights, settings.radius)
        costs = backend.download(backend[patch_distances](scene, *map(backend.upload, (targets, candidates))))
        kept = settings.neighbours * (1 if settings.metric == "ssd" else 3)
        best = np.take_along_axis(candidates, np.argsort(costs, axis=1, kind="stable")[:, :kept], axis=1)
        return np.unravel_index(best, self._state.shape)

    def _paste(
        self, centres: np.ndarray, estimates: np.ndarray, motions: np.ndarray, confidences: np.ndarray
    ) -> None:
        """Blend estimated patches into the result, and mark the middle of each as known for later patches."""
        radius = self._settings.radius
        ramp = np.cos(np.arange(-radius, radius + 1, dtype=np.float32) / (radius + 1) * np.pi / 2) ** 2
        taper, low, high = np.outer(ramp, ramp), radius // 2, (radius + 1) // 2
        middle = np.s_[radius - low : radius + high, radius - low : radius + high]
        for (y, x), estimate, motion, confidence in zip(
            centres, estimates, motions, confidences, strict=True
        ):
            patch = np.s_[y - radius : y + radius + 1, x - radius : x + radius + 1]
            weights = taper * (confidence + 1e-3)
            self._sums[patch] += estimate * weights[..., None]
            self._totals[patch] += weights
            new = self._state[0][patch][middle] == MISSING
            for array, values in ((self._canvases, estimate), (self._moving, motion)):
                array[0][patch][middle][new] = values[middle][new]
            self._confidence[patch][middle][new] = confidence
            self._state[0][patch][middle][new] = KNOWN

    def _extract_patches(self, stack: np.ndarray, *centres: np.ndarray | int) -> np.ndarray:
        """Return the patches of a (views, H, W, ...) stack centred at the given views, rows and columns."""
        (views, rows, columns), radius = centres, self._settings.radius
        windows = sliding_window_view(stack, (2 * radius + 1,) * 2, axis=(1, 2))
        return np.asarray(np.moveaxis(windows, (-2, -1), (3, 4))[views, rows - radius, columns - radius])
