"""Splitting a mask into the regions that are repaired one by one."""

import cv2
import numpy as np

from vinbatch.job.geometry import Rect

# Masks are labelled on a grid of cells, so that a 4K mask costs little more than one pass.
_CELL = 8


def frame_of(image: np.ndarray) -> Rect:
    """Return the rectangle of a whole image."""
    return Rect(0, 0, image.shape[1], image.shape[0])


def bounds(hole: np.ndarray) -> Rect:
    """Return the smallest rectangle that holds all of a bool mask; it is empty if the mask is."""
    left, top, width, height = cv2.boundingRect(_as_bytes(hole))
    return Rect(left, top, left + width, top + height)


def grown(hole: np.ndarray, radius: int) -> np.ndarray:
    """Return a bool mask widened by a square of side `2 * radius + 1`."""
    return cv2.dilate(_as_bytes(hole), np.ones((2 * radius + 1,) * 2, np.uint8)).view(bool)


def only_in(hole: np.ndarray, rect: Rect) -> np.ndarray:
    """Return a copy of a bool mask that is clear outside `rect`."""
    part = np.zeros(hole.shape, bool)
    part[rect.slices] = hole[rect.slices]
    return part


def pieces(hole: np.ndarray, *, gap: int = 8) -> list[tuple[Rect, np.ndarray]]:
    """Split a bool mask into groups of nearby holes: each group's tight box, and its pixels there.

    Holes with at most `gap` pixels between them share a group, and so may some up to 24 pixels
    further apart. Every hole pixel is in exactly one group, though boxes can overlap.
    """
    outer = bounds(hole)
    if outer.empty:
        return []
    hole = hole[outer.slices]
    cells = _occupied_cells(hole)
    reach = np.ones((-(-gap // _CELL) + 1,) * 2, np.uint8)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(cv2.dilate(cells, reach))
    found = []
    for label, (left, top, width, height, _) in enumerate(stats[1:].tolist(), 1):
        own = labels[top : top + height, left : left + width] == label
        block = Rect(*(_CELL * edge for edge in (left, top, left + width, top + height))) & frame_of(hole)
        own = own.repeat(_CELL, axis=0).repeat(_CELL, axis=1)[: block.height, : block.width]
        own &= hole[block.slices]
        tight = bounds(own)
        x, y = outer.left + block.left + tight.left, outer.top + block.top + tight.top
        found.append((Rect(x, y, x + tight.width, y + tight.height), own[tight.slices]))
    return sorted(found, key=lambda piece: (piece[0].top, piece[0].left))


def regions(hole: np.ndarray, margin: int, *, gap: int = 8) -> list[Rect]:
    """Return the box of each group of `pieces`, padded by `margin` and cut to the mask's edges.

    Regions may overlap, and one may show part of another's hole near its edge.
    """
    return [box.padded(margin) & frame_of(hole) for box, _ in pieces(hole, gap=gap)]


def merged(rects: list[Rect]) -> list[Rect]:
    """Join rectangles that overlap, until none do. Scattered ones can grow to the whole frame."""
    apart: list[Rect] = []
    for rect in rects:
        while touching := [other for other in apart if not (rect & other).empty]:
            for other in touching:
                apart.remove(other)
                rect |= other
        apart.append(rect)
    return sorted(apart, key=lambda rect: (rect.top, rect.left))


def _as_bytes(hole: np.ndarray) -> np.ndarray:
    return np.asarray(hole, bool).view(np.uint8)


def _occupied_cells(hole: np.ndarray) -> np.ndarray:
    height, width = hole.shape
    padded = cv2.copyMakeBorder(_as_bytes(hole), 0, -height % _CELL, 0, -width % _CELL, cv2.BORDER_CONSTANT)
    # The eight pixels across a cell are read as one word.
    words = padded.view(np.uint64).reshape(-1, _CELL, padded.shape[1] // _CELL)
    return np.asarray(words.any(axis=1)).view(np.uint8)
