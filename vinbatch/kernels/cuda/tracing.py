"""Launchers of the tracing kernels."""

import cupy
import numpy as np

from vinbatch.kernels.cuda.launch import CudaModule
from vinbatch.kernels.table import DeviceArray

_MODULE = CudaModule("tracing")


def match_patches(
    first: DeviceArray, second: DeviceArray, corners: DeviceArray, guesses: DeviceArray, matches: DeviceArray
) -> None:
    """Refine each patch's displacement from `first` to `second` by Lucas-Kanade, writing `matches`."""
    arguments = first, second, *first.shape, corners, guesses, *guesses.shape[:2], matches
    _MODULE.launch_each("match_patches", len(corners), *arguments)


def advance_points(
    points: DeviceArray,
    steps: DeviceArray,
    flow: DeviceArray,
    foreground_cells: DeviceArray,
    hidden: DeviceArray,
    step: int,
) -> int:
    """Move unfinished points one frame along the flow, mark those that become visible.

    Return the rest's count.
    """
    moving = cupy.zeros(1, np.int32)
    fields = flow, foreground_cells, *foreground_cells.shape, hidden, *hidden.shape
    _MODULE.launch_each("advance_points", len(points), points, steps, len(points), *fields, step, moving)
    return int(moving.item())


def sample_planes(
    planes: tuple[DeviceArray, DeviceArray, DeviceArray],
    chroma_shift: tuple[int, int],
    hole: DeviceArray,
    points: DeviceArray,
    taps: DeviceArray,
    values: DeviceArray,
) -> None:
    """Interpolate three planes at (N, 2) points into `values`, without reading pixels in the `hole`."""
    picture = *planes, planes[1].shape[1], *chroma_shift, hole, *hole.shape
    _MODULE.launch_each(f"sample_{planes[0].dtype}", len(points), *picture, points, len(points), taps, values)
