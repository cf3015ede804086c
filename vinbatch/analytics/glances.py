"""A fixed number of small views of a frame's holes, so that judging them costs the same at any size."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture

_COUNT = 12
SIDE = 40

_LINES = 540  # a picture is seen at about this height, however many lines it has
_SETTING = 1.8  # a view is at least this many times as wide as its hole is thick


@dataclass(frozen=True)
class Glances:
    """Square grids of sample points, spread evenly over the holes' area.

    `spots` are the square parts of holes that they look at, and `steps` the pixels between their points.
    """

    spots: list[Rect]
    steps: np.ndarray
    picture: Rect

    @staticmethod
    def at(hole: np.ndarray) -> Glances:
        """`hole` must be contiguous and not empty."""
        height, width = hole.shape
        spots = [_spot(hole, x, y) for x, y in _spread(hole)]
        thickness = np.array([spot.width for spot in spots])
        finest = max(1, round(min(height, width) / _LINES))
        steps = np.maximum(finest, np.ceil(_SETTING * thickness / SIDE)).astype(int)
        return Glances(spots, steps, Rect(0, 0, width, height))

    @property
    def breadth(self) -> np.ndarray:
        """How thick each spot is, up to 1 for one that takes all the room that a view gives it."""
        return np.array([spot.width for spot in self.spots]) / self.steps * _SETTING / SIDE

    def on_picture(self) -> np.ndarray:
        """Return (glances, SIDE, SIDE) bool: which points do not lie beyond the picture's edge."""
        rows, columns = self._grid(0)
        return (rows >= 0) & (rows < self.picture.height) & (columns >= 0) & (columns < self.picture.width)

    def take(self, plane: np.ndarray, margin: int = 0, shift: tuple[int, int] = (0, 0)) -> np.ndarray:
        """Return a plane's samples, with `margin` more points on every side. `shift` is its subsampling."""
        rows, columns = self._grid(margin)
        height, width = plane.shape
        return plane[np.clip(rows >> shift[1], 0, height - 1), np.clip(columns >> shift[0], 0, width - 1)]

    def colours(self, picture: Picture, margin: int = 0) -> np.ndarray:
        """Return (glances, side, side, 3) float32 luma and chroma, in 8-bit levels."""
        layout, side = picture.layout, SIDE + 2 * margin
        planes = tuple(
            self.take(plane, margin, layout.chroma_shift if index else (0, 0)).reshape(-1, side)
            for index, plane in enumerate(picture.planes)
        )
        rgb = layout.to_rgb8(Picture(replace(layout, chroma_shift=(0, 0)), planes).canvas())
        return cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb).reshape(-1, side, side, 3).astype(np.float32)

    def _grid(self, margin: int) -> tuple[np.ndarray, np.ndarray]:
        left, top, right, bottom = np.array(self.spots).T[..., None]
        offsets = self.steps[:, None] * np.arange(-SIDE // 2 - margin, SIDE // 2 + margin)
        return ((top + bottom) // 2 + offsets)[:, :, None], ((left + right) // 2 + offsets)[:, None, :]


def _spread(hole: np.ndarray) -> list[tuple[int, int]]:
    """Return hole pixels at even steps down the holes' area, and at golden-ratio steps across it."""
    before = np.cumsum(cv2.reduce(hole.view(np.uint8), 1, cv2.REDUCE_SUM, dtype=cv2.CV_32S))
    rows = np.searchsorted(before, (np.arange(_COUNT) + 0.5) / _COUNT * before[-1])
    points = []
    for index, y in enumerate(rows.tolist()):
        columns = np.flatnonzero(hole[y])
        points.append((int(columns[int((0.5 + 0.618 * index) % 1 * len(columns))]), y))
    return points


def _spot(hole: np.ndarray, x: int, y: int) -> Rect:
    """Return the hole's extent across and down from a pixel, cut to a square about that pixel."""
    (left, right), (top, bottom) = _run(hole[y], x), _run(hole[:, x], y)
    thickness = min(right - left, bottom - top)
    left = min(max(x - thickness // 2, left), right - thickness)
    top = min(max(y - thickness // 2, top), bottom - thickness)
    return Rect(left, top, left + thickness, top + thickness)


def _run(line: np.ndarray, at: int) -> tuple[int, int]:
    """Return where the stretch of hole that holds `at` starts and ends."""
    back, ahead = int(line[at::-1].argmin()), int(line[at:].argmin())
    return at + 1 - back if back else 0, at + ahead if ahead else len(line)
