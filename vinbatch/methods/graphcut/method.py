"""Registering source frames, and the cost of copying each hole pixel from each of them."""

import math
from collections.abc import Iterator
from functools import partial
from typing import ClassVar, NamedTuple

import cv2
import numpy as np
from pydantic import Field

from vinbatch.imaging.regions import dilate
from vinbatch.imaging.resize import downscale_matrix, max_pool
from vinbatch.imaging.warping import is_inside, sample_points, transform_points
from vinbatch.job.geometry import Rect
from vinbatch.media.window import FrameCache
from vinbatch.methods.base import Clip, Context, Method, Repair
from vinbatch.methods.compositing import (
    Composite,
    SourceFrame,
    cache_proxies,
    estimate_flicker,
    pick_source_frames,
    register_sources,
    repair_by_compositing,
)
from vinbatch.methods.graphcut.expansion import GridGraph, minimise_labels, vector_lengths
from vinbatch.methods.graphcut.offsets import fill_by_offsets
from vinbatch.motion.proxy import Proxy
from vinbatch.motion.registration import FrameRegions, RegionHomography, RegionRegistration

_MAX_CELLS = 4000  # larger holes are labelled in coarser cells
_RING = 2  # cells around the hole, where a label can be compared with the frame itself
_PATCH_ROUNDS = 4  # smoothing passes that turn pixel distances into patch distances
_MISFIT_WEIGHT = 8  # cost of a label per unit of log squared error on the ring
# Costs in 8-bit levels: of a colour from another region, of using the guide where a frame shows the pixel,
# and of using a frame that does not show it.
_OTHER_REGION_COST = 30
_GUIDE_COST = 80
_HIDDEN_COST = 100_000


