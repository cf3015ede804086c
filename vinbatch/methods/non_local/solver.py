"""Minimising the patch energy on a pyramid of colours and texture features, from coarse to fine."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
from scipy import ndimage

from vinbatch.imaging.regions import dilate
from vinbatch.kernels.reference.patchmatch import CHANNELS, VALUED, WORST, best_sources, patch_match, vote
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.methods.non_local.volume import mask_depth

_MIN_SOURCES = 64  # source patches that a level needs

_CONVERGED = 0.1  # mean change of a colour sample in a round, in 8-bit levels
_REFINING_SPAN = 8  # pixels that the random search reaches below the coarsest level


class PyramidSettings(NamedTuple):
    """Patch radius in pixels and in frames, texture weight, and number of levels (0 for automatic)."""

    radius: int
    frame_radius: int
    texture: float
    levels: int


@dataclass(frozen=True)
class VolumeLevel:
    """One pyramid level: the arrays of `kernels.reference.patchmatch`, padded by a patch radius."""

    volume: np.ndarray
    usable: np.ndarray
    holes: np.ndarray  # the voxels to fill
    with_rim: np.ndarray  # those, and their neighbours in the same frame
    touching: np.ndarray  # the centres of the patches that touch them
    radius: int
    frame_radius: int

    @property
    def border(self) -> np.ndarray:
        """The (3, 1) padding in frames, rows and columns."""
        return np.array([[self.frame_radius], [self.radius], [self.radius]])

    @property
    def inner_shape(self) -> tuple[int, ...]:
        """The volume's (T, H, W) shape without the padding."""
        return tuple(self.usable.shape - 2 * self.border[:, 0])

    def lattice(self, spacing: int) -> np.ndarray:
        """Return the flat indices of the patches to match: those touching the hole, `spacing` apart."""
        places = self.coordinates(self.touching)
        return self.touching[(self.snap_to_lattice(places, spacing) == places).all(axis=0)]

    def snap_to_lattice(self, places: np.ndarray, spacing: int) -> np.ndarray:
        """Round (3, N) coordinates down to multiples of `spacing`, except on axes where patches would not
        meet.
        """
        return places - places % np.where(spacing <= self.border + 1, spacing, 1)

    def coordinates(self, voxels: np.ndarray) -> np.ndarray:
        """Convert flat voxel indices to (3, N) frames, rows and columns, not counting the padding."""
        return np.unravel_index(voxels, self.usable.shape) - self.border

    def flat_indices(self, places: np.ndarray) -> np.ndarray:
        """Convert (3, N) frames, rows and columns to flat voxel indices, clipping them to the volume."""
        return np.ravel_multi_index(tuple(places + self.border), self.usable.shape, mode="clip")


def build_pyramid(
    colours: np.ndarray, known: np.ndarray, wanted: np.ndarray, settings: PyramidSettings
) -> list[VolumeLevel]:
    """Build the pyramid of a (T, H, W, 3) uint8 volume, finest level first; empty if nothing is known.

    `known` and `wanted` are (T, H, W) bool. Only space is subsampled, not time.
    """
    if not known.any():
        return []
    radii = _fitting_radii(known, settings)
    count = settings.levels or _level_count(wanted, 2 * settings.radius + 1)
    side = 2 ** max(count - 1, 1) + 1
    textures = np.stack(
        [_texture_features(*frame, side, settings.texture) for frame in zip(colours, known, strict=True)]
    )
    levels = [_make_level(colours, textures, known, wanted, *radii)]
    while len(levels) < count:
        colours = np.stack([cv2.GaussianBlur(frame, (3, 3), 1.5)[::2, ::2] for frame in colours])
        textures = textures[:, ::2, ::2]
        known, wanted = ~_dilate_volume(~known, 1, 0)[:, ::2, ::2], _dilate_volume(wanted, 1, 0)[:, ::2, ::2]
        level = _make_level(colours, textures, known, wanted, *radii)
        if np.count_nonzero(level.usable) < _MIN_SOURCES:
            break
        levels.append(level)
    return levels


def _level_count(wanted: np.ndarray, patch: int) -> int:
    """Return the number of pyramid levels at whose coarsest the hole is about two patches across."""
    return max(1, int(np.log2(2 * max(map(mask_depth, wanted)) / patch)))


