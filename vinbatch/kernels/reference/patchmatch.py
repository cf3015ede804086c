"""PatchMatch (Barnes et al. 2009) and patch voting (Wexler et al. 2007) in space and time.

A *volume* is (T, H, W, 8) uint8: seven features per voxel, then a flag that is `VALUED` where the
voxel has a value and 0 where it has none. A picture is a volume of one frame with `frame_radius` 0.
Voxels and the patches around them are named by flat index, in int32. Beside the volume, each (T, H, W):

- `usable`, bool: the centres of source patches, all of whose voxels are valued and never voted on;
- `match`, int32: each target patch's usable source, and -1 at other voxels;
- `cost`, int32: that match's squared distance per valued voxel in sixteenths, or -1 if not measured.

Listed voxels must lie at least a patch radius inside the volume: pad it with unvalued ones.
"""

from collections.abc import Iterator

import numpy as np

from vinbatch.kernels.table import kernel

CHANNELS = 8  # bytes in a voxel
VALUED = 255  # the last byte of a voxel that has a value
WORST = 16 * 7 * 255**2  # the cost of a patch with no valued voxel

# Axis and distance of the neighbours whose matches are tried. Every distance is odd, so they are of
# the other colour on a chessboard, and all patches of one colour can be improved at once.
NEIGHBOURS = ((2, -1), (2, 1), (1, -1), (1, 1), (0, -1), (0, 1), (2, -5), (2, 5), (1, -5), (1, 5))


