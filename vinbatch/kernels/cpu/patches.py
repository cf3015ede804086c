"""Numba versions of the patch kernels."""

import numpy as np
from numba import njit

from vinbatch.kernels.cpu._strips import compiled, distance, flat_planes, load_patch, new_patch
from vinbatch.kernels.reference.patches import MISSING, SOURCE, UNMATCHED, VOTE_SOFTNESS, Scene


def patch_distances(scene: Scene, targets: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return the (N, M) int64 distances from N target patches to their M candidate sources."""
    costs = np.full(candidates.shape, UNMATCHED, np.int64)
    _measure(scene, flat_planes(scene), new_patch(scene), targets, candidates, costs)
    return costs


def improve_field(
    scene: Scene, field: np.ndarray, stride: int, jumps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run one parallel step of PatchMatch on a grid of patches.

    Return the new sources and their distances.
    """
    improved, costs = field.copy(), np.zeros(field.shape, np.int64)
    _improve(scene, flat_planes(scene), new_patch(scene), field, stride, jumps, improved, costs)
    return improved, costs


def vote_field(scene: Scene, field: np.ndarray, stride: int, costs: np.ndarray, trust: np.ndarray) -> None:
    """Set the scene's MISSING pixels to the weighted mean of the source patches matched over them."""
    area = (2 * scene.radius + 1) ** 2
    weights = 1 + trust.astype(np.int64) * VOTE_SOFTNESS // (VOTE_SOFTNESS + costs // area)
    planes = scene.planes.reshape(-1, 3, scene.state.size)
    _vote(planes, scene.state, scene.radius, field, stride, weights)


@compiled
def _measure(
    scene: Scene,
    planes: np.ndarray,
    patch: tuple[np.ndarray, np.ndarray],
    targets: np.ndarray,
    candidates: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Write the distance from each target patch to each of its valid candidates into `costs`."""
    state, size, (strips, offsets) = scene.state.flat, scene.state.size, patch
    for row in range(len(targets)):
        count = load_patch(scene, planes, np.int64(targets[row]), strips, offsets)
        for column in range(candidates.shape[1]):
            source = candidates[row, column]
            if 0 <= source < size and state[source] == SOURCE:
                costs[row, column] = distance(planes, size, source, strips, offsets, count, UNMATCHED)


@compiled
def _improve(
    scene: Scene,
    planes: np.ndarray,
    patch: tuple[np.ndarray, np.ndarray],
    field: np.ndarray,
    stride: int,
    jumps: np.ndarray,
    improved: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Try each patch's neighbours' offsets and random jumps; write the best into `improved` and `costs`."""
    state, size, (strips, offsets) = scene.state.flat, scene.state.size, patch
    (rows, columns), width = field.shape, scene.state.shape[1]
    for node in range(field.size):
        i, j = divmod(node, columns)
        own = np.int64(field[i, j])
        if own < 0:
            continue
        count = load_patch(
            scene, planes, scene.radius * (width + 1) + stride * (i * width + j), strips, offsets
        )
        best, least = own, distance(planes, size, own, strips, offsets, count, UNMATCHED)
        moves = jumps[node % len(jumps)]
        for trial in range(9 + len(moves)):
            y, x = i + trial // 3 - 1, j + trial % 3 - 1
            if trial >= 9:
                source = own + moves[trial - 9]
            elif 0 <= y < rows and 0 <= x < columns and field[y, x] >= 0:
                source = field[y, x] + stride * ((i - y) * width + j - x)
            else:
                continue
            if source != own and source != best and 0 <= source < size and state[source] == SOURCE:
                cost = distance(planes, size, source, strips, offsets, count, least)
                if cost < least:
                    best, least = source, cost
        improved[i, j], costs[i, j] = best, least


@njit(cache=True, nogil=True, error_model="numpy")
def _vote(
    planes: np.ndarray, state: np.ndarray, radius: int, field: np.ndarray, stride: int, weights: np.ndarray
) -> None:
    """Set each MISSING pixel to the weighted mean of what the patches over it copy from their sources."""
    (height, width), (rows, columns) = state.shape, field.shape
    # The nodes whose patches cover pixel p run from first[p] to p // stride.
    first = [max(0, p - 2 * radius + stride - 1) // stride for p in range(max(height, width))]
    last = [p // stride for p in range(max(height, width))]
    for y in range(height):
        for x in range(width):
            if state[y, x] != MISSING:
                continue
            for layer in range(len(planes)):
                total = one = two = three = 0
                for i in range(first[y], min(last[y] + 1, rows)):
                    for j in range(first[x], min(last[x] + 1, columns)):
                        if field[i, j] >= 0:
                            at = np.uint64(
                                field[i, j] + (y - radius - i * stride) * width + x - radius - j * stride
                            )
                            weight = weights[i, j]
                            total += weight
                            one += weight * planes[layer, 0, at]
                            two += weight * planes[layer, 1, at]
                            three += weight * planes[layer, 2, at]
                if total:
                    for channel, summed in enumerate((one, two, three)):
                        planes[layer, channel, y * width + x] = (summed + total // 2) // total
