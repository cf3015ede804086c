"""Bool masks and rectangles: dilation, bounding boxes and connected regions."""

import cv2
import numpy as np

from vinbatch.job.geometry import Rect

_CELL = 8  # masks are labelled in cells of this many pixels each way, which keeps 4K masks cheap


def image_rect(image: np.ndarray) -> Rect:
    """Return the rectangle that covers a whole (H, W, ...) image."""
    return Rect(0, 0, image.shape[1], image.shape[0])


def bounding_rect(hole: np.ndarray) -> Rect:
    """Return the bounding box of an (H, W) bool mask; it is empty if the mask is."""
    left, top, width, height = cv2.boundingRect(_as_bytes(hole))
    return Rect(left, top, left + width, top + height)


def dilate(hole: np.ndarray, radius: int) -> np.ndarray:
    """Dilate an (H, W) bool mask with a square of side `2 * radius + 1`."""
    return cv2.dilate(_as_bytes(hole), np.ones((2 * radius + 1,) * 2, np.uint8)).view(bool)


def clear_outside(hole: np.ndarray, rect: Rect) -> np.ndarray:
    """Return a copy of an (H, W) bool mask that is False outside `rect`."""
    part = np.zeros(hole.shape, bool)
    part[rect.slices] = hole[rect.slices]
    return part


def split_holes(hole: np.ndarray, *, gap: int = 8) -> list[tuple[Rect, np.ndarray]]:
    """Split a bool mask into groups of nearby holes: each group's tight box, and its pixels there.

    Holes with at most `gap` pixels between them share a group, and so may some up to 24 pixels
    further apart. Every hole pixel is in exactly one group, though boxes can overlap.
    """
    outer = bounding_rect(hole)
    if outer.empty:
        return []
    hole = hole[outer.slices]
    cells = _occupied_cells(hole)
    reach = np.ones((-(-gap // _CELL) + 1,) * 2, np.uint8)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(cv2.dilate(cells, reach))
    found = []
    for label, (left, top, width, height, _) in enumerate(stats[1:].tolist(), 1):
        own = labels[top : top + height, left : left + width] == label
        block = Rect(*(_CELL * edge for edge in (left, top, left + width, top + height))) & image_rect(hole)
        own = own.repeat(_CELL, axis=0).repeat(_CELL, axis=1)[: block.height, : block.width]
        own &= hole[block.slices]
        tight = bounding_rect(own)
        x, y = outer.left + block.left + tight.left, outer.top + block.top + tight.top
        found.append((Rect(x, y, x + tight.width, y + tight.height), own[tight.slices]))
    return sorted(found, key=lambda piece: (piece[0].top, piece[0].left))


def hole_rects(hole: np.ndarray, margin: int, *, gap: int = 8) -> list[Rect]:
    """Return the bounding box of each group of `split_holes`, padded by `margin` and clipped to the mask.

    The boxes may overlap, and one may contain part of another group's hole.
    """
    return [box.padded(margin) & image_rect(hole) for box, _ in split_holes(hole, gap=gap)]


def merge_rects(rects: list[Rect]) -> list[Rect]:
    """Replace overlapping rectangles by their bounding box until none overlap, and sort them by position."""
    apart: list[Rect] = []
    for rect in rects:
        while touching := [other for other in apart if not (rect & other).empty]:
            for other in touching:
                apart.remove(other)
                rect |= other
        apart.append(rect)
    return sorted(apart, key=lambda rect: (rect.top, rect.left))


def _as_bytes(hole: np.ndarray) -> np.ndarray:
    """View a bool mask as uint8, which OpenCV requires."""
    return np.asarray(hole, bool).view(np.uint8)


def _occupied_cells(hole: np.ndarray) -> np.ndarray:
    """Return a uint8 mask with one value per 8 x 8 cell: 1 if the cell contains a hole pixel."""
    height, width = hole.shape
    padded = cv2.copyMakeBorder(_as_bytes(hole), 0, -height % _CELL, 0, -width % _CELL, cv2.BORDER_CONSTANT)
    # The eight pixels across a cell are read as one word.
    words = padded.view(np.uint64).reshape(-1, _CELL, padded.shape[1] // _CELL)
    return np.asarray(words.any(axis=1)).view(np.uint8)


def keep_seeded(region: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Return the connected components of the (H, W) bool `region` that contain a pixel of `seeds`."""
    count, labels = cv2.connectedComponents(region.view(np.uint8))
    kept = np.zeros(count, bool)
    kept[labels[seeds & region]] = True
    return kept.take(np.asarray(labels, np.int32))


def square_kernel(radius: int) -> np.ndarray:
    """Return the uint8 square structuring element of side `2 * radius + 1`."""
    return np.ones((2 * radius + 1,) * 2, np.uint8)


def scale_rect(rect: Rect, factor: int) -> Rect:
    """Multiply all four edges of a rectangle by `factor`."""
    return Rect(*(edge * factor for edge in rect))


def downscale_rect(rect: Rect, factor: int) -> Rect:
    """Divide a rectangle by `factor`, rounding outwards."""
    return Rect(rect.left // factor, rect.top // factor, -(-rect.right // factor), -(-rect.bottom // factor))


def outer_rim(hole: np.ndarray) -> np.ndarray:
    """Return the one-pixel border just outside an (H, W) bool mask."""
    return dilate(hole, 1) & ~hole


def fill_enclosed(mask: np.ndarray) -> np.ndarray:
    """Return an (H, W) bool mask with the gaps that it encloses filled in."""
    outlines, _ = cv2.findContours(mask.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    return cv2.drawContours(np.zeros(mask.shape, np.uint8), outlines, -1, (1,), cv2.FILLED) > 0
