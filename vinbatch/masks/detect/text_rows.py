"""Finding rows of letters in one frame, from its thin bright strokes. No letter is read.

A glyph is a connected group of strokes of a letter's size. Glyphs of one brightness that stand side by side
on one line make a row. That holds for every script that is written across the picture.
"""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np
from scipy.sparse.csgraph import connected_components

from vinbatch.imaging.regions import dilate, image_rect, keep_seeded
from vinbatch.job.geometry import Rect

_MIN_HEIGHT, _MAX_HEIGHT = 0.012, 0.1  # of a glyph, as shares of the picture's height
_MAX_THICKNESS = 0.3  # of a stroke, as a share of its glyph's height
_MAX_WIDTH = 8  # of a glyph, in heights; joined scripts have wide ones
_MIN_STEADY = 0.85  # share of a glyph's pixels that keep their level for several frames
_MAX_GLYPHS = 1500  # the brightest ones are kept
_MAX_GAP = 2.6  # between two glyphs of a row, in heights
_MAX_STEP = 0.1  # between their tops or their bottoms, in heights
_MAX_HEIGHT_RATIO = 1.7
_LEVEL_SPREAD = 0.07  # between their peaks, as a share of the level
_OUTLINE_LEVEL = 0.2  # an outline is darker than this share of its glyph's level
_MIN_GLYPHS = 3
_WIDTH_SPREAD = 0.22, 0.4  # of the strokes' widths over their mean, in a short and in a long row
_MARGIN = 2  # pixels around the outline, where compression leaves ringing
_MAX_OUTLINE = 0.3  # width of an outline or shadow, in heights


class TextRow(NamedTuple):
    """One row of text: its box in the searched area, and two bool masks in that box."""

    rect: Rect
    letters: np.ndarray
    mask: np.ndarray  # the letters with their outline and shadow
    glyphs: int
    level: float  # the letters' grey level
    has_outline: bool


def find_rows(
    luma: np.ndarray, strokes: np.ndarray, steady: np.ndarray, picture_height: int
) -> Iterator[TextRow]:
    """Yield the rows of text in an area's uint8 luma, given its bool `strokes` and its `steady` pixels."""
    count, labels, stats, _ = cv2.connectedComponentsWithStats(strokes.view(np.uint8))
    left, top, width, height, area = stats.T
    owners, peaks = labels[strokes], np.zeros(count)
    np.maximum.at(peaks, owners, luma[strokes])
    border = strokes & dilate(~strokes, 1)
    thickness = 2 * area / np.maximum(np.bincount(labels[border], minlength=count), 1)
    is_glyph = (
        (np.bincount(owners, steady[strokes], count) > _MIN_STEADY * area)
        & (height > max(_MIN_HEIGHT * picture_height, 5))
        & (height < _MAX_HEIGHT * picture_height)
        & (width < _MAX_WIDTH * height)
        & (thickness < _MAX_THICKNESS * height + 1)
    )
    glyphs = np.flatnonzero(is_glyph)
    glyphs = glyphs[np.argsort(-peaks[glyphs], kind="stable")[:_MAX_GLYPHS]]
    if len(glyphs) < _MIN_GLYPHS:
        return
    boxes = np.column_stack([left, top, left + width, top + height])[glyphs]
    floors = cv2.erode(luma, np.ones((5, 5), np.uint8))[border]
    lit = np.bincount(labels[border], floors > _OUTLINE_LEVEL * peaks[labels[border]], count)
    is_outlined = (lit < 0.03 * area)[glyphs]
    rows = connected_components(_are_neighbours(boxes, peaks[glyphs], is_outlined), directed=False)[1]
    for row in np.flatnonzero(np.bincount(rows) >= _MIN_GLYPHS):
        own, members = boxes[rows == row], glyphs[rows == row]
        box, size = (
            Rect(*own[:, :2].min(axis=0).tolist(), *own[:, 2:].max(axis=0).tolist()),
            height[members].max(),
        )
        if box.height < 1.6 * size and np.median(width[members] / height[members]) > 0.3:
            search = Rect(
                box.left - 5 * size, box.top - size, box.right + 5 * size, box.bottom + size
            ) & image_rect(luma)
            core = np.isin(labels[search.slices], members)
            if not _has_even_strokes(core, len(members), float(np.median(height[members]))):
                continue
            yield _complete_row(
                search, luma[search.slices], strokes[search.slices], steady[search.slices], core, len(members)
            )


