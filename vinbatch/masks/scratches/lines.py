"""Thin near-vertical lines in one picture, found in the column means of horizontal bands."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import cv2
import numpy as np

BANDS = 30
_WIDEST = 9  # pixels
_TEXTURE_SPAN = 41  # columns over which a ridge is compared with others
_QUIETEST = 0.6  # grey levels; even the smoothest band is taken to be this rough
_BEND_COST = 0.6  # of one band's full support, per column
_SHORTEST = 6  # bands
_WANDER = 3  # columns from one frame to the next
_MOST_LINES = 12  # of each sign
_SECTION = 18  # columns on each side of a line that give its cross-section


@dataclass(frozen=True)
class Line:
    """A path through consecutive `bands`, covering `left` to `right` columns around `columns`."""

    bands: np.ndarray
    columns: np.ndarray
    left: int
    right: int
    section: np.ndarray  # the steps in level from each column to the next, across the line


class Ridges:
    """The bright (+1) or dark (-1) ridges of a picture.

    `support` says for each band and column how well a ridge stands out there, from -1 to 1.
    """

    def __init__(self, grey: np.ndarray, sign: int, strictness: float) -> None:
        size = grey.shape[1], min(BANDS, grey.shape[0])
        self._means = sign * cv2.resize(grey.astype(np.float32), size, interpolation=cv2.INTER_AREA)
        heights = cv2.morphologyEx(self._means, cv2.MORPH_TOPHAT, np.ones((1, _WIDEST + 2), np.uint8))
        usual = cv2.blur(heights, (_TEXTURE_SPAN, 1))
        # Twice more without the peaks, or a strong line would hide its neighbour.
        for _ in range(2):
            usual = cv2.blur(np.minimum(heights, 2 * usual), (_TEXTURE_SPAN, 1))
        self._crests = heights >= 0.7 * cv2.dilate(heights, np.ones((1, 3), np.uint8))
        needed = 1.8 * strictness * (usual + _QUIETEST)
        self.support = np.minimum(heights * self._crests / needed - 1, 1)

    def lines(self) -> Iterator[Line]:
        """Yield the lines that are long, thin and have the same picture on both sides, best first."""
        support = self.support.copy()
        support[:, :_WIDEST] = support[:, -_WIDEST:] = -1  # the gate's own edges
        for _ in range(_MOST_LINES):
            bands, columns = _best_path(support)
            if support[bands, columns].sum() < _SHORTEST / 2:
                return
            line = self._measured(bands, columns)
            left, right = (line.left, line.right) if line else (-1, 1)
            support[bands[:, None], self._across(columns, left - 1, right + 1)] = -1
            if line and len(bands) >= _SHORTEST:
                yield line

    def along(self, line: Line, shifts: np.ndarray | int = 0) -> np.ndarray:
        """Return the support in each band of `line`, when moved across by `shifts`."""
        return self.support[line.bands, np.clip(line.columns + shifts, 0, self.support.shape[1] - 1)]

    def match(self, line: Line) -> Line:
        """Return a line of another frame, moved across to where this frame shows it best."""
        reach = len(line.section) // 2 + _WANDER
        sections = self._means[line.bands[:, None], self._across(line.columns, -reach, reach)]
        slopes = np.median(np.diff(sections, axis=1), axis=0)
        shift = int(np.correlate(slopes, line.section).argmax()) - _WANDER
        return replace(line, columns=line.columns + shift)

    def _across(self, columns: np.ndarray, left: int, right: int) -> np.ndarray:
        return np.clip(columns[:, None] + np.arange(left, right + 1), 0, self.support.shape[1] - 1)

    def _measured(self, bands: np.ndarray, columns: np.ndarray) -> Line | None:
        """Take a path's width from its median cross-section, which the scene hardly disturbs."""
        sections = self._means[bands[:, None], self._across(columns, -_SECTION, _SECTION)]
        depths = np.median(sections[:, _SECTION, None] - sections, axis=0)
        sides = depths[_SECTION::-1], depths[_SECTION:]
        shallow, deep = sorted(side[: _WIDEST + 1].max() for side in sides)
        if shallow <= deep / 3:  # an edge with ringing, not a line
            return None
        if max(side[-3:].min() for side in sides) < shallow / 2:  # the gap between two other lines
            return None
        left, right = (int(np.argmax(side >= 0.7 * shallow)) - 1 for side in sides)
        reach = max(left, right) + 2
        section = -np.diff(depths[_SECTION - reach : _SECTION + reach + 1])
        return Line(bands, columns, -left, right, section) if left + right < _WIDEST else None


def _best_path(support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the bands and columns of the path of most support, by dynamic programming."""
    totals = np.pad(support, ((0, 0), (1, 1)), constant_values=-np.inf)
    for above, row in pairwise(totals):
        bent = np.maximum(above[:-2], above[2:]) - _BEND_COST
        row[1:-1] += np.maximum(np.maximum(above[1:-1], bent), 0)
    last, column = (int(index) for index in np.unravel_index(totals.argmax(), totals.shape))
    columns = [column]
    for above in totals[:last][::-1]:
        choices = above[column - 1 : column + 2] - (_BEND_COST, 0, _BEND_COST)
        if choices.max() <= 0:
            break
        column += int(choices.argmax()) - 1
        columns.append(column)
    return np.arange(last + 1 - len(columns), last + 1), np.array(columns[::-1]) - 1
