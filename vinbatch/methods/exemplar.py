"""The `exemplar` method: greedy patch-based inpainting, guided by the previous frame (Hofer 2012)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import cv2
import numpy as np
from pydantic import Field

from vinbatch.imaging.poisson import match_rim, smooth_fill
from vinbatch.imaging.regions import outer_rim, split_holes
from vinbatch.imaging.warping import warp
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.greedy import HINT, fill_greedily
from vinbatch.kernels.reference.patches import MISSING, SOURCE, TOTAL_WEIGHT
from vinbatch.kernels.table import Backend
from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.methods.patches import (
    MIN_PATCH_RADIUS,
    PatchSize,
    largest_patch_radius,
    pad_zeros,
    pixel_states,
    search_areas,
    upload_scene,
)
from vinbatch.methods.spatial import fill_spatially
from vinbatch.motion.dense import masked_flow

# Sigma in pixels. Copied vectors jump from patch to patch, which would tear the warped picture.
_FLOW_BLUR = 4

# Frames repaired and discarded before a segment that starts inside a shot, to give it a history.
_LEAD_IN = 3
_SHADING_BLUR = 3  # sigma in pixels of the blur that separates shading from detail
# The guide fades by this gain times its error on the rim above this level, up to this share.
_FADE_GAIN, _IGNORED_ERROR, _MAX_FADE = 5, 0.005, 0.5

__all__ = ["Exemplar"]


@dataclass(frozen=True)
class PatchSequence:
    """The patches of a greedy fill, in the order they were pasted. Those of one round do not overlap."""

    rounds: np.ndarray
    targets: np.ndarray  # (N, 2) centres x, y
    sources: np.ndarray
    shares: np.ndarray  # a patch's weight where it overlaps earlier ones

    def to_crop(self, origin: Rect, rect: Rect) -> Self:
        """Convert the patches from a crop at `origin` to a crop at `rect`, dropping those that do not fit."""
        shift, radius = np.subtract(origin[:2], rect[:2]), len(self.shares) // 2
        targets, sources, size = self.targets + shift, self.sources + shift, (rect.width, rect.height)
        fits = ((targets >= 0) & (targets < size) & (sources >= radius) & (sources + radius < size)).all(
            axis=1
        )
        return replace(self, rounds=self.rounds[fits], targets=targets[fits], sources=sources[fits])

    def replay(self, values: np.ndarray, hole: np.ndarray) -> np.ndarray:
        """Return (H, W, C) `values` with the same patches copied and blended into the bool `hole`."""
        radius, width = len(self.shares) // 2, hole.shape[1]
        windows = np.lib.stride_tricks.sliding_window_view(pad_zeros(hole, radius), self.shares.shape)
        step, down, across = np.nonzero(windows[self.targets[:, 1], self.targets[:, 0]])
        offsets = (down - radius) * width + across - radius
        targets, sources = (
            (centres @ (1, width))[step] + offsets for centres in (self.targets, self.sources)
        )
        shares = _final_weights(self.rounds[step], targets, self.shares[down, across])
        pasted = np.flatnonzero(np.bincount(targets))
        result = values.reshape(hole.size, -1).copy()
        for channel in result.T:
            channel[pasted] = np.bincount(targets, channel[sources] * shares)[pasted]
        return result.reshape(values.shape)


@dataclass(frozen=True)
class GreedySearch:
    """The settings of the greedy patch search."""

    patch_size: int
    patch_delta: int
    search: int
    shortlist: int
    guide_weight: float

    @property
    def radius(self) -> int:
        """The radius of a patch as it is matched, in pixels."""
        return max(MIN_PATCH_RADIUS, self.patch_size // 2 + self.patch_delta)

    def find_patches(
        self,
        lab: np.ndarray,
        hole: np.ndarray,
        backend: Backend,
        *,
        guide: np.ndarray | None,
        hints: list[PatchSequence],
    ) -> PatchSequence | None:
        """Choose the patches that fill the hole of a uint8 Lab image, or return None if there is no source.

        `guide` is a complete Lab image that the patches should also match. The offsets of `hints` are
        tried first.
        """
        radius = largest_patch_radius(~hole, self.radius)
        if radius is None:
            return None
        inner = min(self.patch_size // 2, radius)
        state, taper = pixel_states(hole, ~hole, radius), _blend_weights(radius)
        share = 0 if guide is None else round(self.guide_weight * TOTAL_WEIGHT)
        layers = [lab, guide] if guide is not None and share else [lab]
        scene = upload_scene(
            backend, layers, state, [(TOTAL_WEIGHT - share, 0), (share, share)][: len(layers)]
        )
        cells = _search_boxes(state, radius, self.search)
        for earlier in hints:
            columns, rows = ((earlier.targets + radius) // len(taper)).T
            cells[rows, columns, HINT] = (earlier.sources - earlier.targets) @ (1, state.shape[1])
        middle = slice(radius - inner, radius + inner + 1)
        shares = taper[middle, middle].astype(np.float32) / 256
        found = backend[fill_greedily](
            scene, backend.upload(cells), backend.upload(taper), inner, self.shortlist
        )
        return _decode_patches(backend.download(found), radius, shares)


def _final_weights(rounds: np.ndarray, pixels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the weight of each pasted sample after later patches are blended over it; 1 in all per pixel."""
    size = pixels.max(initial=0) + 1
    left, first, final = np.ones(size, np.float32), np.zeros(size, np.intp), np.empty_like(shares)
    starts = np.flatnonzero(np.diff(rounds, prepend=0))
    for start, stop in reversed(list(pairwise([*starts, len(rounds)]))):
        at = pixels[start:stop]
        final[start:stop] = shares[start:stop] * left[at]
        left[at] -= final[start:stop]
        first[at] = np.arange(start, stop)
    final[first[pixels]] += left[pixels]
    return final


