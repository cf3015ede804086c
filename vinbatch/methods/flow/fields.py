"""Optical flow between consecutive frames, measured around their holes and completed inside them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.regions import (
    bounding_rect,
    dilate,
    downscale_rect,
    merge_rects,
    scale_rect,
    uncrop_rect,
)
from vinbatch.imaging.resize import downscale_factor, downscale_planes, max_pool_exact, pad_to_rect
from vinbatch.imaging.warping import pixel_grid
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.tracing import CELL, PATCH
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameCache
from vinbatch.methods.base import Clip
from vinbatch.motion.blocks import (
    BlockMatches,
    complete_local_flow,
    fit_dominant_flow,
    mark_hole,
    match_cells,
    snap_to_second_layer,
)
from vinbatch.motion.dense import dense_flow, fill_grey

_WINDOW = 17, 17
# Where a mismatch cannot be measured, it is taken to be this many grey levels, with this weight.
_UNCHECKED_LEVELS, _UNCHECKED_WEIGHT = 10, 0.1

_STEP = 2  # working pixels between the samples read; a glance averages two of them each way
_SMALLEST_SIDE = 16
_LEAST_RESPONSE = 0.05  # the share of the correlation that its peak must hold

# Distances in cells.
_SEARCH_MARGIN = 14  # of the crop in which motion is looked for
_THIN_BAND = 2  # in which flow is measured round a hole
_WIDE_BAND = 5  # the same round a wide hole; further out, other things decide what the dominant layer is
_FAST = 3  # a pan of more than this in one frame needs a wider crop and a search of its own
_WIDE_RADIUS = 3  # a hole is wide if a square of this radius fits in

_FOREIGN = 2  # working pixels by which a subject must move against the dominant layer


def rough_flows(
    greys: Sequence[np.ndarray], holes: Sequence[np.ndarray], pan: np.ndarray | None
) -> list[np.ndarray]:
    """Return the flow both ways between two uint8 crops with bool holes.

    With a `pan`, a second search sets out from that step. A subject that the camera follows stays
    nearly at rest, so the second counts only where it fits far better.
    """
    filled = list(map(fill_grey, greys, holes))
    flows = [dense_flow(*filled[::order], rough=True) for order in (1, -1)]
    if pan is not None:
        for flow, order in zip(flows, (1, -1), strict=True):
            panned = dense_flow(*filled[::order], rough=True, start=order * pan)
            own, rival = (_mismatch(filled[::order], holes[::order], each) for each in (flow, panned))
            cv2.copyTo(panned, (2 * rival + 2 < own).view(np.uint8), flow)
    return flows


def _mismatch(greys: Sequence[np.ndarray], holes: Sequence[np.ndarray], flow: np.ndarray) -> np.ndarray:
    """Return the mean difference round each pixel, over what both pictures show."""
    ends = flow + pixel_grid(*flow.shape[:2])
    shown = cv2.remap((~holes[1]).view(np.uint8), ends, None, cv2.INTER_NEAREST) * ~holes[0]
    errors = cv2.absdiff(greys[0], cv2.remap(greys[1], ends, None, cv2.INTER_LINEAR)) * shown
    total, share = (cv2.boxFilter(image, cv2.CV_32F, _WINDOW) for image in (errors, shown))
    return (total + _UNCHECKED_WEIGHT * _UNCHECKED_LEVELS) / (share + _UNCHECKED_WEIGHT)


def _pan_thumbnail(picture: Picture, hole: np.ndarray, scale: int) -> np.ndarray:
    """Return a small float32 grey picture that owes nothing to the `hole`, which is at working size."""
    lattice = (slice(None, None, _STEP * scale),) * 2
    grey = Picture(picture.layout, tuple(plane[lattice].copy() for plane in picture.planes)).grey8()
    height, width = grey.shape
    hidden = hole[::_STEP, ::_STEP][:height, :width]
    return cv2.pyrDown(fill_grey(grey, hidden)).astype(np.float32)


def _estimate_pan(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the commonest step x, y from one glance to another, in working pixels, or zeros."""
    if min(first.shape) < _SMALLEST_SIDE:
        return np.zeros(2, np.float32)
    window = cv2.createHanningWindow(first.shape[::-1], cv2.CV_32F)
    step, response = cv2.phaseCorrelate(*((image - image.mean()) * window for image in (first, second)))
    return np.array(step if response > _LEAST_RESPONSE else (0, 0), np.float32) * (2 * _STEP)