def _fitting_radii(known: np.ndarray, settings: PyramidSettings) -> tuple[int, int]:
    """Return the patch radii in pixels and frames, reduced until enough patches fit in the known voxels."""
    radius, frame_radius = settings.radius, settings.frame_radius
    enough = min(_MIN_SOURCES, int(np.count_nonzero(known)))
    while np.count_nonzero(_source_centres(known, radius, frame_radius)) < enough:
        radius, frame_radius = (radius, frame_radius - 1) if frame_radius else (radius - 1, 0)
    return radius, frame_radius


def _texture_features(rgb: np.ndarray, known: np.ndarray, side: int, weight: float) -> np.ndarray:
    """Return (H, W, 2) uint8: the local mean of the absolute x and y derivatives, times sqrt(weight)."""
    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    valid = np.invert(dilate(~known, 1)).astype(np.float32)
    share = cv2.blur(valid, (side, side)) + np.float32(1e-6)
    features = []
    for across in (1, 0):
        slope = np.abs(cv2.Sobel(grey, cv2.CV_32F, across, 1 - across, ksize=1, scale=0.5))
        features.append(cv2.convertScaleAbs(cv2.blur(slope * valid, (side, side)) / share, alpha=weight**0.5))
    return cv2.merge(features)


def _make_level(
    colours: np.ndarray,
    textures: np.ndarray,
    known: np.ndarray,
    wanted: np.ndarray,
    radius: int,
    frame_radius: int,
) -> VolumeLevel:
    """Pack colours, texture features and masks of one size into a padded pyramid level."""
    border = (frame_radius,) * 2, (radius,) * 2, (radius,) * 2
    usable = np.pad(_source_centres(known, radius, frame_radius), border)
    volume = np.zeros((*usable.shape, CHANNELS), np.uint8)
    inner = volume[tuple(slice(pad, pad + size) for (pad, _), size in zip(border, known.shape, strict=True))]
    for voxels, rgb, texture, valued in zip(inner, colours, textures, known, strict=True):
        flag = valued * np.uint8(VALUED)
        features = cv2.merge([rgb, np.ascontiguousarray(texture), *[np.zeros_like(flag)] * 2, flag])
        voxels[:] = cv2.copyTo(features, flag)
    masks = wanted, _dilate_volume(wanted, min(radius, 1), 0), _dilate_volume(wanted, radius, frame_radius)
    holes, with_rim, touching = (np.flatnonzero(np.pad(mask, border)).astype(np.int32) for mask in masks)
    return VolumeLevel(volume, usable, holes, with_rim, touching, radius, frame_radius)


def _source_centres(known: np.ndarray, radius: int, frame_radius: int) -> np.ndarray:
    """Return the (T, H, W) bool mask of the centres of patches whose voxels are all known."""
    return ~_dilate_volume(np.pad(~known, 1, constant_values=True), radius, frame_radius)[1:-1, 1:-1, 1:-1]


def _dilate_volume(masks: np.ndarray, radius: int, frame_radius: int) -> np.ndarray:
    """Dilate (T, H, W) bool masks by `radius` pixels in space and `frame_radius` frames in time."""
    masks = np.stack([dilate(mask, radius) for mask in masks])
    for _ in range(frame_radius):
        masks[1:] |= masks[:-1].copy()
        masks[:-1] |= masks[1:].copy()
    return masks


class SolverEffort(NamedTuple):
    """Most rounds on the coarsest level, PatchMatch sweeps in a round, and step between patches."""

    iterations: int
    sweeps: int
    spacing: int


def solve(backend: Backend, pyramid: list[VolumeLevel], effort: SolverEffort) -> np.ndarray:
    """Fill the pyramid's holes; return (T, H, W) int32 flat source indices, -1 away from the holes."""
    _seed_from_other_frames(pyramid[-1])
    field = _NeighbourField(backend, pyramid[-1], effort)
    field.onion_peel()
    field.iterate(effort.iterations)
    for below, level in enumerate(pyramid[-2::-1], 1):
        field = _NeighbourField(backend, level, effort, coarser=field)
        # A level costs four times the one above and starts from its answer, so it gets fewer rounds.
        field.iterate(max(effort.iterations >> below, 1))
    return field.best_sources()