def _are_neighbours(boxes: np.ndarray, peaks: np.ndarray, is_outlined: np.ndarray) -> np.ndarray:
    """Return the (N, N) bool matrix of which glyphs may follow each other in a row.

    Two glyphs with a black outline need only overlap in height, as those of Arabic do.
    """
    left, top, right, bottom = boxes.T
    heights, outlined = bottom - top, np.logical_and.outer(is_outlined, is_outlined)
    taller, lower = np.maximum.outer(heights, heights), np.minimum.outer(heights, heights)
    gap = np.maximum.outer(left, left) - np.minimum.outer(right, right)
    step = np.minimum(*(np.abs(np.subtract.outer(edge, edge)) for edge in (top, bottom)))
    overlap = np.minimum.outer(bottom, bottom) - np.maximum.outer(top, top)
    in_line = (step <= _MAX_STEP * taller) & (taller < _MAX_HEIGHT_RATIO * lower)
    in_line |= outlined & (overlap > 0.35 * taller) & (gap < taller)
    alike = np.abs(np.subtract.outer(peaks, peaks)) < _LEVEL_SPREAD * np.maximum.outer(peaks, peaks)
    return np.asarray(alike & in_line & (gap < _MAX_GAP * taller) & (gap > -0.2 * lower))


def _has_even_strokes(letters: np.ndarray, glyphs: int, height: float) -> bool:
    """Return whether the strokes in a bool mask are thin and of one width, as a typeface's are."""
    depths = cv2.distanceTransform(np.pad(letters, 1).view(np.uint8), cv2.DIST_L2, 5)
    half_widths = depths[(depths > 0) & (depths >= cv2.dilate(depths, np.ones((3, 3), np.uint8)))]
    allowed = np.interp(glyphs, (_MIN_GLYPHS, 8), _WIDTH_SPREAD)
    is_thin = np.percentile(half_widths, 90) < 0.75 * _MAX_THICKNESS * height
    return bool(is_thin and half_widths.std() < allowed * half_widths.mean())


def _complete_row(
    search: Rect, luma: np.ndarray, strokes: np.ndarray, steady: np.ndarray, core: np.ndarray, glyphs: int
) -> TextRow:
    """Add accents, punctuation, changing digits and the outline to `core`. The arrays cover `search`."""
    peaks, floors = cv2.dilate(luma, np.ones((3, 3), np.uint8)), cv2.erode(luma, np.ones((7, 7), np.uint8))
    level, dark = float(np.percentile(peaks[core], 60)), float(np.percentile(floors[core], 70))
    lines = np.asarray(core.any(axis=1, keepdims=True))
    size = int(lines.sum())
    alike = (
        strokes
        & (np.abs(peaks - level) < 2 * _LEVEL_SPREAD * level)
        & (floors < dark + 0.25 * (level - dark))
    )
    close = np.convolve(lines[:, 0], np.ones(min(size * 3 // 4, len(lines) - 1) | 1), "same")[:, None] > 0
    seeds = core | (alike & (lines | (steady & close)))
    near = cv2.dilate(seeds.view(np.uint8), np.ones((size // 2 | 1, 2 * size | 1), np.uint8)) > 0
    letters = strokes & dilate(seeds & keep_seeded(near, core), 1)

    distance = cv2.distanceTransform((~letters).view(np.uint8), cv2.DIST_L2, 5).round().astype(int)
    widest = max(3, round(_MAX_OUTLINE * size))
    rings = [luma[distance == step] for step in range(1, widest + 3)]
    shares = [float(np.mean(ring < dark + 20)) if ring.size else 0.0 for ring in rings]
    outline = max(
        (step for step, share in enumerate(shares[:widest], 1) if share > shares[-1] + 0.1), default=0
    )
    mask = distance <= (outline or widest // 2) + _MARGIN
    left, top, across, down = cv2.boundingRect(mask.view(np.uint8))
    own = Rect(left, top, left + across, top + down).padded(4) & image_rect(mask)
    place = Rect(
        search.left + own.left, search.top + own.top, search.left + own.right, search.top + own.bottom
    )
    has_outline = max(shares) > shares[-1] + 0.4 and dark < 0.35 * level
    return TextRow(Rect(*map(int, place)), letters[own.slices], mask[own.slices], glyphs, level, has_outline)