class HoleMasks(NamedTuple):
    """One frame's hole."""

    hole: np.ndarray  # extended to whole cells
    cells: np.ndarray
    hidden: DeviceArray  # the hole and a pixel round it


@dataclass(frozen=True)
class FlowField:
    """The way from one frame to its neighbour. Flows are (h, w, 2), one step a cell."""

    local: DeviceArray  # follows whatever is nearest
    layer: DeviceArray  # the same, except in wide holes: there it follows the dominant layer
    foreground_cells: DeviceArray  # cells that are seen to move otherwise than `layer`
    layered: bool  # whether the two flows differ at all
    sparse_matches: np.ndarray  # (N, 5) x, y, step x, step y and residual of patches that were matched whole


class _Crop(NamedTuple):
    """Part of one frame."""

    grey: np.ndarray
    hole: np.ndarray
    cells: np.ndarray


class FlowCache:
    """Computes each pair of frames' steps when first asked, and keeps them until `forget`."""

    def __init__(self, clip: Clip) -> None:
        self._clip = clip
        self.scale = downscale_factor(clip.rect)
        self._grid = downscale_rect(clip.rect, CELL * self.scale)
        self.nowhere = clip.backend.zeros((self._grid.height, self._grid.width), bool)
        self.covers = FrameCache(self._cover)
        self._pairs = FrameCache(self._pair)
        self._glances = FrameCache(
            lambda frame: _pan_thumbnail(clip.picture(frame), self.covers[frame].hole, self.scale)
        )

    def between(self, frame: int, other: int) -> FlowField:
        return self._pairs[min(frame, other)][frame > other]

    def forget(self, before: int) -> None:
        self.covers.forget(before)
        self._pairs.forget(before)
        self._glances.forget(before)

    def _cover(self, frame: int) -> HoleMasks:
        working, hole = downscale_rect(self._clip.rect, self.scale), self._clip.hole(frame)
        small = np.zeros((working.height, working.width), bool)
        if hole is not None:
            squares = downscale_rect(bounding_rect(hole), self.scale)
            rect = scale_rect(squares, self.scale)
            small[squares.slices] = max_pool_exact(pad_to_rect(hole[rect.slices], rect), self.scale)
        whole = pad_to_rect(small, scale_rect(self._grid, CELL))
        return HoleMasks(whole, max_pool_exact(whole, CELL), self._clip.backend.upload(dilate(small, 1)))

    def _pair(self, frame: int) -> tuple[FlowField, FlowField]:
        clip, frames = self._clip, (frame, frame + 1)
        holes = self.covers[frame].cells | self.covers[frame + 1].cells
        with clip.clock.stage("flow", min(max(frame, clip.wanted[0]), clip.wanted[-1])):
            there, back = _Assembly(self._grid, clip.backend), _Assembly(self._grid, clip.backend)
            pan = self._pan(frames) if holes.any() and not clip.flows else None
            for region in _regions(holes, pan):
                crops = [self._crop(number, region) for number in frames]
                pictures = [mark_hole(crop.grey, crop.hole) for crop in crops]
                guesses = self._shared_flows(frames, region) if clip.flows else _cell_flows(crops, pan)
                there.add(region, crops[0], pictures, guesses[0])
                back.add(region, crops[1], pictures[::-1], guesses[1])
            return there.step(), back.step()

    def _pan(self, frames: tuple[int, int]) -> np.ndarray | None:
        """Return the picture's step, if it is too long for a search that sets out from rest."""
        pan = _estimate_pan(*(self._glances[frame] for frame in frames))
        return pan if np.abs(pan).max() > _FAST * CELL else None

    def _crop(self, frame: int, region: Rect) -> _Crop:
        cover, rect = self.covers[frame], scale_rect(region, CELL * self.scale)
        inside = rect & self._clip.rect
        picture, place = self._clip.excerpt(frame, inside)
        grey = pad_to_rect(picture.grey8(inside.within(place)), rect)
        hole = cover.hole[scale_rect(region, CELL).slices]
        return _Crop(downscale_planes(grey, self.scale), hole, cover.cells[region.slices])

    def _shared_flows(self, frames: tuple[int, int], region: Rect) -> list[np.ndarray]:
        """Return the detectors' flow, both ways, for each cell of the region."""
        assert self._clip.flows
        flows = [self._clip.flows.coarse(*frames[::order]) for order in (1, -1)]
        stretch = np.diag(np.divide(self._clip.rect[2:], flows[0].shape[1::-1]) / self.scale)
        return [cv2.transform(cv2.resize(flow, self._grid[2:])[region.slices], stretch) for flow in flows]