@kernel
def patch_match(
    volume: np.ndarray,
    usable: np.ndarray,
    targets: np.ndarray,
    match: np.ndarray,
    cost: np.ndarray,
    radius: int,
    frame_radius: int,
    spacing: int,
    span: int,
    sweeps: int,
    seed: int,
) -> None:
    """Improve `match` and set `cost` at `targets`, which are distinct and have a match to start from.

    Neighbouring targets are `spacing` apart on each axis: 1, or more to match a lattice of patches only.
    In each of one or more sweeps a patch tries its neighbours' shifts, its own place in a random
    frame, and random places within `span`, `span / 2`, ... 1 of its best match. Ties keep the older.
    """
    voxels, matches = volume.reshape(-1, CHANNELS), match.reshape(-1)
    offsets = patch_offsets(usable.shape, radius, frame_radius)
    colours = (np.array(np.unravel_index(targets, usable.shape)) // spacing).sum(axis=0) % 2
    for turn in range(2 * sweeps):
        own = targets[colours == turn % 2]
        patches = voxels[own[:, None] + offsets].astype(np.int64)
        best = matches[own]
        least = _distances(patches, voxels[best[:, None] + offsets])
        for tried in _candidates(own, best, match, spacing, span, seed + turn // 2):
            allowed = (tried >= 0) & (tried < usable.size) & usable.take(tried, mode="clip")
            distance = _distances(patches, voxels[np.where(allowed, tried, best)[:, None] + offsets])
            best[distance < least] = tried[distance < least]
            least = np.minimum(least, distance)
        valued = (patches[..., -1] == VALUED).sum(axis=1)
        matches[own] = best
        cost.reshape(-1)[own] = np.where(valued, 16 * least // np.maximum(valued, 1), WORST)


@kernel
def vote(
    volume: np.ndarray, holes: np.ndarray, match: np.ndarray, cost: np.ndarray, radius: int, frame_radius: int
) -> np.ndarray:
    """Give each of `holes` the weighted mean of what the measured patches over it propose.

    A patch weighs exp(-cost / 2 m), m being the mean cost of those patches, with the curve made of
    straight pieces so that it is exact in integers. With no measured patch, the voxel's own match
    decides. Return (1,) int64: the sum of the absolute changes in the first three features.
    """
    voxels = volume.reshape(-1, CHANNELS)
    costs, sources = _proposals(holes, match, cost, radius, frame_radius)
    measured = costs >= 0
    mean = (costs * measured).sum(axis=1) // np.maximum(measured.sum(axis=1), 1)
    exponent = (costs * measured) * ((185 << 24) // (mean + 1))[:, None] >> 24  # base 2, in 256ths
    weights = measured * (512 - (exponent & 255) >> np.minimum(exponent >> 8, 8))
    weights[~measured.any(axis=1), weights.shape[1] // 2] = 1
    total = weights.sum(axis=1, keepdims=True)
    values = (
        (weights[..., None] * voxels.take(sources, axis=0, mode="clip")).sum(axis=1) + total // 2
    ) // total
    change = np.abs(values - voxels[holes])[:, :3].sum(keepdims=True)
    voxels[holes] = values
    return change.reshape(1)


@kernel
def best_sources(
    holes: np.ndarray, match: np.ndarray, cost: np.ndarray, radius: int, frame_radius: int
) -> np.ndarray:
    """Return the voxel that the cheapest patch over each of `holes` proposes; the first, if tied.

    At least one patch over each must have been measured.
    """
    costs, sources = _proposals(holes, match, cost, radius, frame_radius)
    cheapest = np.where(costs >= 0, costs, WORST + 1).argmin(axis=1)
    return sources[np.arange(len(holes)), cheapest].astype(np.int32)


def patch_offsets(shape: tuple[int, ...], radius: int, frame_radius: int) -> np.ndarray:
    """Return the flat offsets of a patch's voxels from its centre, in raster order."""
    t, y, x = np.ogrid[-frame_radius : frame_radius + 1, -radius : radius + 1, -radius : radius + 1]
    return ((t * shape[1] + y) * shape[2] + x).ravel()


def _distances(patches: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Return the squared distance between each patch and its source, over the patch's valued voxels."""
    return (np.square(patches - sources) * (patches[..., -1:] == VALUED)).sum(axis=(1, 2))


def _candidates(
    own: np.ndarray, best: np.ndarray, match: np.ndarray, spacing: int, span: int, seed: int
) -> Iterator[np.ndarray]:
    """Yield PatchMatch's proposals, one source for each patch or -1: from neighbours, then at random.

    The caller updates `best` between proposals.
    """
    shape = match.shape
    place, strides = np.unravel_index(own, shape), (shape[1] * shape[2], shape[2], 1)
    for axis, count in NEIGHBOURS:
        distance = count * spacing
        step = distance * strides[axis]
        theirs = match.take(own + step, mode="clip")
        inside = (place[axis] + distance >= 0) & (place[axis] + distance < shape[axis])
        yield np.where(inside & (theirs >= 0), theirs - step, -1)
    draws = _random_bits(own, seed)
    yield own + (_random_below(next(draws), shape[0]) - place[0]) * strides[0]
    while span:
        moved = []
        for centre, size in zip(np.unravel_index(best, shape), shape, strict=True):
            low, high = np.maximum(centre - span, 0), np.minimum(centre + span + 1, size)
            moved.append(low + _random_below(next(draws), high - low))
        yield np.ravel_multi_index(moved, shape)
        span //= 2


def _random_bits(own: np.ndarray, seed: int) -> Iterator[np.ndarray]:
    """Yield arrays of 32 random bits for each patch, from a generator seeded by its index and `seed`."""
    state = own.astype(np.uint32) * np.uint32(0x9E3779B1) + np.uint32(seed * 0x85EBCA6B & 0xFFFFFFFF)
    while True:
        state = (state ^ state >> 15) * np.uint32(0x2C1B3C6D) + np.uint32(1)
        yield state


def _random_below(bits: np.ndarray, count: np.ndarray | int) -> np.ndarray:
    """Map 32 random bits to an integer from 0 to `count - 1`."""
    return bits.astype(np.int64) * count >> 32


def _proposals(
    holes: np.ndarray, match: np.ndarray, cost: np.ndarray, radius: int, frame_radius: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each patch that covers each hole voxel, its cost and the source voxel that it proposes."""
    offsets = patch_offsets(match.shape, radius, frame_radius)
    centres = holes[:, None] + offsets
    return cost.take(centres).astype(np.int64), match.take(centres) - offsets