def _blend_weights(radius: int) -> np.ndarray:
    """Return Hofer's int32 blending weight, out of 256, for each pixel of a patch (equation 2.14)."""
    steps = np.arange(-radius, radius + 1)
    return np.rint(256 * np.exp(-np.hypot(steps[:, None], steps) / (2**0.5 * (radius + 0.5)))).astype(
        np.int32
    )


def _search_boxes(state: np.ndarray, radius: int, search: int) -> np.ndarray:
    """Return the table of the box in which each cell's patches search for sources, for `fill_greedily`.

    A box lies around its cell, inside the padded box of its hole, and is enlarged if it holds few
    sources.
    """
    side, (height, width) = 2 * radius + 1, state.shape
    rows, columns = np.mgrid[0:height:side, 0:width:side]
    own = np.stack([columns, rows, columns + side, rows + side], axis=2)
    limits, outward = own.copy(), np.array([-1, -1, 1, 1])
    active = np.zeros(rows.shape, bool)
    by_size = sorted(split_holes(state == MISSING), key=lambda piece: piece[0].width * piece[0].height)
    for box, _ in reversed(by_size):
        touched = np.s_[
            (box.top - 1) // side : box.bottom // side + 1, (box.left - 1) // side : box.right // side + 1
        ]
        limits[touched], active[touched] = box.padded(search), True
    counts = cv2.integral((state == SOURCE).view(np.uint8))
    near, limits = own[active] + outward * search, limits[active]
    while True:
        boxes = np.where(outward < 0, np.maximum(near, limits), np.minimum(near, limits))
        left, top, right, bottom = (boxes := boxes.clip(radius, [width - radius, height - radius] * 2)).T
        found = counts[bottom, right] - counts[top, right] - counts[bottom, left] + counts[top, left]
        scarce = found < min(search**2, counts[-1, -1])
        if not scarce.any():
            break
        near[scarce] += outward * side
        limits[scarce] += outward * side
    cells = np.zeros((*active.shape, 5), np.int32)
    cells[active, :HINT] = boxes
    return cells


def _decode_patches(found: np.ndarray, radius: int, shares: np.ndarray) -> PatchSequence:
    """Convert the (2, H, W) result of `fill_greedily` to a list of patches, sorted by round."""
    rounds, sources = found.reshape(2, -1)
    targets = np.flatnonzero(rounds)
    targets = targets[np.argsort(rounds[targets], kind="stable")]
    centres = [
        np.column_stack(np.divmod(at, found.shape[2])[::-1]) - radius for at in (targets, sources[targets])
    ]
    return PatchSequence(rounds[targets], centres[0], centres[1], shares)


class _RepairedCrop(NamedTuple):
    """One repaired crop, and its patches unless there was no source."""

    fill: Fill
    steps: PatchSequence | None


@dataclass(frozen=True)
class _PreviousRepair:
    """The previous frame with its repair, which guides the next one (Hofer 2012, section 4.5)."""

    clip: Clip
    frame: int
    crops: list[_RepairedCrop]

    def patches_in(self, rect: Rect) -> list[PatchSequence]:
        """Return this frame's patches in the coordinates of the crop `rect`."""
        return [
            steps.to_crop(fill.rect, rect)
            for fill, steps in self.crops
            if steps and not (fill.rect & rect).empty
        ]

    def warp_to_next(self, rect: Rect, canvas: np.ndarray, hole: np.ndarray) -> np.ndarray:
        """Return the repaired frame, warped by optical flow onto the crop `canvas` of the next frame.

        Inside this frame's hole, each patch takes the flow of the place it was copied from.
        """
        before, own_hole = self._crop(rect)
        with self.clip.clock.stage("flow", self.frame + 1):
            first, second = map(self.clip.layout.to_grey8, (before, canvas))
            flow = masked_flow(first, second, own_hole, hole)
        for steps in self.patches_in(rect):
            flow = steps.replay(flow, own_hole)
        np.copyto(flow, cv2.GaussianBlur(flow, (0, 0), _FLOW_BLUR), where=own_hole[..., None])
        backward = -flow
        for _ in range(2):
            backward = -warp(flow, backward)
        return warp(before, backward, cv2.INTER_CUBIC)

    def _crop(self, rect: Rect) -> tuple[np.ndarray, np.ndarray]:
        """Return the repaired canvas of `rect`, and the mask of its hole."""
        canvas, hole = self.clip.picture(self.frame).canvas(rect), self.clip.hole(self.frame)
        for fill, _ in self.crops:
            if not (both := fill.rect & rect).empty:
                canvas[both.within(rect).slices] = fill.canvas[both.within(fill.rect).slices]
        return canvas, np.zeros(canvas.shape[:2], bool) if hole is None else hole[rect.slices]


