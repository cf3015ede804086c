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
        down, across = (
            (rows >= 0) & (rows < self.picture.height),
            (columns >= 0) & (columns < self.picture.width),
        )
        return down[:, :, None] & across[:, None, :]

    def take(self, plane: np.ndarray, margin: int = 0, shift: tuple[int, int] = (0, 0)) -> np.ndarray:
        """Return a plane's samples, with `margin` more points on every side. `shift` is its subsampling."""
        rows, columns = self._grid(margin)
        rows = np.clip(rows >> shift[1], 0, plane.shape[0] - 1)
        columns = np.clip(columns >> shift[0], 0, plane.shape[1] - 1)
        bands = (plane[ys, xs[0] : xs[-1] + 1] for ys, xs in zip(rows, columns, strict=True))
        return np.stack([band.take(xs - xs[0], axis=1) for band, xs in zip(bands, columns, strict=True)])

    def colours(self, picture: Picture) -> np.ndarray:
        """Return (3, glances, SIDE, SIDE) float32 luma and chroma, in 8-bit levels."""
        mosaic = self._mosaic(picture, 0)
        channels = cv2.split(cv2.cvtColor(mosaic.layout.to_rgb8(mosaic.canvas()), cv2.COLOR_RGB2YCrCb))
        return np.array(channels, np.float32).reshape(3, -1, SIDE, SIDE)

    def grey(self, picture: Picture, margin: int) -> np.ndarray:
        """Return (glances, side, side) float32 luma. It is quicker than `colours`."""
        if picture.layout.family == "yuv":
            picture = Picture(replace(picture.layout, family="grey"), picture.planes[:1])
        side = SIDE + 2 * margin
        return self._mosaic(picture, margin).grey8().reshape(-1, side, side).astype(np.float32)

    def _mosaic(self, picture: Picture, margin: int) -> Picture:
        """Return the views one under another, as a picture with no subsampling."""
        shifts = (0, 0), picture.layout.chroma_shift, picture.layout.chroma_shift
        views = (
            self.take(plane, margin, shift) for plane, shift in zip(picture.planes, shifts, strict=False)
        )
        return Picture(
            replace(picture.layout, chroma_shift=(0, 0)), tuple(np.vstack(list(view)) for view in views)
        )

    def _grid(self, margin: int) -> tuple[np.ndarray, np.ndarray]:
        left, top, right, bottom = np.array(self.spots).T[..., None]
        offsets = self.steps[:, None] * np.arange(-SIDE // 2 - margin, SIDE // 2 + margin)
        return (top + bottom) // 2 + offsets, (left + right) // 2 + offsets


def _spread(hole: np.ndarray) -> list[tuple[int, int]]:
    """Return hole pixels at even steps down the holes' area, and at golden-ratio steps across it."""
    before = np.cumsum(np.bitwise_count(np.packbits(hole, axis=1)).sum(axis=1))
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
