"""Launchers of the patch kernels."""

import cupy
import numpy as np

from vinbatch.kernels.cuda.launch import CudaModule
from vinbatch.kernels.reference.patches import Scene
from vinbatch.kernels.table import DeviceArray

_MODULE = CudaModule("patches")
_WARP = 32


def scene_arguments(scene: Scene) -> tuple[DeviceArray, ...]:
    """Return a scene as kernel arguments, in the order of the C struct `Scene`."""
    height, width = scene.state.shape
    return scene.planes, scene.state, scene.weights, len(scene.planes), width, height, scene.radius


def patch_bytes(scene: Scene) -> int:
    """Return the bytes of shared memory that one target patch needs."""
    return 4 * len(scene.planes) * (2 * scene.radius + 1) ** 2


def patch_distances(scene: Scene, targets: DeviceArray, candidates: DeviceArray) -> DeviceArray:
    """Return the (N, M) int64 distances from N target patches to their M candidate sources."""
    costs = cupy.empty(candidates.shape, np.int64)
    arguments = *scene_arguments(scene), targets, candidates, candidates.shape[1], costs
    _MODULE.launch("patch_distances", len(targets), 4 * _WARP, *arguments, shared_bytes=patch_bytes(scene))
    return costs


def improve_field(
    scene: Scene, field: DeviceArray, stride: int, jumps: DeviceArray
) -> tuple[DeviceArray, DeviceArray]:
    """Run one parallel step of PatchMatch on a grid of patches.

    Return the new sources and their distances.
    """
    improved, costs = cupy.empty_like(field), cupy.empty(field.shape, np.int64)
    arguments = *scene_arguments(scene), field, *field.shape, stride, jumps, *jumps.shape, improved, costs
    _MODULE.launch("improve_field", field.size, _WARP, *arguments, shared_bytes=patch_bytes(scene))
    return improved, costs


def vote_field(scene: Scene, field: DeviceArray, stride: int, costs: DeviceArray, trust: DeviceArray) -> None:
    """Set the scene's MISSING pixels to the weighted mean of the source patches matched over them."""
    planes, state, _, *sizes = scene_arguments(scene)
    count = len(planes) * state.size
    _MODULE.launch_each("vote_field", count, planes, state, *sizes, field, *field.shape, stride, costs, trust)
