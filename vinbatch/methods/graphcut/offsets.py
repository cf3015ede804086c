"""The guide: a fill from the statistics of patch offsets (He and Sun 2012; Ebdelli 2014, section 5.2.3.2).

Similar patches of a picture mostly lie a few typical steps apart. The hole is stitched from copies of the
picture that are shifted by those steps.
"""

import math

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vinbatch.imaging.poisson import smooth_fill
from vinbatch.imaging.regions import dilate
from vinbatch.imaging.resize import downscale, max_pool
from vinbatch.methods.graphcut.expansion import GridGraph, minimise_labels, vector_lengths
from vinbatch.methods.patches import source_centres

_OFFSETS = 30  # that are kept
_MAX_PIXELS, _MAX_HOLE_PIXELS = 8000, 1500  # a larger picture or hole is worked on at a smaller size
_RADIUS = 2  # of a patch, in pixels
_QUERIES = 400  # patches whose nearest neighbour is looked for
_SHORTEST = 1 / 15  # of the picture's longer side; shorter offsets only say that neighbours are alike
_INVALID_COST = 10_000.0  # of a shift that leads out of the known picture, in 8-bit levels


def dominant_offsets(rgb: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the (N, 2) most common steps x, y from a known patch of an (H, W, 3) image to its best match."""
    rows, columns = np.nonzero(source_centres(known, _RADIUS))
    if len(rows) < 2:
        return np.zeros((0, 2), int)
    windows = sliding_window_view(rgb, (2 * _RADIUS + 1,) * 2, axis=(0, 1))
    # Whole numbers this small are multiplied and added exactly, so the order of the sums has no effect.
    patches = np.rint(windows[rows - _RADIUS, columns - _RADIUS].reshape(len(rows), -1) - 128).astype(
        np.float32
    )
    queries = np.arange(0, len(rows), 1 + len(rows) // _QUERIES)
    distances = np.square(patches).sum(axis=1) - 2 * patches[queries] @ patches.T
    shortest, rows, columns = (
        max(_RADIUS, int(_SHORTEST * max(known.shape))),
        rows.astype(np.int16),
        columns.astype(np.int16),
    )
    down, across = rows - rows[queries, None], columns - columns[queries, None]
    distances[(abs(down) <= shortest) & (abs(across) <= shortest)] = np.inf
    best, (height, width) = (np.arange(len(queries)), distances.argmin(axis=1)), known.shape
    votes = np.zeros((2 * height + 1, 2 * width + 1), np.float32)
    for sign in (1, -1):
        np.add.at(
            votes, (height + sign * down[best], width + sign * across[best]), np.isfinite(distances[best])
        )
    y, x = np.nonzero((votes > 0) & (votes == cv2.dilate(votes, np.ones((3, 3), np.uint8))))
    order = np.argsort(-cv2.boxFilter(votes, -1, (3, 3), normalize=False)[y, x], kind="stable")[:_OFFSETS]
    return np.column_stack([x - width, y - height])[order]


def _shifted(rgb: np.ndarray, known: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return an image's colours at (..., 2) whole positions x, y, and whether each is known."""
    inside = points.clip(0, np.array(known.shape[::-1]) - 1)
    x, y = inside[..., 0], inside[..., 1]
    return rgb[y, x], known[y, x] & (inside == points).all(axis=-1)


def fill_by_offsets(rgb: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Return an (H, W, 3) float32 image from 0 to 255 with its bool hole stitched from shifted copies of it.

    What no shift reaches is filled smoothly.
    """
    if not hole.any():
        return rgb
    result = 255 * smooth_fill(rgb / np.float32(255), ~hole)
    factor = math.ceil(max(hole.size / _MAX_PIXELS, np.count_nonzero(hole) / _MAX_HOLE_PIXELS) ** 0.5)
    small, known = downscale(result, factor), ~max_pool(hole, factor)
    if not len(offsets := dominant_offsets(small, known)):
        return result
    graph = GridGraph(dilate(~known, 1))
    colours, valid = _shifted(small, known, graph.positions + offsets[:, None])
    own, on_rim = small[graph.mask], known[graph.mask]
    costs = np.where(valid, 2 * vector_lengths(colours - own) * on_rim, _INVALID_COST * ~on_rim + 255)
    labels = minimise_labels(graph, costs, np.where(valid[..., None], colours, own), 1.0, 1)
    y, x = np.nonzero(hole)
    steps = offsets[labels[graph.numbers[y // factor, x // factor]]] * factor
    copied, reached = _shifted(result, ~hole, np.column_stack([x, y]) + steps)
    result[y[reached], x[reached]] = copied[reached]
    return result
