"""Launchers of PatchMatch and patch voting."""

import cupy
import numpy as np

from vinbatch.kernels.cuda.launch import CudaModule, blocks_for
from vinbatch.kernels.table import DeviceArray

_MODULE = CudaModule("patchmatch")
_THREADS = 128
_WARPS = _THREADS // 32
_VOXEL_BYTES = 8
_OFFSET_BYTES = 4


def patch_match(
    volume: DeviceArray,
    usable: DeviceArray,
    targets: DeviceArray,
    match: DeviceArray,
    cost: DeviceArray,
    radius: int,
    frame_radius: int,
    spacing: int,
    span: int,
    sweeps: int,
    seed: int,
) -> None:
    """Improve `match` and `cost` at the target patches in place, by sweeps of space-time PatchMatch."""
    arrays = volume.view(np.uint32), usable, targets, targets.size, match, cost
    search = *usable.shape, radius, frame_radius, spacing, span
    shared = _patch_voxels(radius, frame_radius) * (_WARPS * _VOXEL_BYTES + _OFFSET_BYTES)
    grid = blocks_for(targets.size, _WARPS)
    for turn in range(2 * sweeps):
        which = turn % 2, np.uint32(seed + turn // 2)
        _MODULE.launch("improve_matches", grid, _THREADS, *arrays, *search, *which, shared_bytes=shared)


def vote(
    volume: DeviceArray,
    holes: DeviceArray,
    match: DeviceArray,
    cost: DeviceArray,
    radius: int,
    frame_radius: int,
) -> DeviceArray:
    """Set each hole voxel to the weighted mean of its patches' sources; return the total colour change."""
    change = cupy.zeros(1, np.uint64)
    arguments = holes, holes.size, match, cost, *match.shape[1:], radius, frame_radius, change
    shared = _patch_voxels(radius, frame_radius) * _OFFSET_BYTES
    grid = blocks_for(holes.size, _THREADS)
    _MODULE.launch("vote", grid, _THREADS, volume.view(np.uint32), *arguments, shared_bytes=shared)
    return change.view(np.int64)


def best_sources(
    holes: DeviceArray, match: DeviceArray, cost: DeviceArray, radius: int, frame_radius: int
) -> DeviceArray:
    """Return for each hole voxel the source voxel that the lowest-cost patch over it proposes."""
    sources = cupy.empty_like(holes)
    arguments = holes, holes.size, match, cost, *match.shape[1:], radius, frame_radius, sources
    shared = _patch_voxels(radius, frame_radius) * _OFFSET_BYTES
    _MODULE.launch(
        "best_sources", blocks_for(holes.size, _THREADS), _THREADS, *arguments, shared_bytes=shared
    )
    return sources


def _patch_voxels(radius: int, frame_radius: int) -> int:
    """Return the number of voxels in a space-time patch."""
    return (2 * radius + 1) ** 2 * (2 * frame_radius + 1)
