"""The flow between consecutive frames, measured round their holes and continued through them."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.tracing import PATCH
from vinbatch.kernels.table import DeviceArray
from vinbatch.media.window import Recent
from vinbatch.methods.base import Clip
from vinbatch.methods.flow.scale import covering, extended, reduced, scale_of, scaled, touched
from vinbatch.methods.holes import bounds, frame_of, grown, merged
from vinbatch.motion.blind import dense_flow
from vinbatch.motion.completion import harmonic
from vinbatch.motion.layers import dominant_flow, local_flow
from vinbatch.motion.matching import CELL, Matches, blanked, match_cells

# Distances in cells.
_SEARCH_MARGIN = 14  # of the crop in which motion is looked for
_THIN_BAND = 3  # in which flow is measured round a hole
_WIDE_BAND = 5  # the same round a wide hole, before the speed is added
_WIDE_RADIUS = 3  # a hole is wide if a square of this radius fits in


class Cover(NamedTuple):
    """One frame's hole."""

    rect: Rect
    hidden: DeviceArray  # inside `rect`: the hole and a pixel round it
    small: np.ndarray  # the hole at working size
    cells: np.ndarray


@dataclass(frozen=True)
class Step:
    """The way from one frame to its neighbour. Flows are (h, w, 2), in the picture's pixels."""

    local: DeviceArray  # follows whatever is nearest
    layer: DeviceArray  # the same, except in wide holes: there it follows the dominant layer
    foreign: DeviceArray  # cells that are seen to move otherwise than `layer`
    layered: bool  # whether the two flows differ at all
    probes: np.ndarray  # (N, 5) x, y, step x, step y and residual of patches that were matched whole


class _Crop(NamedTuple):
    """Part of one frame, at working size."""

    grey: np.ndarray
    hole: np.ndarray
    cells: np.ndarray


class Steps:
    """Computes each pair of frames' steps when first asked, and keeps them until `forget`."""

    def __init__(self, clip: Clip) -> None:
        self._clip = clip
        self.scale = scale_of(clip.rect)
        self.cell = CELL * self.scale
        self._grid = covering(clip.rect, self.cell)
        self.nowhere = clip.backend.zeros((self._grid.height, self._grid.width), bool)
        self.covers = Recent(self._cover)
        self._pairs = Recent(self._pair)

    def between(self, frame: int, other: int) -> Step:
        return self._pairs[min(frame, other)][frame > other]

    def forget(self, before: int) -> None:
        self.covers.forget(before)
        self._pairs.forget(before)

    def _cover(self, frame: int) -> Cover:
        clip, hole = self._clip, self._clip.hole(frame)
        small = np.zeros((self._grid.height * CELL, self._grid.width * CELL), bool)
        if hole is None:
            return Cover(Rect(0, 0, 1, 1), clip.backend.zeros((1, 1), bool), small, touched(small, CELL))
        squares = covering(bounds(hole).padded(1) & clip.rect, self.scale)
        rect = scaled(squares, self.scale)
        small[squares.slices] = touched(extended(hole[rect.slices], rect), self.scale)
        # The crops are extended beyond the picture, and so is the hole in them.
        small = extended(small[covering(clip.rect, self.scale).slices], frame_of(small))
        return Cover(rect, clip.backend.upload(grown(hole[rect.slices], 1)), small, touched(small, CELL))

    def _pair(self, frame: int) -> tuple[Step, Step]:
        frames = frame, frame + 1
        holes = self.covers[frame].cells | self.covers[frame + 1].cells
        with self._clip.clock.stage("flow", min(max(frame, self._clip.wanted[0]), self._clip.wanted[-1])):
            there, back = _Assembly(self._grid), _Assembly(self._grid)
            for region in _regions(holes):
                crops = [self._crop(number, region) for number in frames]
                for assembly, order in ((there, 1), (back, -1)):
                    first, second = crops[::order]
                    guess = self._guess(frames[::order], first, second, region)
                    assembly.add(region, first, second, guess, self._clip)
            return there.step(self._clip, self.scale), back.step(self._clip, self.scale)

    def _crop(self, frame: int, region: Rect) -> _Crop:
        cover, rect = self.covers[frame], scaled(region, self.cell)
        grey = extended(self._clip.picture(frame).grey8(rect & self._clip.rect), rect)
        hole = cover.small[scaled(region, CELL).slices]
        return _Crop(reduced(grey, self.scale), hole, cover.cells[region.slices])

    def _guess(self, frames: tuple[int, ...], first: _Crop, second: _Crop, region: Rect) -> np.ndarray:
        """Return rough flow for each cell of the region, in working pixels."""
        if self._clip.flows:
            shared = self._clip.flows.coarse(*frames)
            stretch = np.divide(self._clip.rect[2:], shared.shape[1::-1]) / self.scale
            guess = cv2.resize(shared, self._grid[2:])[region.slices] * stretch.astype(np.float32)
        else:
            halves = (harmonic(reduced(crop.grey, 2), touched(crop.hole, 2)) for crop in (first, second))
            flow = dense_flow(*map(cv2.convertScaleAbs, halves), rough=True)
            guess = 2 * cv2.resize(flow, (region.width, region.height))
        return harmonic(guess, ~touched(~first.hole, CELL))