class _LabelGrid:
    """The square cells of a crop that each get a label: those in its hole, and a ring around them."""

    def __init__(self, rect: Rect, hole: np.ndarray, smallest: int) -> None:
        self.size = max(smallest, math.ceil((np.count_nonzero(hole) / _MAX_CELLS) ** 0.5))
        inner = max_pool(hole, self.size)
        self.graph = GridGraph(dilate(inner, _RING))
        self.ring = ~inner[self.graph.mask]
        self.in_crop = self.graph.positions * self.size + (self.size - 1) / 2
        self.centres = self.in_crop + rect[:2]

    def nodes_at(self, points: np.ndarray) -> np.ndarray:
        """Return the graph node of the cell that contains each of (N, 2) pixels x, y of the crop."""
        return np.asarray(self.graph.numbers[points[:, 1] // self.size, points[:, 0] // self.size])


class _SourceLabel(NamedTuple):
    """One label: a source frame under one homography, sampled at every cell."""

    frame: int
    matrix: np.ndarray
    colours: np.ndarray
    seen: np.ndarray
    other_region: np.ndarray  # shows a region that moves by another homography


def _sample_label(
    cells: _LabelGrid,
    frame: int,
    source: Proxy,
    homography: RegionHomography,
    regions: FrameRegions,
) -> _SourceLabel:
    """Sample a source frame's proxy at the cells through one homography, and return it as a label."""
    places = transform_points(cells.centres, downscale_matrix(source.factor) @ homography.matrix)
    colours = sample_points(source.rgb, places).astype(np.float32)
    seen = is_inside(places, source.hole.shape)
    seen &= sample_points(source.hole_distance, places) > 2 + cells.size / source.factor / 2
    other_region = np.zeros_like(seen)
    if len(homography.regions) < len(regions):
        other_region = ~np.isin(regions.of_colours(cells.graph.smooth(colours, 2)), homography.regions)
    return _SourceLabel(frame, homography.matrix, colours, seen, other_region)


def _label_costs(
    cells: _LabelGrid, candidates: list[_SourceLabel], guide: np.ndarray, guide_weight: float, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (labels, N) data costs and the (labels, N, 3) colours of every label at every cell.

    `guide` holds the (N, 3) colours of a first fill, and becomes the last label.
    """
    seen = np.array([each.seen for each in candidates])
    other_region = np.array([each.other_region for each in candidates])
    colours = np.array(
        [
            each.colours + estimate_flicker((guide - each.colours)[each.seen & cells.ring])
            for each in candidates
        ]
    )
    gaps, compared = vector_lengths(colours - guide), seen & cells.ring & ~other_region
    misfit = np.log1p(((gaps**2 * compared).sum(axis=1) + 255**2) / (compared.sum(axis=1) + 1))
    inner = _disagreement(cells, colours, seen & ~other_region) + guide_weight * gaps
    data = _MISFIT_WEIGHT * (misfit - misfit.min())[:, None] + _OTHER_REGION_COST * other_region
    data += np.where(cells.ring, 2 * alpha / _RING / cells.size * gaps, inner)
    data = np.where(seen, data, _HIDDEN_COST)
    last_resort = np.where((seen & ~other_region).any(axis=0), data.min(axis=0) + _GUIDE_COST, 0)
    painted = np.where(seen[..., None], colours, guide)
    return np.vstack([data, last_resort]), np.concatenate([painted, guide[None]])


def _disagreement(cells: _LabelGrid, colours: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return, for each source frame and cell, the RMS colour distance from the other source frames there.

    This is Ebdelli's stationary term: it is high for objects that appear in only a few frames.
    """
    shares = (seen / np.maximum(seen.sum(axis=0), 1)).astype(np.float32)
    squares = vector_lengths(colours - np.einsum("ln,lnc->nc", shares, colours)) ** 2 * seen.any(axis=0)
    squares += (shares * squares).sum(axis=0)
    return np.asarray(np.sqrt(cells.graph.smooth(np.ascontiguousarray(squares.T), _PATCH_ROUNDS).T))


class GraphCut(Method):
    """Stitches a hole from registered frames, with the seams where they show least (Ebdelli 2014)."""

    version: ClassVar[int] = 3

    reach: int = Field(24, ge=1, le=200, description="How many frames away sources may be.")
    frames: int = Field(8, ge=1, le=30, description="Frames used on each side, spread over the reach.")
    regions: int = Field(3, ge=1, le=8, description="Most regions with a homography of their own.")
    alpha: float = Field(10, ge=0, le=100, description="Weight of the smoothness term.")
    guide: float = Field(0.3, ge=0, le=10, description="Weight of the guide term.")
    iterations: int = Field(2, ge=1, le=20, description="Most sweeps of expansion moves over all labels.")

    @property
    def context(self) -> Context:
        """The frames read around the current one: `reach` each way."""
        return Context(self.reach, self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield each wanted frame's repair, copied from registered frames."""
        proxies = cache_proxies(clip)
        regions = FrameCache(lambda frame: FrameRegions(proxies[frame], self.regions))

        def forget(frame: int) -> None:
            proxies.forget(frame - self.reach)
            regions.forget(frame - self.reach)

        return repair_by_compositing(clip, forget, partial(self._copy_sources, proxies, regions))

    def _copy_sources(
        self,
        proxies: FrameCache[Proxy],
        regions: FrameCache[FrameRegions],
        composite: Composite,
        past: SourceFrame | None,
    ) -> None:
        """Choose a source frame for each hole pixel by graph cuts, and copy the pixels into the composite."""
        clip, frame = composite.clip, composite.frame
        cells = _LabelGrid(composite.rect, composite.hole, proxies[frame].factor)
        with clip.clock.stage("flow", frame):
            candidates = self._register_labels(clip, proxies, regions, frame, composite.rect, cells)
        if not candidates:
            return
        guide = Composite(clip, frame, composite.rect)
        step = candidates[0].matrix if candidates[0].frame == frame - 1 else None
        if past and past.hole is not None and step is not None:
            places = transform_points(guide.points + guide.rect[:2], step)
            guide.copy_from(
                past, step, sample_points(dilate(past.hole, 2).view(np.uint8), places, cv2.INTER_NEAREST) > 0
            )
        inherited = np.where((guide.hole & guide.seen)[..., None], guide.proposal, guide.canvas)
        first_fill = fill_by_offsets(
            clip.layout.to_rgb8(inherited).astype(np.float32), guide.hole & ~guide.seen
        )
        colours = sample_points(first_fill, cells.in_crop)
        costs, painted = _label_costs(cells, candidates, colours, self.guide, self.alpha)
        labels = minimise_labels(cells.graph, costs, painted, self.alpha / cells.size, self.iterations)
        chosen = labels[cells.nodes_at(composite.points)]
        for label in np.unique(chosen[chosen < len(candidates)]):
            each = candidates[label]
            composite.copy_from(SourceFrame.of(clip, each.frame), each.matrix, chosen == label)
        if past and step is not None:
            composite.copy_from(past, step)

    def _register_labels(
        self,
        clip: Clip,
        proxies: FrameCache[Proxy],
        regions: FrameCache[FrameRegions],
        frame: int,
        rect: Rect,
        cells: _LabelGrid,
    ) -> list[_SourceLabel]:
        """Register nearby frames to `rect` and return a label for each homography that shows part of hole."""
        registration = RegionRegistration(proxies[frame], rect)
        found = [
            _sample_label(cells, other, proxies[other], homography, regions[other])
            for side in pick_source_frames(clip, frame, self.frames, self.reach)
            for other, own in register_sources(registration, proxies, frame, side, regions)
            for homography in own
        ]
        return [each for each in found if each.frame == frame - 1 or (each.seen & ~cells.ring).any()]