class Exemplar(Method):
    """Exemplar-based inpainting with volume patches (Hofer 2012)."""

    patch_size: PatchSize = 9
    patch_delta: int = Field(2, ge=0, le=8, description="Pixels added on each side of a patch for matching.")
    search: int = Field(50, ge=1, le=4096, description="How far from the hole sources are sought, in pixels.")
    candidates: int = Field(0, ge=0, le=10**8, description="Sources compared in full per patch; 0 for all.")
    lambda_: float = Field(0.5, alias="lambda", ge=0, le=1, description="Weight of the previous frame.")
    level: bool = Field(True, description="Match the fill's shading to its rim and to the previous frame.")

    @property
    def context(self) -> Context:
        """The frames read around the current one: a few before it, none after."""
        return Context(_LEAD_IN if self.lambda_ else 0, 0)

    @property
    def _greedy(self) -> GreedySearch:
        """The settings of the patch search, from this method's parameters."""
        return GreedySearch(self.patch_size, self.patch_delta, self.search, self.candidates, self.lambda_)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield each wanted frame's repair, made of its own patches and guided by the previous repair."""
        past = None
        for frame in range(max(clip.frames.start, clip.wanted.start - self.context.before), clip.wanted.stop):
            crops = []
            if (hole := clip.hole(frame)) is not None:
                areas = search_areas(hole, self.search, self._greedy.radius)
                crops = [self._repair_crop(clip, frame, rect, hole[rect.slices], past) for rect in areas]
            past = _PreviousRepair(clip, frame, crops)
            if frame in clip.wanted:
                yield Repair([crop.fill for crop in crops])

    def _repair_crop(
        self, clip: Clip, frame: int, rect: Rect, hole: np.ndarray, past: _PreviousRepair | None
    ) -> _RepairedCrop:
        """Fill the hole in one crop of a frame with patches, guided by the previous repair `past`."""
        layout, backend = clip.layout, clip.backend
        canvas = smooth_fill(clip.picture(frame).canvas(rect), ~hole)
        guide = None
        if self.lambda_ and past:
            guide = past.warp_to_next(rect, canvas, hole)
        elif self.lambda_:
            guide = fill_spatially(canvas, hole, layout, backend, patch_size=self.patch_size)
        steps = self._greedy.find_patches(
            layout.to_lab8(canvas),
            hole,
            backend,
            guide=None if guide is None else layout.to_lab8(guide),
            hints=past.patches_in(rect) if past else [],
        )
        painted = self._render(canvas, hole, steps, guide)
        return _RepairedCrop(Fill(rect, np.where(hole[..., None], painted, canvas)), steps)

    def _render(
        self, canvas: np.ndarray, hole: np.ndarray, steps: PatchSequence | None, guide: np.ndarray | None
    ) -> np.ndarray:
        """Paste the chosen patches into the hole, and match their shading to the rim and the guide."""
        rim = outer_rim(hole)
        if steps is None:
            return canvas if guide is None else match_rim(guide, canvas, rim)
        if not self.level:
            return steps.replay(canvas, hole)
        patches = match_rim(steps.replay(canvas, hole | rim), canvas, rim)
        if guide is None:
            return patches
        residual = (_target_shading(guide, canvas, rim) - patches) * hole[..., None]
        shading = cv2.GaussianBlur(residual, (0, 0), _SHADING_BLUR).reshape(canvas.shape)
        return np.asarray(patches + min(1, 2 * self.lambda_) * shading)


def _target_shading(guide: np.ndarray, smooth: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """Return the guide matched to the rim, and faded to the smooth fill where it fitted the rim badly.

    Without the fading, an object that has left the hole would leave a ghost for ever.
    """
    expected = match_rim(guide, smooth, rim)
    correction = expected - guide
    # A change of exposure moves the whole rim alike, and is no miss.
    miss = np.abs(correction - np.median(correction[rim], axis=0)).mean(axis=2, keepdims=True)
    fade = np.clip(_FADE_GAIN * (miss - _IGNORED_ERROR), 0, _MAX_FADE)
    return np.asarray(expected + fade * (smooth - expected))