class _Assembly:
    """A step being put together from regions."""

    def __init__(self, grid: Rect) -> None:
        self._local, self._layer = np.zeros((2, 2, grid.height, grid.width), np.float32)
        self._foreign = np.zeros((grid.height, grid.width), bool)
        self._layered = False
        self._probes = [np.empty((0, 5))]

    def add(self, region: Rect, first: _Crop, second: _Crop, guess: np.ndarray, clip: Clip) -> None:
        zone = _wide_zone(first.cells, guess)
        domain = grown(first.cells, _THIN_BAND) | zone
        pictures = (blanked(crop.grey, crop.hole) for crop in (first, second))
        matches = match_cells(*pictures, guess, domain, clip.backend)  # type: ignore[call-arg]
        layer = self._local[:, *region.slices] = local_flow(matches, domain, clip.backend)
        if zone.any() and (dominant := dominant_flow(matches, zone, clip.backend)) is not None:
            layer = np.where(zone, dominant, layer)
            self._foreign[region.slices] = _foreign(matches, layer) & zone
            self._layered = True
        self._layer[:, *region.slices] = layer
        rows, columns = np.nonzero(matches.count == PATCH**2)
        centres = (columns + region.left + 0.5) * CELL, (rows + region.top + 0.5) * CELL
        self._probes.append(
            np.column_stack([*centres, *matches.flow[:, rows, columns], matches.variance[rows, columns]])
        )

    def step(self, clip: Clip, scale: int) -> Step:
        upload = clip.backend.upload
        local, layer = (upload(cv2.merge(list(flow * scale))) for flow in (self._local, self._layer))
        probes = (np.concatenate(self._probes) * (scale, scale, scale, scale, 1)).astype(np.float32)
        return Step(local, layer, upload(self._foreign), self._layered, probes)


def _regions(cells: np.ndarray) -> list[Rect]:
    _, _, boxes, _ = cv2.connectedComponentsWithStats(grown(cells, _SEARCH_MARGIN).view(np.uint8))
    return merged([Rect(x, y, x + width, y + height) for x, y, width, height, _ in boxes[1:].tolist()])


def _wide_zone(cells: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Return the wide holes, with a band that takes in what comes out of them in one frame."""
    cores = ~grown(~cells, _WIDE_RADIUS)
    if not cores.any():
        return cores
    _, labels = cv2.connectedComponents(cells.view(np.uint8))
    speed = int(np.median(np.abs(guess[cores]), axis=0).max() / CELL)
    return grown(np.isin(labels, np.unique(labels[cores])), min(_WIDE_BAND + speed, _SEARCH_MARGIN))


def _foreign(matches: Matches, layer: np.ndarray) -> np.ndarray:
    """Return the cells that show something in front of the layer."""
    apart = (np.hypot(*(matches.flow - layer)) > 2) & (matches.misfit(layer) > 4)
    return grown(cv2.medianBlur(apart.view(np.uint8), 3) > 0, 2)