def _cell_flows(crops: list[_Crop], pan: np.ndarray | None) -> list[np.ndarray]:
    """Return a first guess at the flow, both ways, for each cell of two crops."""
    flows = rough_flows([crop.grey for crop in crops], [crop.hole for crop in crops], pan)
    return [cv2.resize(flow, crops[0].cells.shape[::-1], interpolation=cv2.INTER_AREA) for flow in flows]


class _Assembly:
    """A step being put together from regions."""

    def __init__(self, grid: Rect, backend: Backend) -> None:
        self._backend = backend
        self._local, self._layer = np.zeros((2, 2, grid.height, grid.width), np.float32)
        self._foreign = np.zeros((grid.height, grid.width), bool)
        self._layered = False
        self._probes = [np.empty((0, 5))]

    def add(self, region: Rect, crop: _Crop, pictures: list[np.ndarray], guess: np.ndarray) -> None:
        """Measure and complete the flow from the first of two blanked pictures to the second."""
        if not crop.cells.any():
            return
        guess = harmonic_fill(guess, ~max_pool_exact(~crop.hole, CELL))
        zone = _wide_zone(crop.cells)
        domain = dilate(crop.cells, _THIN_BAND) | zone
        matches = match_cells(pictures[0], pictures[1], guess, domain, self._backend)
        box = bounding_rect(domain)
        place = uncrop_rect(box, region)
        matches = BlockMatches(*(field[..., *box.slices] for field in matches))
        self._complete(place, matches, domain[box.slices], zone[box.slices])
        rows, columns = np.nonzero(matches.compared == PATCH**2)
        centres = (columns + place.left + 0.5) * CELL, (rows + place.top + 0.5) * CELL
        found = *matches.flow[:, rows, columns], matches.variance[rows, columns]
        self._probes.append(np.column_stack([*centres, *found]))

    def _complete(self, place: Rect, matches: BlockMatches, domain: np.ndarray, zone: np.ndarray) -> None:
        dominant = fit_dominant_flow(matches, zone, self._backend) if zone.any() else None
        if dominant is None:
            local = layer = complete_local_flow(matches, domain, self._backend)
        elif (apart := _find_outlier_cells(matches, dominant) & zone).any() or (domain & ~zone).any():
            local = complete_local_flow(matches, domain, self._backend)
            layer = np.where(zone, dominant, local)
            foreground_cells = apart & (np.hypot(*(matches.flow - dominant)) > _FOREIGN)
            local = snap_to_second_layer(local, dominant, matches, foreground_cells, zone, self._backend)
            self._foreign[place.slices] = dilate(foreground_cells, 2) & zone
            self._layered = True
        else:
            local = layer = dominant
        self._local[:, *place.slices], self._layer[:, *place.slices] = local, layer

    def step(self) -> FlowField:
        upload = self._backend.upload
        layer = upload(cv2.merge(list(self._layer)))
        local = upload(cv2.merge(list(self._local))) if self._layered else layer
        return FlowField(local, layer, upload(self._foreign), self._layered, np.concatenate(self._probes))


def _regions(cells: np.ndarray, pan: np.ndarray | None) -> list[Rect]:
    margin = _SEARCH_MARGIN + (0 if pan is None else int(np.abs(pan).max() / CELL))
    _, _, boxes, _ = cv2.connectedComponentsWithStats(dilate(cells, margin).view(np.uint8))
    return merge_rects([Rect(x, y, x + width, y + height) for x, y, width, height, _ in boxes[1:].tolist()])


def _wide_zone(cells: np.ndarray) -> np.ndarray:
    """Return the wide holes, each with its band."""
    cores = ~dilate(~cells, _WIDE_RADIUS)
    if not cores.any():
        return cores
    _, labels = cv2.connectedComponents(np.ascontiguousarray(cells).view(np.uint8))
    return dilate(np.isin(labels, np.unique(labels[cores])), _WIDE_BAND)


def _find_outlier_cells(matches: BlockMatches, layer: np.ndarray) -> np.ndarray:
    """Return the groups of cells that clearly do not belong to a layer."""
    apart = (np.hypot(*(matches.flow - layer)) > 0.7) & (matches.relative_error(layer) > 4)
    return cv2.medianBlur(apart.view(np.uint8), 3) > 0
