"""Minimising the patch energy, from the coarsest level to the finest."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from vinbatch.kernels.reference.patchmatch import WORST, best_sources, patch_match, vote
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.methods.non_local.pyramid import Level

_SETTLED = 0.1  # mean change of a colour sample in a round, in 8-bit steps
_REFINING_SPAN = 8  # of the random search below the coarsest level


class Effort(NamedTuple):
    iterations: int
    sweeps: int
    spacing: int


def solve(backend: Backend, pyramid: list[Level], effort: Effort) -> np.ndarray:
    """Return (T, H, W) int32: the flat index of the voxel that each in or beside a hole copies, else -1."""
    _reveal(pyramid[-1])
    field = _Field(backend, pyramid[-1], effort)
    field.peel()
    field.settle(effort.iterations)
    for below, level in enumerate(pyramid[-2::-1], 1):
        field = _Field(backend, level, effort, coarser=field)
        # A level costs four times the one above and starts from its answer, so it gets fewer rounds.
        field.settle(max(effort.iterations >> below, 1))
    return field.best_sources()


def _reveal(level: Level) -> None:
    """Start each hole voxel from the nearest frame that shows its spot, so that only the rest is peeled."""
    voxels = level.volume.reshape(-1, level.volume.shape[-1])
    shown = _nearest_in_time(level.volume[..., -1] > 0, level.holes)
    voxels[level.holes[shown >= 0]] = voxels[shown[shown >= 0]]


def _nearest_in_time(mask: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Return for each voxel a near one in `mask` with the same row and column, or -1.

    The change from the earlier to the later one travels across the hole: all at once it would show.
    """
    area = mask[0].size
    frames, spots = np.divmod(voxels, area)
    spots, which = np.unique(spots, return_inverse=True)
    columns, numbers = mask.reshape(-1, area)[:, spots], np.arange(len(mask), dtype=np.int16)[:, None]
    before = np.maximum.accumulate(np.where(columns, numbers, -1))[frames, which]
    after = np.minimum.accumulate(np.where(columns, numbers, len(mask))[::-1])[::-1][frames, which]
    across = spots[which] % mask.shape[2]
    turning = np.interp(across, (across.min(), across.max() + 1), (0.1, 0.9))
    later = (before < 0) | ((after < len(mask)) & (frames - before > turning * (after - before)))
    nearest = np.where(later, after, before)
    return np.where(nearest < len(mask), voxels + (nearest - frames) * area, -1)


class _Field:
    """One level's volume and nearest-neighbour field, on the backend."""

    def __init__(
        self, backend: Backend, level: Level, effort: Effort, coarser: "_Field | None" = None
    ) -> None:
        self._backend, self._level, self._sweeps = backend, level, effort.sweeps
        self._radii = level.radius, level.frame_radius
        self._spacing = min(effort.spacing, level.radius + 1)
        self._lattice = level.lattice(self._spacing)
        self._span = _REFINING_SPAN if coarser else max(level.usable.shape)
        self._seed = 0
        match, cost = np.full((2, *level.usable.shape), -1, np.int32)
        started = self._lattice if coarser else level.touching
        same_spot = _nearest_in_time(level.usable, started)
        anywhere = np.random.default_rng(0).choice(np.flatnonzero(level.usable), len(started))
        match.flat[started] = np.where(same_spot >= 0, same_spot, anywhere)
        if coarser:
            self._inherit(coarser, match, cost)
        arrays = level.volume, level.usable, level.holes, self._lattice, match, cost
        self._volume, self._usable, self._holes, self._targets, self._match, self._cost = map(
            backend.upload, arrays
        )
        if coarser:
            self._vote(self._holes)

    def peel(self) -> None:
        """Fill the hole layer by layer, each from the partly known patches centred just outside it."""
        depth = ndimage.distance_transform_cdt(self._level.volume[..., -1] == 0).ravel()
        layers = np.arange(1, depth[self._level.holes].max() + 1)
        holes = self._between(self._level.holes, depth, layers, layers)
        patches = self._between(self._lattice, depth, layers - 1, layers + self._spacing - 2)
        for layer, around in zip(holes, patches, strict=True):
            self._search(around)
            self._vote(layer)

    def settle(self, rounds: int) -> None:
        """Alternate matching and voting, and end with a match."""
        self._search(self._targets)
        for _ in range(rounds - 1):
            change = self._backend.download(self._vote(self._holes))[0]
            if change < _SETTLED * 3 * len(self._level.holes):
                break
            self._search(self._targets)

    def best_sources(self) -> np.ndarray:
        level = self._level
        voxels = self._backend.upload(level.with_rim)
        found = self._backend[best_sources](voxels, self._match, self._cost, *self._radii)
        places = level.places(self._backend.download(found))
        sources = np.full(level.inner_shape, -1, np.int32)
        sources[tuple(level.places(level.with_rim))] = np.ravel_multi_index(tuple(places), sources.shape)
        return sources

    def _search(self, targets: DeviceArray) -> None:
        arrays = self._volume, self._usable, targets, self._match, self._cost
        self._backend[patch_match](*arrays, *self._radii, self._spacing, self._span, self._sweeps, self._seed)
        self._seed += self._sweeps

    def _vote(self, holes: DeviceArray) -> DeviceArray:
        return self._backend[vote](self._volume, holes, self._match, self._cost, *self._radii)

    def _between(
        self, voxels: np.ndarray, depth: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> list[DeviceArray]:
        """Return the voxels in each range of depths, as slices of one upload."""
        voxels = voxels[np.argsort(depth[voxels], kind="stable")]
        starts, stops = np.searchsorted(depth[voxels], [least, most + 1]).tolist()
        uploaded = self._backend.upload(voxels)
        return [uploaded[start:stop] for start, stop in zip(starts, stops, strict=True)]

    def _inherit(self, coarser: "_Field", match: np.ndarray, cost: np.ndarray) -> None:
        """Take over the coarser level's shifts, not its colours, which would arrive blurred."""
        scale = np.array([[1], [2], [2]])
        places = self._level.places(self._lattice)
        parents = coarser._level.on_lattice(places // scale, coarser._spacing)
        theirs, costs = (
            self._backend.download(array).take(coarser._level.voxels(parents))
            for array in (coarser._match, coarser._cost)
        )
        shifts = (coarser._level.places(np.maximum(theirs, 0)) - parents) * scale
        sources = self._level.voxels(places + shifts)
        kept = (costs >= 0) & self._level.usable.take(sources)
        match.flat[self._lattice[kept]] = sources[kept]
        cost.flat[self._lattice] = np.where(kept, costs, min(4 * int(costs.max(initial=1)), WORST))
