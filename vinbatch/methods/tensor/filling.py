"""Filling one level of the pyramid, in rounds."""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect, dilate, image_rect
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.patches import FILLED, MISSING, SOURCE, patch_distances
from vinbatch.kernels.table import Backend
from vinbatch.methods.exemplar.pyramid import Level
from vinbatch.methods.exemplar.scene import nearest_sources, padded, pixel_states, upload_scene
from vinbatch.methods.tensor import geometry

_EPSILON = 0.001
# A window with more sources than this is sampled evenly.
_MOST_CANDIDATES = 8192
_VARIANCE_STEP = 7
# Patches matched per launch, which bounds memory.
_BATCH = 64


@dataclass(frozen=True)
class Settings:
    """The parameters of `Tensor`, with the patch as a radius."""

    radius: int
    search: int
    percentile: float
    alpha: float
    nu: float
    steering: float
    neighbours: int
    variance: float


class Filling:
    """A level while it is being filled. Its first layer is float32 Lab; the others are carried along."""

    def __init__(
        self, level: Level, coarser: np.ndarray | None, settings: Settings, backend: Backend
    ) -> None:
        """`coarser` holds the tensors of the next smaller level, enlarged to this one's size."""
        radius = settings.radius
        self._settings, self._backend = settings, backend
        self._layers = [padded(layer, radius) for layer in level.layers]
        self._state = pixel_states(level.hole, level.usable, radius)
        self._confidence = (self._state > FILLED).astype(np.float32)
        self._coarser = None if coarser is None else padded(coarser, radius)
        self._to_source = nearest_sources(self._state)[0]

    def run(self) -> list[np.ndarray]:
        """Return the filled layers."""
        while batch := self._next_round():
            for start in range(0, len(batch[0]), _BATCH):
                self._fill(*(part[start : start + _BATCH] for part in batch))
        radius = self._settings.radius
        return [layer[radius:-radius, radius:-radius] for layer in self._layers]

    def _next_round(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Return the centres x, y of the patches to fill, their tensors and their confidences."""
        settings, side = self._settings, 2 * self._settings.radius + 1
        rect = bounding_rect(self._state == MISSING).padded(
            max(geometry.REACH, settings.radius)
        ) & image_rect(self._state)
        state = self._state[rect.slices]
        front = (state == MISSING) & dilate(state >= FILLED, 1)
        if not front.any():
            return None
        tensors = geometry.structure_tensors(self._layers[0][rect.slices], state >= FILLED)[front]
        if self._coarser is not None:
            tensors = settings.nu * tensors + (1 - settings.nu) * self._coarser[rect.slices][front]
        confidence = cv2.blur(self._confidence[rect.slices], (side, side))[front]
        order = np.argsort(-confidence * geometry.data_term(tensors, settings.alpha), kind="stable")
        order = order[: max(1, round(len(order) * settings.percentile / 100))]
        centres = np.argwhere(front)[:, ::-1] + rect[:2]
        chosen = order[_uncovered(centres[order], settings.radius)]
        return centres[chosen], tensors[chosen], confidence[chosen]

    def _fill(self, centres: np.ndarray, tensors: np.ndarray, confidences: np.ndarray) -> None:
        backend, width = self._backend, self._state.shape[1]
        windows = [self._window(x, y) for x, y in centres.tolist()]
        candidates = np.full((len(windows), max(map(len, windows))), -1, np.int32)
        for row, window in zip(candidates, windows, strict=True):
            row[: len(window)] = window[:, 1] * width + window[:, 0]
        radius = self._settings.radius
        lab = cv2.convertScaleAbs(self._layers[0][radius:-radius, radius:-radius])
        scene = upload_scene(backend, [lab], self._state, [(1, 0)])
        targets = backend.upload((centres @ (1, width)).astype(np.int32))
        found = backend.download(backend[patch_distances](scene, targets, backend.upload(candidates)))
        known = [np.count_nonzero(self._state[self._patch(centre)] >= FILLED) for centre in centres]
        for index, (centre, window) in enumerate(zip(centres, windows, strict=True)):
            distances = found[index, : len(window)] / known[index]
            penalties = self._settings.steering * _off_isophote(window - centre, tensors[index])
            best = _smallest(distances + penalties, self._neighbours(window))
            self._paste(centre, window[best], _similarities(distances[best]), confidences[index])

    def _window(self, x: int, y: int) -> np.ndarray:
        """Return the sources x, y up to `search` further from a pixel than the nearest one is."""
        reach = self._settings.search + int(self._to_source[y, x] * 1.1)
        rect = Rect(x, y, x + 1, y + 1).padded(reach) & image_rect(self._state)
        sources = cv2.findNonZero((self._state[rect.slices] == SOURCE).view(np.uint8)).reshape(-1, 2)
        return np.asarray(sources[:: -(-len(sources) // _MOST_CANDIDATES)] + np.array(rect[:2], np.int32))

    def _neighbours(self, window: np.ndarray) -> int:
        """Return how many sources to blend: one in rough surroundings, more in smooth ones."""
        x, y = window[::_VARIANCE_STEP].T
        spread = self._layers[0][y, x, 0].var()
        return round(1 + (self._settings.neighbours - 1) / (1 + float(spread) / self._settings.variance))

    def _paste(self, centre: np.ndarray, sources: np.ndarray, weights: np.ndarray, confidence: float) -> None:
        patch = self._patch(centre)
        missing = self._state[patch] == MISSING
        rows, columns = np.nonzero(missing)
        corners = sources - self._settings.radius
        copied = (corners[:, 1:] + rows) * self._state.shape[1] + corners[:, :1] + columns
        for layer in self._layers:
            samples = layer.reshape(self._state.size, -1).take(copied, axis=0)
            layer[patch][missing] = (weights[:, None, None] * samples).sum(axis=0)
        self._confidence[patch][missing] = confidence
        self._state[patch][missing] = FILLED

    def _patch(self, centre: np.ndarray) -> tuple[slice, slice]:
        (x, y), radius = centre.tolist(), self._settings.radius
        return slice(y - radius, y + radius + 1), slice(x - radius, x + radius + 1)


def _uncovered(centres: np.ndarray, radius: int) -> list[int]:
    """Return which of the centres are still unfilled when their turn comes."""
    chosen, waiting = [], np.arange(len(centres))
    while len(waiting):
        chosen.append(waiting[0])
        waiting = waiting[np.abs(centres[waiting] - centres[waiting[0]]).max(axis=1) > radius]
    return chosen


def _off_isophote(steps: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Return the penalty for sources that lie off the direction of an edge (equations 5 and 6)."""
    across, down = steps.T.astype(np.float32)
    along_x, along_y = geometry.isophotes(tensor)
    cosines = np.abs(across * along_x + down * along_y) / np.sqrt(across**2 + down**2)
    return np.asarray(geometry.coherence(tensor) / (_EPSILON + cosines))


def _smallest(costs: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the smallest costs; among equals, the first."""
    last = min(count, len(costs)) - 1
    within = np.flatnonzero(costs <= np.partition(costs, last)[last])
    return within[np.argsort(costs[within], kind="stable")[:count]]


def _similarities(distances: np.ndarray) -> np.ndarray:
    """Return weights that add up to 1 (Wexler et al. 2007), on the scale of the best match's distance."""
    weights = np.exp((distances.min() - distances) / (2 * distances.min() + 1))
    return np.asarray(weights / weights.sum())
