"""The `tensor` method: patch-based inpainting that continues edges first (Le Meur et al. 2011).

Structure tensors are held as their entries xx, xy, yy along the last axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np
from pydantic import Field

from vinbatch.imaging.poisson import smooth_fill
from vinbatch.imaging.regions import bounding_rect, clear_outside, dilate, image_rect, split_holes
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.patches import FILLED, MISSING, SOURCE, patch_distances
from vinbatch.kernels.table import Backend
from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.methods.patches import (
    PatchSize,
    PyramidLevel,
    build_image_pyramid,
    expand_to_source,
    largest_patch_radius,
    nearest_sources,
    pad_zeros,
    pixel_states,
    upload_scene,
)

_TENSOR_SIGMA = 1.0  # pixels of Gaussian smoothing
_ETA = 8.0  # edge strength at which the data term rises (equation 3)

_TENSOR_RADIUS = 5  # pixels that influence a tensor, each way

_EPSILON = 0.001  # keeps the direction penalty finite
# A window with more sources than this is sampled evenly.
_MAX_CANDIDATES = 8192
_VARIANCE_STEP = 7  # every this many sources, one is used to estimate the local variance
# Patches matched per launch, which bounds memory.
_BATCH = 64

__all__ = ["Tensor"]


def structure_tensors(lab: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the (H, W, 3) smoothed structure tensors of a float32 Lab image, from `known` pixels only."""
    across, down = (cv2.Sobel(lab, cv2.CV_32F, dx, 1 - dx, scale=1 / 8) for dx in (1, 0))
    sound = (~dilate(~known, 1)).astype(np.float32)
    add_channels = np.ones((1, 3), np.float32)
    entries = [
        cv2.transform(a * b, add_channels) * sound
        for a, b in ((across, across), (across, down), (down, down))
    ]
    smoothed = cv2.GaussianBlur(cv2.merge([*entries, sound]), (2 * _TENSOR_RADIUS - 1,) * 2, _TENSOR_SIGMA)
    return np.asarray(smoothed[..., :3] / np.maximum(smoothed[..., 3:], 1e-6))


def data_term(tensors: np.ndarray, alpha: float) -> np.ndarray:
    """Return the edge priority of each tensor: `alpha` in flat areas, rising to 1 on an edge (equation 3)."""
    return np.asarray(
        alpha + (1 - alpha) * np.exp(-_ETA / np.maximum(_eigenvalue_gap_squared(tensors), 1e-6))
    )


def coherence(tensors: np.ndarray) -> np.ndarray:
    """Return how strongly one direction dominates in each tensor, from 0 to 1."""
    return np.asarray(
        _eigenvalue_gap_squared(tensors) / np.maximum(tensors[..., 0] + tensors[..., 2], 1e-3) ** 2
    )


def isophotes(tensors: np.ndarray) -> np.ndarray:
    """Return for each tensor the unit vector x, y along which the image changes least."""
    steepest = np.arctan2(2 * tensors[..., 1], tensors[..., 0] - tensors[..., 2]) / 2
    return np.stack([-np.sin(steepest), np.cos(steepest)], axis=-1)


def _eigenvalue_gap_squared(tensors: np.ndarray) -> np.ndarray:
    """Return the squared difference between each tensor's two eigenvalues."""
    return np.asarray((tensors[..., 0] - tensors[..., 2]) ** 2 + 4 * tensors[..., 1] ** 2)


@dataclass(frozen=True)
class _FillSettings:
    """The parameters of `Tensor`, with the patch as a radius."""

    radius: int
    search: int
    percentile: float
    alpha: float
    nu: float
    steering: float
    neighbours: int
    variance: float