def _seed_from_other_frames(level: VolumeLevel) -> None:
    """Initialise each hole voxel, in place, from the nearest frame in which the same pixel is known."""
    voxels = level.volume.reshape(-1, level.volume.shape[-1])
    shown = _nearest_in_time(level.volume[..., -1] > 0, level.holes)
    voxels[level.holes[shown >= 0]] = voxels[shown[shown >= 0]]


def _nearest_in_time(mask: np.ndarray, voxels: np.ndarray) -> np.ndarray:
    """Return for each voxel the flat index of one in `mask` at the same pixel of a near frame, or -1.

    The switch from the earlier to the later frame moves across the hole, because all at once it would
    show.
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


class _NeighbourField:
    """One level's volume and nearest-neighbour field, on the backend."""

    def __init__(
        self,
        backend: Backend,
        level: VolumeLevel,
        effort: SolverEffort,
        coarser: "_NeighbourField | None" = None,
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

    def onion_peel(self) -> None:
        """Initialise the hole layer by layer from outside, matching partly known patches."""
        depth = ndimage.distance_transform_cdt(self._level.volume[..., -1] == 0).ravel()
        layers = np.arange(1, depth[self._level.holes].max() + 1)
        holes = self._group_by_depth(self._level.holes, depth, layers, layers)
        patches = self._group_by_depth(self._lattice, depth, layers - 1, layers + self._spacing - 2)
        for layer, around in zip(holes, patches, strict=True):
            self._search(around)
            self._vote(layer)

    def iterate(self, rounds: int) -> None:
        """Alternate patch matching and voting for up to `rounds` rounds, stopping when colours converge."""
        self._search(self._targets)
        for _ in range(rounds - 1):
            change = self._backend.download(self._vote(self._holes))[0]
            if change < _CONVERGED * 3 * len(self._level.holes):
                break
            self._search(self._targets)

    def best_sources(self) -> np.ndarray:
        """Return (T, H, W) int32: source voxel that the best patch gives each hole and rim voxel, else -1."""
        level = self._level
        voxels = self._backend.upload(level.with_rim)
        found = self._backend[best_sources](voxels, self._match, self._cost, *self._radii)
        places = level.coordinates(self._backend.download(found))
        sources = np.full(level.inner_shape, -1, np.int32)
        sources[tuple(level.coordinates(level.with_rim))] = np.ravel_multi_index(tuple(places), sources.shape)
        return sources

    def _search(self, targets: DeviceArray) -> None:
        """Improve the matches of the `targets` patches by PatchMatch."""
        arrays = self._volume, self._usable, targets, self._match, self._cost
        self._backend[patch_match](*arrays, *self._radii, self._spacing, self._span, self._sweeps, self._seed)
        self._seed += self._sweeps

    def _vote(self, holes: DeviceArray) -> DeviceArray:
        """Set the `holes` voxels to the weighted mean of their patches' sources; return the total change."""
        return self._backend[vote](self._volume, holes, self._match, self._cost, *self._radii)

    def _group_by_depth(
        self, voxels: np.ndarray, depth: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> list[DeviceArray]:
        """Upload `voxels` once, and return for each range from `least` to `most` those whose depth is in
        it.
        """
        voxels = voxels[np.argsort(depth[voxels], kind="stable")]
        starts, stops = np.searchsorted(depth[voxels], [least, most + 1]).tolist()
        uploaded = self._backend.upload(voxels)
        return [uploaded[start:stop] for start, stop in zip(starts, stops, strict=True)]

    def _inherit(self, coarser: "_NeighbourField", match: np.ndarray, cost: np.ndarray) -> None:
        """Initialise `match` and `cost` in place from the upscaled offsets of the coarser level."""
        scale = np.array([[1], [2], [2]])
        places = self._level.coordinates(self._lattice)
        parents = coarser._level.snap_to_lattice(places // scale, coarser._spacing)
        theirs, costs = (
            self._backend.download(array).take(coarser._level.flat_indices(parents))
            for array in (coarser._match, coarser._cost)
        )
        shifts = (coarser._level.coordinates(np.maximum(theirs, 0)) - parents) * scale
        sources = self._level.flat_indices(places + shifts)
        kept = (costs >= 0) & self._level.usable.take(sources)
        match.flat[self._lattice[kept]] = sources[kept]
        cost.flat[self._lattice] = np.where(kept, costs, min(4 * int(costs.max(initial=1)), WORST))
