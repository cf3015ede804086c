"""Which pixels of a mask are meant as its white, however it was painted and stored."""

import cv2
import numpy as np

from vinbatch.media.picture import Picture

_MAX_LABELS = 8
_DEEP_PEAKS = (255, 1023, 4095)  # the white of shallower samples that were stored in 16 bits unscaled


def marked(colour: np.ndarray, alpha: np.ndarray | None, *, peak: float, lossy: bool) -> np.ndarray:
    """Return (H, W) bool for (H, W) grey or (H, W, 3) colour samples whose white is `peak`.

    Paint on a transparent layer counts whatever its colour, unless it is both black and white.
    """
    if alpha is None or alpha.min() >= peak / 2:
        return _light(colour, peak, lossy)
    opaque = alpha > alpha.max() / 2
    value = _brightest(colour)
    paint = value[opaque]
    black, white = np.count_nonzero(paint < peak / 8), np.count_nonzero(paint > peak * 7 / 8)
    if black and white and black + white > 0.9 * paint.size:
        return opaque & (value > peak / 2)
    return opaque


def marked_in(picture: Picture, *, lossy: bool) -> np.ndarray:
    """Return `marked` for a decoded frame."""
    layout, planes = picture.layout, picture.planes
    if layout.family != "yuv":
        samples = planes[0] if layout.family == "grey" else np.stack(planes, axis=2)
        return marked(samples, picture.alpha, peak=layout.peak, lossy=lossy)
    chroma = np.array([(plane.min(), plane.max()) for plane in planes[1:]]) / layout.peak
    colour = layout.to_rgb8(picture.canvas()) if np.abs(chroma - 0.5).max() > 0.05 else picture.grey8()
    alpha = None if picture.alpha is None else cv2.convertScaleAbs(picture.alpha, alpha=255 / layout.peak)
    return marked(colour, alpha, peak=255, lossy=True)


def _light(colour: np.ndarray, peak: float, lossy: bool) -> np.ndarray:
    value = _brightest(colour)
    darkest, lightest = float(value.min()), float(value.max())
    if peak == 65535 and lightest in _DEEP_PEAKS:
        peak = lightest
    if not lossy and darkest == 0 and _holds_labels(colour, value, lightest < peak / 2):
        return value > 0
    has_contrast = lightest >= peak / 4 and darkest < lightest / 2
    return value > (min(lightest, peak) if has_contrast else peak) / 2


def _holds_labels(colour: np.ndarray, value: np.ndarray, is_dark: bool) -> bool:
    """Tell a segmentation, whose objects are a few flat dark greys or colours, from a painted mask."""
    if not is_dark and (colour.ndim == 2 or all(np.array_equal(colour[..., n], value) for n in range(3))):
        return False
    return len(np.unique(value[value > 0])) <= _MAX_LABELS


def _brightest(colour: np.ndarray) -> np.ndarray:
    if colour.ndim == 2:
        return colour
    return np.maximum(np.maximum(colour[..., 0], colour[..., 1]), colour[..., 2])
