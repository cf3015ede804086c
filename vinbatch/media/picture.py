"""One frame's samples, on the source's own planes and at its own depth."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.layout import Layout
from vinbatch.media.tags import FrameMetadata


@dataclass(frozen=True, eq=False)
class Picture:
    """Planes in the order Y, Cb, Cr or R, G, B, or one grey plane.

    Planes are 2-D, in native byte order, and may be strided views of a decoder's buffer, so only
    those of a `copy()` may be written to. Alpha is carried along and never repaired.
    """

    layout: Layout
    planes: tuple[np.ndarray, ...]
    alpha: np.ndarray | None = None
    metadata: FrameMetadata | None = None  # None stands for the header's format and no side data

    @property
    def rect(self) -> Rect:
        height, width = self.planes[0].shape
        return Rect(0, 0, width, height)

    def canvas(self, rect: Rect | None = None) -> np.ndarray:
        """Return a new canvas (see `Layout`) of `rect`, which must lie inside the picture."""
        rect = rect or self.rect
        parts = [self._full_size(index, rect) for index in range(len(self.planes))]
        if self.layout.is_float:
            return np.nan_to_num(np.stack(parts, axis=2, dtype=np.float32), posinf=1, neginf=0)
        stacked = cv2.merge(parts).reshape(rect.height, rect.width, -1)
        return np.multiply(stacked, np.float32(1 / self.layout.peak), dtype=np.float32)

    def grey8(self, rect: Rect | None = None) -> np.ndarray:
        """Return (H, W) uint8 luma of `rect`, without building a canvas where that can be saved."""
        layout, rect = self.layout, rect or self.rect
        if layout.is_float or layout.linear:
            return layout.to_grey8(self.canvas(rect))
        luma = self.planes[0][rect.slices]
        if layout.family == "rgb":
            luma = cv2.cvtColor(cv2.merge([p[rect.slices] for p in self.planes]), cv2.COLOR_RGB2GRAY)
        return cv2.convertScaleAbs(luma, alpha=255 / layout.peak)

    def field(self, parity: int) -> Picture:
        """Return a view of every second line, from line `parity`, as a picture of its own."""
        alpha = None if self.alpha is None else self.alpha[parity::2]
        return Picture(self.layout, tuple(plane[parity::2] for plane in self.planes), alpha)

    def copy(self) -> Picture:
        return replace(self, planes=tuple(plane.copy() for plane in self.planes))

    def _full_size(self, index: int, rect: Rect) -> np.ndarray:
        plane = self.planes[index]
        across, down = self.layout.chroma_shift if index else (0, 0)
        if down:
            plane = plane.take(np.arange(rect.top, rect.bottom) >> down, axis=0, mode="clip")
        else:
            plane = plane[rect.top : rect.bottom]
        if across:
            return plane.take(np.arange(rect.left, rect.right) >> across, axis=1)
        return plane[:, rect.left : rect.right]
