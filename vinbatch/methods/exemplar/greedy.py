"""Hofer's filling of one picture: planning the search, and replaying its steps on any values."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import cv2
import numpy as np

from vinbatch.imaging.regions import split_holes
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.greedy import HINT, fill_greedily
from vinbatch.kernels.reference.patches import MISSING, SOURCE, TOTAL_WEIGHT
from vinbatch.kernels.table import Backend
from vinbatch.methods.exemplar.scene import (
    SMALLEST_RADIUS,
    fitting_radius,
    padded,
    pixel_states,
    upload_scene,
)


@dataclass(frozen=True)
class Steps:
    """Patches in the order they were pasted. Those of one round do not overlap."""

    rounds: np.ndarray
    targets: np.ndarray  # (N, 2) centres x, y
    sources: np.ndarray
    shares: np.ndarray  # a patch's weight where it overlaps earlier ones

    def moved(self, origin: Rect, rect: Rect) -> Self:
        """Return the steps made in a crop at `origin` that fit in a crop at `rect`, in its coordinates."""
        shift, radius = np.subtract(origin[:2], rect[:2]), len(self.shares) // 2
        targets, sources, size = self.targets + shift, self.sources + shift, (rect.width, rect.height)
        fits = ((targets >= 0) & (targets < size) & (sources >= radius) & (sources + radius < size)).all(
            axis=1
        )
        return replace(self, rounds=self.rounds[fits], targets=targets[fits], sources=sources[fits])

    def replay(self, values: np.ndarray, hole: np.ndarray) -> np.ndarray:
        """Return (H, W, C) `values` with the same patches pasted and blended into the hole."""
        radius, width = len(self.shares) // 2, hole.shape[1]
        windows = np.lib.stride_tricks.sliding_window_view(padded(hole, radius), self.shares.shape)
        step, down, across = np.nonzero(windows[self.targets[:, 1], self.targets[:, 0]])
        offsets = (down - radius) * width + across - radius
        targets, sources = (
            (centres @ (1, width))[step] + offsets for centres in (self.targets, self.sources)
        )
        shares = _final_shares(self.rounds[step], targets, self.shares[down, across])
        pasted = np.flatnonzero(np.bincount(targets))
        result = values.reshape(hole.size, -1).copy()
        for channel in result.T:
            channel[pasted] = np.bincount(targets, channel[sources] * shares)[pasted]
        return result.reshape(values.shape)


@dataclass(frozen=True)
class Greedy:
    """The settings of the search."""

    patch_size: int
    patch_delta: int
    search: int
    shortlist: int
    guide_weight: float

    @property
    def radius(self) -> int:
        """The radius of a patch as it is matched."""
        return max(SMALLEST_RADIUS, self.patch_size // 2 + self.patch_delta)

    def steps(
        self,
        lab: np.ndarray,
        hole: np.ndarray,
        backend: Backend,
        *,
        guide: np.ndarray | None,
        hints: list[Steps],
    ) -> Steps | None:
        """Choose the patches that fill the hole, or return None if there is no source.

        `guide` is a complete Lab picture that the patches should also match. The offsets of
        `hints` are tried first.
        """
        radius = fitting_radius(~hole, self.radius)
        if radius is None:
            return None
        inner = min(self.patch_size // 2, radius)
        state, taper = pixel_states(hole, ~hole, radius), _taper(radius)
        share = 0 if guide is None else round(self.guide_weight * TOTAL_WEIGHT)
        layers = [lab, guide] if guide is not None and share else [lab]
        scene = upload_scene(
            backend, layers, state, [(TOTAL_WEIGHT - share, 0), (share, share)][: len(layers)]
        )
        cells = _cells(state, radius, self.search)
        for earlier in hints:
            columns, rows = ((earlier.targets + radius) // len(taper)).T
            cells[rows, columns, HINT] = (earlier.sources - earlier.targets) @ (1, state.shape[1])
        middle = slice(radius - inner, radius + inner + 1)
        shares = taper[middle, middle].astype(np.float32) / 256
        found = backend[fill_greedily](
            scene, backend.upload(cells), backend.upload(taper), inner, self.shortlist
        )
        return _listed(backend.download(found), radius, shares)


def _final_shares(rounds: np.ndarray, pixels: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return how much of each pasted sample is left at the end. A pixel's first sample is opaque."""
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


def _taper(radius: int) -> np.ndarray:
    """Return Hofer's blending weights (equation 2.14), out of 256."""
    steps = np.arange(-radius, radius + 1)
    return np.rint(256 * np.exp(-np.hypot(steps[:, None], steps) / (2**0.5 * (radius + 0.5)))).astype(
        np.int32
    )


def _cells(state: np.ndarray, radius: int, search: int) -> np.ndarray:
    """Return the kernel's table of cells: each searches near itself, inside its own hole's box.

    Where that leaves few sources, as it does deep in a large hole, both limits are widened.
    """
    side, (height, width) = 2 * radius + 1, state.shape
    rows, columns = np.mgrid[0:height:side, 0:width:side]
    own = np.stack([columns, rows, columns + side, rows + side], axis=2)
    limits, outward = own.copy(), np.array([-1, -1, 1, 1])
    busy = np.zeros(rows.shape, bool)
    by_size = sorted(split_holes(state == MISSING), key=lambda piece: piece[0].width * piece[0].height)
    for box, _ in reversed(by_size):
        touched = np.s_[
            (box.top - 1) // side : box.bottom // side + 1, (box.left - 1) // side : box.right // side + 1
        ]
        limits[touched], busy[touched] = box.padded(search), True
    counts = cv2.integral((state == SOURCE).view(np.uint8))
    near, limits = own[busy] + outward * search, limits[busy]
    while True:
        boxes = np.where(outward < 0, np.maximum(near, limits), np.minimum(near, limits))
        left, top, right, bottom = (boxes := boxes.clip(radius, [width - radius, height - radius] * 2)).T
        found = counts[bottom, right] - counts[top, right] - counts[bottom, left] + counts[top, left]
        scarce = found < min(search**2, counts[-1, -1])
        if not scarce.any():
            break
        near[scarce] += outward * side
        limits[scarce] += outward * side
    cells = np.zeros((*busy.shape, 5), np.int32)
    cells[busy, :HINT] = boxes
    return cells


def _listed(found: np.ndarray, radius: int, shares: np.ndarray) -> Steps:
    rounds, sources = found.reshape(2, -1)
    targets = np.flatnonzero(rounds)
    targets = targets[np.argsort(rounds[targets], kind="stable")]
    centres = [
        np.column_stack(np.divmod(at, found.shape[2])[::-1]) - radius for at in (targets, sources[targets])
    ]
    return Steps(rounds[targets], centres[0], centres[1], shares)
