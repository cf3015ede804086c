"""Launchers of the tracing kernels."""

import cupy
import numpy as np

from vinbatch.kernels.cuda.launch import Module
from vinbatch.kernels.table import DeviceArray

_MODULE = Module("tracing")


def match_patches(
    first: DeviceArray, second: DeviceArray, corners: DeviceArray, guesses: DeviceArray, matches: DeviceArray
) -> None:
    arguments = first, second, *first.shape, corners, guesses, *guesses.shape[:2], matches
    _MODULE.launch_each("match_patches", len(corners), *arguments)


def follow(
    points: DeviceArray,
    steps: DeviceArray,
    flow: DeviceArray,
    foreign: DeviceArray,
    hidden: DeviceArray,
    step: int,
) -> int:
    moving = cupy.zeros(1, np.int32)
    fields = flow, foreign, *foreign.shape, hidden, *hidden.shape
    _MODULE.launch_each("follow", len(points), points, steps, len(points), *fields, step, moving)
    return int(moving.item())


def sample(
    planes: tuple[DeviceArray, DeviceArray, DeviceArray],
    chroma_shift: tuple[int, int],
    hole: DeviceArray,
    points: DeviceArray,
    taps: DeviceArray,
    values: DeviceArray,
) -> None:
    picture = *planes, planes[1].shape[1], *chroma_shift, hole, *hole.shape
    _MODULE.launch_each(f"sample_{planes[0].dtype}", len(points), *picture, points, len(points), taps, values)
