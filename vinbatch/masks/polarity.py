"""Thresholding a mask image: deciding which pixels the user marked, however they were painted and stored."""

import cv2
import numpy as np

from vinbatch.media.picture import Picture

_MAX_LABELS = 8  # an image with more distinct values is painted, not a label map
_DEEP_PEAKS = (255, 1023, 4095)  # the white of shallower samples that were stored in 16 bits unscaled


def marked(colour: np.ndarray, alpha: np.ndarray | None, *, peak: float, lossy: bool) -> np.ndarray:
    """Threshold (H, W) grey or (H, W, 3) colour samples, whose white is `peak`, to an (H, W) bool mask.

    On a transparent layer all paint counts, whatever its colour. If the paint is black and white, only
    white counts.
    """
    if alpha is None or alpha.min() >= peak / 2:
        return _threshold_opaque(colour, peak, lossy)
    opaque = alpha > alpha.max() / 2
    value = _max_channel(colour)
    paint = value[opaque]
    black, white = np.count_nonzero(paint < peak / 8), np.count_nonzero(paint > peak * 7 / 8)
    if black and white and black + white > 0.9 * paint.size:
        return opaque & (value > peak / 2)
    return opaque


def marked_in(picture: Picture, *, lossy: bool) -> np.ndarray:
    """Threshold a decoded frame of a mask to an (H, W) bool mask, as `marked` does."""
    layout, planes = picture.layout, picture.planes
    if layout.family != "yuv":
        samples = planes[0] if layout.family == "grey" else np.stack(planes, axis=2)
        return marked(samples, picture.alpha, peak=layout.peak, lossy=lossy)
    chroma = np.array([(plane.min(), plane.max()) for plane in planes[1:]]) / layout.peak
    colour = layout.to_rgb8(picture.canvas()) if np.abs(chroma - 0.5).max() > 0.05 else picture.grey8()
    alpha = None if picture.alpha is None else cv2.convertScaleAbs(picture.alpha, alpha=255 / layout.peak)
    return marked(colour, alpha, peak=255, lossy=True)


def _threshold_opaque(colour: np.ndarray, peak: float, lossy: bool) -> np.ndarray:
    """Return the mask of an opaque image: its non-zero labels, or else its brighter half."""
    value = _max_channel(colour)
    darkest, lightest = float(value.min()), float(value.max())
    if peak == 65535 and lightest in _DEEP_PEAKS:
        peak = lightest
    if not lossy and darkest == 0 and _is_label_map(colour, value, lightest < peak / 2):
        return value > 0
    has_contrast = lightest >= peak / 4 and darkest < lightest / 2
    return value > (min(lightest, peak) if has_contrast else peak) / 2


def _is_label_map(colour: np.ndarray, value: np.ndarray, is_dark: bool) -> bool:
    """Return whether an image is a segmentation: a few flat colours or dark greys on black."""
    if not is_dark and (colour.ndim == 2 or all(np.array_equal(colour[..., n], value) for n in range(3))):
        return False
    return len(np.unique(value[value > 0])) <= _MAX_LABELS


def _max_channel(colour: np.ndarray) -> np.ndarray:
    """Return the largest channel at each pixel, or a grey image unchanged."""
    if colour.ndim == 2:
        return colour
    return np.maximum(np.maximum(colour[..., 0], colour[..., 1]), colour[..., 2])
