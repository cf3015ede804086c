"""Comparing the patches of one picture, improving a field of matches, and voting with it.

Positions are indices into the flattened picture. All arithmetic is in integers.
"""

from typing import NamedTuple

import numpy as np

from vinbatch.kernels.table import DeviceArray, kernel

# Pixel states: ignored, to be filled, filled, known, and known as the centre of a source patch.
VOID, MISSING, FILLED, KNOWN, SOURCE = range(5)
STATES = 5

# With these limits a distance stays under 2**36, and shares 63 bits with a position.
TOTAL_WEIGHT = 32
LARGEST_RADIUS = 27
POSITION_BITS = 27
UNMATCHED = 2**36 - 1

# A vote's weight falls as (1 + mean distance / VOTE_SOFTNESS)**-1.
VOTE_SOFTNESS = 2048


# Keep this name: Numba's disk cache pickles it, and an upgraded install cannot load the cache without it.
class Scene(NamedTuple):
    """An image prepared for patch matching. At least `radius` pixels along each edge are VOID."""

    planes: DeviceArray  # (layers, 3, H, W) uint8; layer 0 is the picture in Lab
    state: DeviceArray  # (H, W) uint8
    weights: DeviceArray  # (layers, STATES) int32; no state's add up to more than TOTAL_WEIGHT
    radius: int


def square_offsets(scene: Scene, radius: int) -> np.ndarray:
    """Return the flat index offsets of a square's pixels from its centre, row by row."""
    steps = np.arange(-radius, radius + 1)
    offsets: np.ndarray = np.add.outer(steps * scene.state.shape[1], steps).ravel()
    return offsets


def source_distances(scene: Scene, target: int, sources: np.ndarray) -> np.ndarray:
    """Return each source patch's distance to the target patch (Hofer 2012, equations 4.6 to 4.8).

    It is the sum over layers and pixels of the squared sum of the three absolute differences,
    weighted by the state of the target's pixel.
    """
    offsets = square_offsets(scene, scene.radius)
    planes = scene.planes.reshape(-1, 3, scene.state.size)
    wanted = planes[:, :, None, target + offsets].astype(np.int32)
    gaps = np.abs(planes[:, :, sources[:, None] + offsets] - wanted).sum(axis=1, dtype=np.int64)
    weights = scene.weights[:, scene.state.ravel()[target + offsets]]
    costs: np.ndarray = (gaps**2 * weights[:, None]).sum(axis=(0, 2))
    return costs


@kernel
def patch_distances(scene: Scene, targets: DeviceArray, candidates: DeviceArray) -> DeviceArray:
    """Return the (N, M) int64 distances from N int32 targets to their (N, M) int32 candidates.

    A candidate that is not a source, or not in the picture, gets UNMATCHED.
    """
    costs = np.full(candidates.shape, UNMATCHED, np.int64)
    for row, target, positions in zip(costs, targets, candidates, strict=True):
        usable = _is_source(scene, positions)
        row[usable] = source_distances(scene, target, positions[usable])
    return costs


@kernel
def improve_field(
    scene: Scene, field: DeviceArray, stride: int, jumps: DeviceArray
) -> tuple[DeviceArray, DeviceArray]:
    """Return a better field and its int64 distances: a parallel step of PatchMatch (Barnes et al. 2009).

    `field[i, j]` is the int32 source of the patch at row `radius + i * stride` and column
    `radius + j * stride`, or -1 if it needs none. Each patch tries its own source, those that its
    eight neighbours imply, and its own moved by each of `jumps[(i * columns + j) % len(jumps)]`.
    The first of equals wins.
    """
    improved, costs = field.copy(), np.zeros(field.shape, np.int64)
    (rows, columns), width = field.shape, scene.state.shape[1]
    for i, j in np.argwhere(field >= 0):
        implied = [
            field[y, x] + stride * ((i - y) * width + j - x)
            for y in range(max(i - 1, 0), min(i + 2, rows))
            for x in range(max(j - 1, 0), min(j + 2, columns))
            if field[y, x] >= 0
        ]
        tried = np.array([field[i, j], *implied, *(field[i, j] + jumps[(i * columns + j) % len(jumps)])])
        tried = tried[_is_source(scene, tried)]
        found = source_distances(scene, _patch_centre(scene, stride, i, j), tried)
        improved[i, j], costs[i, j] = tried[found.argmin()], found.min()
    return improved, costs


@kernel
def vote_field(scene: Scene, field: DeviceArray, stride: int, costs: DeviceArray, trust: DeviceArray) -> None:
    """Set every layer of the MISSING pixels to a weighted mean of the patches matched over them.

    A patch's weight is its int32 `trust`, from 1 to 2**16, lowered by its distance (Wexler et al. 2007).
    """
    planes, offsets = scene.planes.reshape(-1, scene.state.size), square_offsets(scene, scene.radius)
    sums, totals = np.zeros(planes.shape, np.int64), np.zeros(scene.state.size, np.int64)
    for i, j in np.argwhere(field >= 0):
        weight = 1 + int(trust[i, j]) * VOTE_SOFTNESS // (VOTE_SOFTNESS + costs[i, j] // len(offsets))
        covered = _patch_centre(scene, stride, i, j) + offsets
        sums[:, covered] += planes[:, field[i, j] + offsets].astype(np.int64) * weight
        totals[covered] += weight
    voted = (scene.state.ravel() == MISSING) & (totals > 0)
    planes[:, voted] = (sums[:, voted] + totals[voted] // 2) // totals[voted]


def _patch_centre(scene: Scene, stride: int, i: int, j: int) -> int:
    """Return the flat index of the centre of the patch in row `i` and column `j` of the field."""
    return int((scene.radius + i * stride) * scene.state.shape[1] + scene.radius + j * stride)


def _is_source(scene: Scene, positions: np.ndarray) -> np.ndarray:
    """Return whether each flat index is inside the image and is the centre of a source patch."""
    # The first and last pixels are VOID, so clipping rejects what lies outside.
    found: np.ndarray = scene.state.take(positions, mode="clip") == SOURCE
    return found
