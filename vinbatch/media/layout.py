"""How a picture's samples are to be read, and copies of them in colour spaces fit for matching."""

from dataclasses import dataclass
from typing import Literal

import cv2
import numpy as np

# Red and blue luma weights of each matrix.
_LUMA = {"bt601": (0.299, 0.114), "bt709": (0.2126, 0.0722), "bt2020": (0.2627, 0.0593)}


@dataclass(frozen=True)
class Layout:
    """The meaning of a picture's planes.

    A *canvas* is a float32 array (H, W, channels) of a picture's own components (Y, Cb, Cr or
    R, G, B or grey) divided by `peak`, with subsampled chroma repeated to full size. Integer
    samples survive the round trip exactly. Float pictures may leave the range 0 to 1.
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
        return 1 if self.family == "grey" else 3

    @property
    def peak(self) -> float:
        return 1.0 if self.is_float else float(2**self.depth - 1)

    def to_rgb8(self, canvas: np.ndarray) -> np.ndarray:
        """Return (H, W, 3) uint8 RGB, roughly as a screen would show the canvas."""
        if self.family == "yuv":
            canvas = cv2.transform(canvas, self.yuv_to_rgb())
        shown = self._to_bytes(canvas)
        return cv2.cvtColor(shown, cv2.COLOR_GRAY2RGB) if self.family == "grey" else shown

    def to_lab8(self, canvas: np.ndarray) -> np.ndarray:
        """Return (H, W, 3) uint8 CIE Lab in OpenCV's scaling."""
        return cv2.cvtColor(self.to_rgb8(canvas), cv2.COLOR_RGB2Lab)

    def to_grey8(self, canvas: np.ndarray) -> np.ndarray:
        """Return (H, W) uint8 luma."""
        if self.family == "rgb":
            return self._to_bytes(cv2.cvtColor(canvas, cv2.COLOR_RGB2GRAY))
        return self._to_bytes(canvas[..., 0])

    def _to_bytes(self, values: np.ndarray) -> np.ndarray:
        values = cv2.max(values, np.zeros_like(values))
        return cv2.convertScaleAbs(cv2.pow(values, 1 / 2.2) if self.linear else values, alpha=255)

    def yuv_to_rgb(self) -> np.ndarray:
        red, blue = _LUMA[self.matrix]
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
