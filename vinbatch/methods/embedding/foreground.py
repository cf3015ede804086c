"""Filling what moves, patch by patch, from the motion-compensated frames (Ebdelli 2014, section 3.1.1)."""

from dataclasses import dataclass

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vinbatch.kernels.reference.patches import KNOWN, MISSING, SOURCE, Scene, patch_distances
from vinbatch.methods.base import Clip
from vinbatch.methods.embedding.estimates import Metric, best_weights, distances
from vinbatch.methods.embedding.window import View, is_moving
from vinbatch.methods.exemplar.scene import padded

_VELOCITY_GAIN = 4  # 8-bit levels for a pixel a frame
_WEIGHTS = np.array([[0, 0, 4, 4, 4], [0, 1, 1, 1, 1]], np.int32)  # colour and motion, by pixel state
_BATCH = 128  # patches estimated at once, which bounds memory
_NOISE = 1e-6  # distances below this are all the same


@dataclass(frozen=True)
class Settings:
    """The parameters of `Embedding`, with the patch as a radius."""

    radius: int
    search: int
    neighbours: int
    alpha: float
    metric: Metric
    threshold: float


class Foreground:
    """A crop while it is being filled. Arrays are padded, and the crop is stacked on top of its views."""

    def __init__(self, clip: Clip, target: View, views: list[View], settings: Settings) -> None:
        self._clip, self._settings = clip, settings
        self._margin = margin = 2 * settings.radius + settings.search
        every = [target, *views]
        around = [(0, 0), (margin, margin), (margin, margin), (0, 0)]
        self._canvases = np.pad([view.canvas for view in every], around, "edge")
        velocities = np.pad([view.velocity for view in every], around, "edge")
        self._moving = is_moving(velocities, settings.threshold)
        self._state: np.ndarray = np.full(self._moving.shape, SOURCE, np.uint8)
        self._state[0] = padded(np.where(target.seen, KNOWN, MISSING), margin)
        self._planes = np.zeros((2, 3, *self._state.shape), np.uint8)
        self._planes[1, :2] = np.moveaxis((velocities * _VELOCITY_GAIN + 128.5).clip(0, 255), 3, 0)
        for index in range(1, len(every)):
            self._show(index)
        self._confidence = (self._state[0] == KNOWN).astype(np.float32)
        self._sums = np.zeros_like(self._canvases[0])
        self._totals = np.zeros_like(self._confidence)

    def fill(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return estimates of the `wanted` pixels and those near, where there are any, and which move."""
        radius, margin = self._settings.radius, self._margin
        square = np.ones((radius, radius), np.uint8)
        pending = cv2.dilate(padded(wanted, margin).view(np.uint8), square)
        centres = np.argwhere(pending[::radius, ::radius]) * radius
        while len(centres):
            confidence, priority = self._priorities(centres)
            leading = priority >= priority.max() / 2
            self._show(0)
            for start in range(0, leading.sum(), _BATCH):
                batch = np.flatnonzero(leading)[start : start + _BATCH]
                self._estimate(centres[batch], confidence[batch])
            centres = centres[~leading]
        crop = np.s_[margin:-margin, margin:-margin]
        totals = self._totals[crop]
        return self._sums[crop] / np.maximum(totals, 1e-12)[..., None], totals > 0, self._moving[0][crop]

    def _show(self, index: int) -> None:
        self._planes[0, :, index] = self._clip.layout.to_rgb8(self._canvases[index]).transpose(2, 0, 1)

    def _priorities(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the confidence and the priority: highest where a moving outline runs into the hole."""
        confidence = self._patches(self._confidence[None], 0, *centres.T).mean(axis=(1, 2))
        known, moving = (
            self._patches(mask[None], 0, *centres.T).astype(np.float32)
            for mask in (self._state[0] >= KNOWN, self._moving[0])
        )
        (normal_y, normal_x), (outline_y, outline_x) = (
            [(image[:, -1] - image[:, 0]).mean(axis=1), (image[:, :, -1] - image[:, :, 0]).mean(axis=1)]
            for image in (known, moving)
        )
        return confidence, confidence * (1 + np.abs(outline_x * normal_y - outline_y * normal_x))

    def _estimate(self, centres: np.ndarray, confidences: np.ndarray) -> None:
        settings, rows = self._settings, np.arange(len(centres))[:, None]
        sources = self._shortlist(centres)
        targets = self._patches(self._canvases, 0, *centres.T)
        template = self._patches(self._state, 0, *centres.T) >= KNOWN
        known = np.broadcast_to(template[..., None], targets.shape).reshape(len(centres), -1)
        neighbours = self._patches(self._canvases, *sources).reshape(*sources[0].shape, -1)
        found = distances(targets.reshape(known.shape), known, neighbours, settings.metric)
        order = np.argsort(found, axis=1, kind="stable")[:, : settings.neighbours]
        found, neighbours = found[rows, order], neighbours[rows, order]
        used = found <= settings.alpha * np.maximum(found[:, :1], 0) + _NOISE
        weights = best_weights(targets.reshape(known.shape), known, neighbours, used)
        estimates = (weights[:, None] @ neighbours).reshape(targets.shape)
        motions = self._patches(self._moving, *(axis[rows, order] for axis in sources))
        agreement = (
            (motions == self._patches(self._moving, 0, *centres.T)[:, None]) & template[:, None]
        ).sum(axis=(2, 3))
        self._paste(centres, estimates, motions[rows[:, 0], (agreement * used).argmax(axis=1)], confidences)

    def _shortlist(self, centres: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the view, row and column of the patches that are nearest in colour and motion."""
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
        """Blend the estimates into the result, and make the middle of each a template for later ones."""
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

    def _patches(self, stack: np.ndarray, *centres: np.ndarray | int) -> np.ndarray:
        """Return the patches of (views, H, W, ...) at the given views, rows and columns."""
        (views, rows, columns), radius = centres, self._settings.radius
        windows = sliding_window_view(stack, (2 * radius + 1,) * 2, axis=(1, 2))
        return np.asarray(np.moveaxis(windows, (-2, -1), (3, 4))[views, rows - radius, columns - radius])