class _LevelFiller:
    """Fills one pyramid level in rounds. Its first layer is float32 Lab; the others are copied with it."""

    def __init__(
        self, level: PyramidLevel, coarser: np.ndarray | None, settings: _FillSettings, backend: Backend
    ) -> None:
        """`coarser` holds the tensors of the next smaller level, enlarged to this one's size."""
        radius = settings.radius
        self._settings, self._backend = settings, backend
        self._layers = [pad_zeros(layer, radius) for layer in level.layers]
        self._state = pixel_states(level.hole, level.usable, radius)
        self._confidence = (self._state > FILLED).astype(np.float32)
        self._coarser = None if coarser is None else pad_zeros(coarser, radius)
        self._to_source = nearest_sources(self._state)[0]

    def run(self) -> list[np.ndarray]:
        """Fill the whole hole, and return the filled layers."""
        while batch := self._next_round():
            for start in range(0, len(batch[0]), _BATCH):
                self._fill_patches(*(part[start : start + _BATCH] for part in batch))
        radius = self._settings.radius
        return [layer[radius:-radius, radius:-radius] for layer in self._layers]

    def _next_round(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Choose the patches to fill next.

        Return their centres x, y, tensors and confidences, or None if done.
        """
        settings, side = self._settings, 2 * self._settings.radius + 1
        rect = bounding_rect(self._state == MISSING).padded(
            max(_TENSOR_RADIUS, settings.radius)
        ) & image_rect(self._state)
        state = self._state[rect.slices]
        front = (state == MISSING) & dilate(state >= FILLED, 1)
        if not front.any():
            return None
        tensors = structure_tensors(self._layers[0][rect.slices], state >= FILLED)[front]
        if self._coarser is not None:
            tensors = settings.nu * tensors + (1 - settings.nu) * self._coarser[rect.slices][front]
        confidence = cv2.blur(self._confidence[rect.slices], (side, side))[front]
        order = np.argsort(-confidence * data_term(tensors, settings.alpha), kind="stable")
        order = order[: max(1, round(len(order) * settings.percentile / 100))]
        centres = np.argwhere(front)[:, ::-1] + rect[:2]
        chosen = order[_suppress_overlaps(centres[order], settings.radius)]
        return centres[chosen], tensors[chosen], confidence[chosen]

    def _fill_patches(self, centres: np.ndarray, tensors: np.ndarray, confidences: np.ndarray) -> None:
        """Find the best sources for a batch of patches, and paste their weighted mean into each."""
        backend, width = self._backend, self._state.shape[1]
        windows = [self._nearby_sources(x, y) for x, y in centres.tolist()]
        candidates = np.full((len(windows), max(map(len, windows))), -1, np.int32)
        for row, window in zip(candidates, windows, strict=True):
            row[: len(window)] = window[:, 1] * width + window[:, 0]
        radius = self._settings.radius
        lab = cv2.convertScaleAbs(self._layers[0][radius:-radius, radius:-radius])
        scene = upload_scene(backend, [lab], self._state, [(1, 0)])
        targets = backend.upload((centres @ (1, width)).astype(np.int32))
        found = backend.download(backend[patch_distances](scene, targets, backend.upload(candidates)))
        known = [np.count_nonzero(self._state[self._patch_slices(centre)] >= FILLED) for centre in centres]
        for index, (centre, window) in enumerate(zip(centres, windows, strict=True)):
            distances = found[index, : len(window)] / known[index]
            penalties = self._settings.steering * _direction_penalty(window - centre, tensors[index])
            best = _smallest(distances + penalties, self._blend_count(window))
            self._paste(centre, window[best], _blend_weights(distances[best]), confidences[index])

    def _nearby_sources(self, x: int, y: int) -> np.ndarray:
        """Return the (N, 2) source centres at most `search` pixels further from x, y than the nearest one."""
        reach = self._settings.search + int(self._to_source[y, x] * 1.1)
        rect = Rect(x, y, x + 1, y + 1).padded(reach) & image_rect(self._state)
        sources = cv2.findNonZero((self._state[rect.slices] == SOURCE).view(np.uint8)).reshape(-1, 2)
        return np.asarray(sources[:: -(-len(sources) // _MAX_CANDIDATES)] + np.array(rect[:2], np.int32))

    def _blend_count(self, window: np.ndarray) -> int:
        """Return how many sources to blend: one in a textured area, more in a smooth one."""
        x, y = window[::_VARIANCE_STEP].T
        spread = self._layers[0][y, x, 0].var()
        return round(1 + (self._settings.neighbours - 1) / (1 + float(spread) / self._settings.variance))

    def _paste(self, centre: np.ndarray, sources: np.ndarray, weights: np.ndarray, confidence: float) -> None:
        """Fill the missing pixels of the patch at `centre` with the weighted mean of the source patches."""
        patch = self._patch_slices(centre)
        missing = self._state[patch] == MISSING
        rows, columns = np.nonzero(missing)
        corners = sources - self._settings.radius
        copied = (corners[:, 1:] + rows) * self._state.shape[1] + corners[:, :1] + columns
        for layer in self._layers:
            samples = layer.reshape(self._state.size, -1).take(copied, axis=0)
            layer[patch][missing] = (weights[:, None, None] * samples).sum(axis=0)
        self._confidence[patch][missing] = confidence
        self._state[patch][missing] = FILLED

    def _patch_slices(self, centre: np.ndarray) -> tuple[slice, slice]:
        """Return the row and column slices of the patch at `centre` x, y."""
        (x, y), radius = centre.tolist(), self._settings.radius
        return slice(y - radius, y + radius + 1), slice(x - radius, x + radius + 1)


def _suppress_overlaps(centres: np.ndarray, radius: int) -> list[int]:
    """Return the indices of the centres that do not lie in the patch of an earlier chosen one."""
    chosen, waiting = [], np.arange(len(centres))
    while len(waiting):
        chosen.append(waiting[0])
        waiting = waiting[np.abs(centres[waiting] - centres[waiting[0]]).max(axis=1) > radius]
    return chosen


def _direction_penalty(steps: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """Return a penalty for each (N, 2) source offset that is not along the edge (equations 5 and 6)."""
    across, down = steps.T.astype(np.float32)
    along_x, along_y = isophotes(tensor)
    cosines = np.abs(across * along_x + down * along_y) / np.sqrt(across**2 + down**2)
    return np.asarray(coherence(tensor) / (_EPSILON + cosines))


def _smallest(costs: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the `count` smallest costs, in order; of equal costs the first."""
    last = min(count, len(costs)) - 1
    within = np.flatnonzero(costs <= np.partition(costs, last)[last])
    return within[np.argsort(costs[within], kind="stable")[:count]]


def _blend_weights(distances: np.ndarray) -> np.ndarray:
    """Convert patch distances to weights that add up to 1, largest for the nearest (Wexler et al. 2007)."""
    weights = np.exp((distances.min() - distances) / (2 * distances.min() + 1))
    return np.asarray(weights / weights.sum())


class Tensor(Method):
    """Exemplar-based inpainting on local geometry (Le Meur, Gautier and Guillemot 2011)."""

    patch_size: PatchSize = 9
    search: int = Field(
        24, ge=1, le=512, description="How far beyond the nearest source to search, in pixels."
    )
    percentile: float = Field(
        10, gt=0, le=100, description="Share of the front filled per round, in percent."
    )
    alpha: float = Field(0.01, gt=0, le=1, description="Priority of flat places, where an edge has 1.")
    levels: int = Field(3, ge=1, le=8, description="Most levels of the pyramid that carries the tensors.")
    nu: float = Field(
        0.6, ge=0, le=1, description="Weight of a level's own tensors against the coarser ones."
    )
    steering: float = Field(
        10, ge=0, le=1e6, description="Weight of the penalty for sources off the isophote."
    )
    neighbours: int = Field(10, ge=1, le=64, description="Most sources blended into one patch.")
    variance: float = Field(300, gt=0, description="Variance of lightness at which about half as many are.")

    @property
    def context(self) -> Context:
        """The frames read around the current one: none."""
        return Context(0, 0)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield each wanted frame's repair, made from that frame alone."""
        for frame in clip.wanted:
            hole = clip.hole(frame)
            yield Repair(
                []
                if hole is None
                else [self._fill_hole(clip, frame, hole, box) for box, _ in split_holes(hole)]
            )

    def _fill_hole(self, clip: Clip, frame: int, hole: np.ndarray, box: Rect) -> Fill:
        """Return the fill for the hole inside `box` of one frame."""
        # Each coarser level needs a border of whole patches too.
        border = min(self.patch_size << self.levels, max(box.width, box.height))
        rect = expand_to_source(
            box.padded(max(border, self.search + self.patch_size)), hole, self.patch_size // 2
        )
        usable, inner = ~hole[rect.slices], box.within(rect)
        canvas = smooth_fill(clip.picture(frame).canvas(rect), usable)
        if radius := largest_patch_radius(usable, self.patch_size // 2):
            lab = clip.layout.to_lab8(canvas).astype(np.float32)
            levels = build_image_pyramid(PyramidLevel([lab], clear_outside(~usable, inner), usable), radius)[
                : self.levels
            ]
            levels[0].layers.append(canvas)
            canvas = self._fill_pyramid(levels, radius, clip.backend)[1]
        return Fill(box, canvas[inner.slices])

    def _fill_pyramid(self, levels: list[PyramidLevel], radius: int, backend: Backend) -> list[np.ndarray]:
        """Fill each level, coarsest first, using the tensors of the one before.

        Return the finest's layers.
        """
        settings = _FillSettings(radius=radius, **self.model_dump(exclude={"patch_size", "levels"}))
        coarser = None
        for level, finer in zip(levels[:0:-1], levels[-2::-1], strict=True):
            (lab,) = _LevelFiller(level, coarser, settings, backend).run()
            tensors = structure_tensors(lab, level.usable | level.hole)
            if coarser is not None:
                tensors = self.nu * tensors + (1 - self.nu) * coarser
            coarser = cv2.resize(tensors, None, fx=2, fy=2)[: len(finer.hole), : finer.hole.shape[1]]
        return _LevelFiller(levels[0], coarser, settings, backend).run()
