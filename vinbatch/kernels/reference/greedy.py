"""Filling holes patch by patch, in order of priority (Criminisi et al. 2003, Hofer 2012).

The picture is divided into cells as wide as a matched patch. In each round, every pixel of the fill
front that has the highest priority within RIVALS cells is filled. Such patches never overlap, so a
GPU fills them all at once and a CPU one after another, with the same result.
"""

import numpy as np

from vinbatch.kernels.reference.patches import (
    FILLED,
    KNOWN,
    MISSING,
    SOURCE,
    Scene,
    source_distances,
    square_offsets,
)
from vinbatch.kernels.table import DeviceArray, kernel

RIVALS = 1  # cells each way within which a patch must have the highest priority
FULL_CONFIDENCE = 2**15  # of a known pixel, in fixed point
MAX_DATA_TERM = 255  # cap on the edge strength in a priority

# Columns of the table of cells: where to look for sources, and an offset worth trying first.
LEFT, TOP, RIGHT, BOTTOM, HINT = range(5)


@kernel
def fill_greedily(
    scene: Scene, cells: DeviceArray, taper: DeviceArray, inner: int, shortlist: int
) -> DeviceArray:
    """Fill the MISSING pixels of layer 0 in place, and return the steps taken.

    `cells` is (rows, columns, 5) int32; each box must hold a source and lie inside the picture.
    Hints change only the speed. `taper` is an int32 blending weight out of 256 for each pixel of
    a matched patch, of which the square of radius `inner`, at least 1, is pasted. With a
    `shortlist` above 0, only about that many candidates are compared in full. The scene's radius
    is at least 2.

    The result is (2, H, W) int32: at each patch's centre its round, counted from 1, and its source.
    """
    steps = np.zeros((2, scene.state.size), np.int32)
    confidence = np.where(scene.state.ravel() >= KNOWN, FULL_CONFIDENCE, 0)
    number = 0
    while targets := _select_targets(scene, confidence, inner):
        number += 1
        for target, cell in targets:
            sources = _sources_in(scene, cells[cell])
            if shortlist:
                sources = _shortlist(scene, taper, target, sources, shortlist)
            source = sources[source_distances(scene, target, sources).argmin()]
            _paste(scene, confidence, taper, inner, target, source)
            steps[:, target] = number, source
    return steps.reshape(2, *scene.state.shape)


def _select_targets(scene: Scene, confidence: np.ndarray, inner: int) -> list[tuple[int, tuple[int, int]]]:
    """Return the patch centres to fill in this round, with their cells: local maxima of the priority."""
    missing, width = scene.state.ravel() == MISSING, scene.state.shape[1]
    beside = np.any([np.roll(missing, step) for step in (-width, -1, 1, width)], axis=0)
    front = np.flatnonzero(beside & (scene.state.ravel() >= FILLED))
    priority = confidence[front[:, None] + square_offsets(scene, inner)].sum(axis=1) * (
        1 + _data_term(scene, front)
    )
    front = front[np.argsort(-priority, kind="stable")]
    cells = np.column_stack(np.divmod(front, width)) // (2 * scene.radius + 1)
    rivals = np.abs(cells[:, None] - cells).max(axis=2, initial=0) <= RIVALS
    leading = ~np.tril(rivals, -1).any(axis=1)
    return [
        (target, (row, column)) for target, (row, column) in zip(front[leading], cells[leading], strict=True)
    ]


def _data_term(scene: Scene, front: np.ndarray) -> np.ndarray:
    """Return Criminisi's data term at each `front` pixel: the strength of the edge that enters the hole."""
    state, width = scene.state.ravel(), scene.state.shape[1]
    light, missing = scene.planes[0, 0].ravel().astype(np.int64), (state == MISSING).astype(np.int64)

    def slope(step: int) -> np.ndarray:
        ahead, behind = (np.where(state[at] >= FILLED, at, front) for at in (front + step, front - step))
        return np.where(ahead - behind == 2 * step, 1, 2) * (light[ahead] - light[behind])

    def normal(step: int, side: int) -> np.ndarray:
        rises = [
            missing[front + step + shift] - missing[front - step + shift] for shift in (-side, 0, 0, side)
        ]
        return np.asarray(sum(rises))

    across, down = normal(1, width), normal(width, 1)
    length = np.maximum(abs(across), abs(down)) + np.minimum(abs(across), abs(down)) // 2
    along = abs(slope(1) * down - slope(width) * across) // np.maximum(length, 1)
    return np.asarray(np.minimum(along, MAX_DATA_TERM))


def _sources_in(scene: Scene, cell: np.ndarray) -> np.ndarray:
    """Return the flat indices of the source patches inside a cell's search box."""
    rows, columns = np.nonzero(scene.state[cell[TOP] : cell[BOTTOM], cell[LEFT] : cell[RIGHT]] == SOURCE)
    return np.asarray((rows + cell[TOP]) * scene.state.shape[1] + columns + cell[LEFT])


def _shortlist(scene: Scene, taper: np.ndarray, target: int, sources: np.ndarray, count: int) -> np.ndarray:
    """Return the source patches worth a full comparison with `target`: the `count` nearest in mean lightness.

    Only the quarter of the patch that has the most known pixels is compared. Ties are all kept.
    """
    state, light, side = scene.state.ravel(), scene.planes[0, 0].ravel(), len(taper)
    halves = slice(scene.radius + 1), slice(scene.radius, side)
    patch = square_offsets(scene, scene.radius).reshape(side, side)
    given = state[target + patch] >= FILLED
    quarter = max(((rows, columns) for rows in halves for columns in halves), key=lambda q: given[q].sum())
    offsets, weights, known = patch[quarter].ravel(), taper[quarter].ravel(), given[quarter].ravel()
    wanted = light[target + offsets] @ (weights * known) // (weights @ known)
    gaps = abs(light[sources[:, None] + offsets] @ weights // weights.sum() - wanted)
    return np.asarray(sources[gaps <= np.sort(gaps)[:count][-1]])


def _paste(
    scene: Scene, confidence: np.ndarray, taper: np.ndarray, inner: int, target: int, source: int
) -> None:
    """Blend the source patch into the target patch in place, and update its state and confidence."""
    state, lab, offsets = scene.state.ravel(), scene.planes[0].reshape(3, -1), square_offsets(scene, inner)
    middle = slice(scene.radius - inner, scene.radius + inner + 1)
    pasted = target + offsets
    new, old = state[pasted] == MISSING, state[pasted] == FILLED
    share = np.select([new, old], [256, taper[middle, middle].ravel()])
    lab[:, pasted] = (share * lab[:, source + offsets] + (256 - share) * lab[:, pasted] + 128) >> 8
    confidence[pasted[new]] = max(1, confidence[pasted].sum() // len(offsets))
    state[pasted[new]] = FILLED
