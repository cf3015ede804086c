"""One frame's samples at the source's own bit depth, and their conversion to float, RGB, Lab and grey."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.metadata import FrameMetadata

# Red and blue luma weights of each matrix.
_LUMA_WEIGHTS = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}


@dataclass(frozen=True)
class PixelLayout:
    """The colour family, bit depth and chroma subsampling of a picture's planes.

    A *canvas* is a float32 array (H, W, channels) of a picture's own components (Y, Cb, Cr or R, G, B or
    grey) divided by `peak`, with subsampled chroma repeated to full size. Integer samples survive the round
    trip exactly. Float pictures may leave the range 0 to 1.
    """

    family: Literal["yuv", "rgb", "grey"]
    depth: int = 8
    is_float: bool = False
    chroma_shift: tuple[int, int] = (0, 0)  # log2 of the subsampling across and down
    full_range: bool = True
    matrix: Literal["bt601", "bt709", "bt2020"] = "bt709"
    linear: bool = False  # samples are proportional to light, as in EXR

    @property
    def channels(self) -> int:
        """The number of colour planes, not counting alpha."""
        return 1 if self.family == "grey" else 3

    @property
    def peak(self) -> float:
        """The sample value that maps to 1.0 in a canvas, such as 255 or 1023."""
        return 1.0 if self.is_float else float(2**self.depth - 1)

    def to_rgb8(self, canvas: np.ndarray) -> np.ndarray:
        """Convert a canvas to (H, W, 3) uint8 RGB, roughly as a screen would show it."""
        if self.family == "yuv":
            canvas = cv2.transform(canvas, self.yuv_to_rgb())
        shown = self._to_uint8(canvas)
        return cv2.cvtColor(shown, cv2.COLOR_GRAY2RGB) if self.family == "grey" else shown

    def to_lab8(self, canvas: np.ndarray) -> np.ndarray:
        """Convert a canvas to (H, W, 3) uint8 CIE Lab, in OpenCV's scaling."""
        return cv2.cvtColor(self.to_rgb8(canvas), cv2.COLOR_RGB2Lab)

    def to_grey8(self, canvas: np.ndarray) -> np.ndarray:
        """Convert a canvas to (H, W) uint8 luma."""
        if self.family == "rgb":
            return self._to_uint8(cv2.cvtColor(canvas, cv2.COLOR_RGB2GRAY))
        return self._to_uint8(canvas[..., 0])

    def _to_uint8(self, values: np.ndarray) -> np.ndarray:
        """Scale floats from 0 to 1 to uint8, with clipping. Linear light is gamma-encoded first."""
        values = cv2.max(values, np.zeros_like(values))
        return cv2.convertScaleAbs(cv2.pow(values, 1 / 2.2) if self.linear else values, alpha=255)

    def yuv_to_rgb(self) -> np.ndarray:
        """Return the 3x4 affine matrix that converts a Y'CbCr canvas to R'G'B' from 0 to 1."""
        red, blue = _LUMA_WEIGHTS[self.matrix]
        green = 1 - red - blue
        step = 2**self.depth / 256 / self.peak
        black, luma_span, chroma_span = (0, 1, 1) if self.full_range else (16 * step, 219 * step, 224 * step)
        mix = np.array(
            [
                [1, 0, 2 * (1 - red)],
                [1, -2 * blue * (1 - blue) / green, -2 * red * (1 - red) / green],
                [1, 2 * (1 - blue), 0],
            ]
        ) / (luma_span, chroma_span, chroma_span)
        return np.column_stack([mix, -mix @ (black, 128 * step, 128 * step)])


@dataclass(frozen=True, eq=False)
class Picture:
    """One frame's samples: planes in the order Y, Cb, Cr or R, G, B, or one grey plane.

    Planes are 2-D uint8, uint16 or float arrays in native byte order. They may be strided views of a
    decoder's buffer, so only those of a `copy()` may be written to. Alpha is kept and never repaired.
    """

    layout: PixelLayout
    planes: tuple[np.ndarray, ...]
    alpha: np.ndarray | None = None
    metadata: FrameMetadata | None = None  # None stands for the header's format and no side data

    @property
    def rect(self) -> Rect:
        """The rectangle of the whole picture, in luma pixels."""
        height, width = self.planes[0].shape
        return Rect(0, 0, width, height)

    def canvas(self, rect: Rect | None = None) -> np.ndarray:
        """Return `rect` as a new (H, W, channels) float32 array from 0 to 1, with chroma at full size.

        `rect` must lie inside the picture. The default is the whole picture.
        """
        rect = rect or self.rect
        parts = [self._crop_and_upsample(index, rect) for index in range(len(self.planes))]
        if self.layout.is_float:
            return np.nan_to_num(np.stack(parts, axis=2, dtype=np.float32), posinf=1, neginf=0)
        stacked = cv2.merge(parts).reshape(rect.height, rect.width, -1)
        return np.multiply(stacked, np.float32(1 / self.layout.peak), dtype=np.float32)

    def grey8(self, rect: Rect | None = None) -> np.ndarray:
        """Return the luma of `rect`, by default of the whole picture, as (H, W) uint8."""
        layout, rect = self.layout, rect or self.rect
        if layout.is_float or layout.linear:
            return layout.to_grey8(self.canvas(rect))
        luma = self.planes[0][rect.slices]
        if layout.family == "rgb":
            luma = cv2.cvtColor(cv2.merge([p[rect.slices] for p in self.planes]), cv2.COLOR_RGB2GRAY)
        return cv2.convertScaleAbs(luma, alpha=255 / layout.peak)

    def field(self, parity: int) -> Picture:
        """Return one interlaced field as a half-height view: `parity` 0 is the top field, 1 the bottom."""
        alpha = None if self.alpha is None else self.alpha[parity::2]
        return Picture(self.layout, tuple(plane[parity::2] for plane in self.planes), alpha)

    def copy(self) -> Picture:
        """Return a picture with writable copies of the colour planes. Alpha is shared."""
        return replace(self, planes=tuple(plane.copy() for plane in self.planes))

    def _crop_and_upsample(self, index: int, rect: Rect) -> np.ndarray:
        """Return `rect` of plane number `index`, with subsampled chroma repeated to luma resolution."""
        plane = self.planes[index]
        across, down = self.layout.chroma_shift if index else (0, 0)
        if down:
            plane = plane.take(np.arange(rect.top, rect.bottom) >> down, axis=0, mode="clip")
        else:
            plane = plane[rect.top : rect.bottom]
        if across:
            return plane.take(np.arange(rect.left, rect.right) >> across, axis=1)
        return plane[:, rect.left : rect.right]
