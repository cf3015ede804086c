"""A fast-adapting background for a still camera: a Kalman filter on each pixel (Mahalingam 2010, 4.4)."""

from dataclasses import replace

import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.methods.compositing import SourceFrame

# Variances, as multiples of that of a picture's noise.
_DRIFT = 0.3  # of the background's change from one frame to the next
_TRUSTED = 3.0  # of an estimate that is still used: about eight frames after it was last seen
_UNKNOWN = 1e6


class KalmanBackground:
    """Estimates the background from the frames so far, with less noise than any one of them."""

    def __init__(self, like: Picture) -> None:
        shape = like.planes[0].shape
        self._layout = replace(like.layout, is_float=True, chroma_shift=(0, 0))
        self._values = np.zeros((*shape, like.layout.channels), np.float32)
        self._variance = np.full(shape, _UNKNOWN, np.float32)

    def reset(self) -> None:
        """Forget the background, because the camera has moved."""
        self._variance.fill(_UNKNOWN)

    def observe(self, frame: SourceFrame, rect: Rect, objects: np.ndarray) -> None:
        """Advance one frame, and learn from its pixels in `rect` that are neither hole nor bool `objects`."""
        self._variance += np.float32(_DRIFT)
        (canvas, hole), variance = frame.crop(rect), self._variance[rect.slices]
        values, gain = self._values[rect.slices], variance / (variance + 1) * ~(hole | objects)
        values += gain[..., None] * (canvas - values)
        np.copyto(variance, gain, where=gain > 0)  # (1 - gain) * variance, without its rounding error

    def estimate(self) -> SourceFrame:
        """Return the background as a frame to copy from. Its hole is what has not been seen lately."""
        planes = tuple(self._values.transpose(2, 0, 1))
        return SourceFrame(Picture(self._layout, planes), self._variance > _TRUSTED)
