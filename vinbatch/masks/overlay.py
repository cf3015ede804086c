"""Estimating a translucent overlay from many frames, and taking it out again (after Dekel et al. 2017).

A frame shows `seen = (1 - opacity) * picture + opacity * colour`, so `picture = gain * seen + offset` with a
gain and an offset that are the same in every frame. Two neighbouring pixels of a picture are usually about
equal. Their differences over many frames therefore give the steps of the gain and of the offset between
them, and these steps are integrated from the border of the region, where there is no overlay.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate, fill_enclosed

_NOISE = 1.5 / 255  # differences below this are all equally good evidence
_REWEIGHTINGS = 8
_COLOUR_EDGES = 1500  # the strongest pairs of pixels, from which the overlay's main colour is estimated
_MANY_COLOURS_GAIN = 0.85  # a colour for each pixel is used if it leaves under this share of the error
_MIN_EDGE_SHARE = 0.25  # of the strongest fixed edges, above which a fixed edge belongs to the overlay
_MIN_OPACITY = 0.05  # pixels further than two from any with this opacity are left exactly as they are
_MAX_OPACITY = 0.85  # above it, too little of the picture is left
_OPAQUE_SHARE = 0.2  # if more of an overlay is opaque, all of its region is filled
_MAX_OPAQUE_ERROR = 0.04  # difference from an opaque overlay's usual look, where a frame shows it
_RIM_RATIO = 1.7  # an edge of the overlay that is this much rougher than the picture around it is filled


class Overlay(NamedTuple):
    """How to remove an overlay from an (h, w, C) canvas: `gain * canvas + offset`, except where `opaque`."""

    gain: np.ndarray  # (h, w, 1) float32
    offset: np.ndarray  # (h, w, C) float32
    opaque: np.ndarray  # (h, w) bool; these pixels need a fill
    usual: np.ndarray  # (h, w, C) float32 colour of the overlay's opaque parts; NaN elsewhere

    @property
    def covered(self) -> np.ndarray:
        """The (h, w) bool mask of the pixels that the overlay covers at all."""
        return (self.gain[..., 0] != 1) | self.offset.any(axis=2) | self.opaque


class _PixelPairs:
    """All pairs of horizontal and vertical neighbours of which at least one lies in a region."""

    def __init__(self, region: np.ndarray) -> None:
        numbers = np.arange(region.size).reshape(region.shape)
        first = np.concatenate([numbers[:, :-1].ravel(), numbers[:-1].ravel()])
        second = np.concatenate([numbers[:, 1:].ravel(), numbers[1:].ravel()])
        used = region.ravel()[first] | region.ravel()[second]
        self.first, self.second = first[used], second[used]

    def differences_and_means(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each pair's second minus first value, and their mean, for (T, h, w, C) as (T, pairs, C)."""
        flat = samples.reshape(len(samples), -1, samples.shape[3])
        first, second = flat[:, self.first], flat[:, self.second]
        return second - first, (first + second) / 2

    def integrate(self, steps: np.ndarray, weights: np.ndarray, region: np.ndarray) -> np.ndarray:
        """Return the (h, w, C) image, zero outside `region`, that best has these (pairs, C) steps."""
        from scipy import sparse  # slow to import, and most jobs have no overlay
        from scipy.sparse.linalg import splu

        rows, free = np.arange(len(self.first)), np.flatnonzero(region)
        signs = (
            np.repeat([-1.0, 1.0], len(rows)),
            (np.tile(rows, 2), np.concatenate([self.first, self.second])),
        )
        matrix = sparse.csc_array(signs, (len(rows), region.size))[:, free]
        weighted = matrix.T @ sparse.diags_array(weights / weights.mean() + 1e-4)
        system = weighted @ matrix + 1e-7 * sparse.eye_array(len(free))
        result = np.zeros((region.size, steps.shape[1]), np.float32)
        if len(free):
            result[free] = splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A").solve(weighted @ steps)
        return result.reshape(*region.shape, -1)


def estimate_overlay(samples: np.ndarray, region: np.ndarray) -> Overlay:
    """Estimate the overlay in the (h, w) bool `region` of many frames' (T, h, w, C) float32 canvases."""
    pairs, given = _PixelPairs(region), region
    differences, means = pairs.differences_and_means(samples)
    strength = np.abs(np.median(differences, axis=0)).max(axis=1)
    strongest = np.argsort(strength, kind="stable")[-_COLOUR_EDGES:]
    colour, has_many = _main_colour(differences[:, strongest], means[:, strongest])
    slopes, _, precision = _fit_slopes(differences, means - colour, free_offsets=has_many)
    steps = -2 * np.arctanh(np.clip(slopes / 2, -0.9, 0.9))[:, None]  # of the gain's logarithm
    gain = np.exp(pairs.integrate(steps, precision, region).clip(0, 3))
    if has_many:  # the gain is too noisy to show where the overlay ends, but its fixed edges do
        edges = np.zeros(region.size, bool)
        edges[pairs.first[strength > _MIN_EDGE_SHARE * np.percentile(strength, 99)]] = True
        region = region & fill_enclosed(dilate(edges.reshape(region.shape), 3))
    else:
        region = region & dilate(gain[..., 0] > 1 / (1 - _MIN_OPACITY), 2)
    gain = np.exp(pairs.integrate(steps, precision, region).clip(0, 3))
    offset = (1 - gain) * colour
    if has_many:
        differences = pairs.differences_and_means(gain * samples + offset)[0]
        left = np.median(differences, axis=0)
        spread = np.median(np.abs(differences - left), axis=0).mean(axis=1)
        offset -= pairs.integrate(left, 1 / (spread + _NOISE) ** 2, region)
    usual = np.median(samples, axis=0)
    change = np.median(np.abs(samples - usual), axis=0).max(axis=2)
    around = float(np.median(change[~given])) if not given.all() else 0.0
    opaque = (gain[..., 0] > 1 / (1 - _MAX_OPACITY)) | (change < (1 - _MAX_OPACITY) * around - _NOISE / 2)
    usual[~(opaque & given)] = np.nan
    if np.count_nonzero(opaque & given) > _OPAQUE_SHARE * np.count_nonzero(region):
        return Overlay(np.ones_like(gain), np.zeros_like(usual), given, usual)
    opaque |= _find_rim(gain * samples + offset, gain[..., 0], region)
    return Overlay(gain, offset.astype(np.float32), given & dilate(opaque, 1), usual)


def is_shown(overlay: Overlay, canvas: np.ndarray) -> bool:
    """Return whether an (h, w, C) canvas has the overlay: then taking it out makes its edges smoother."""
    square = np.ones((3, 3), np.uint8)
    solid = ~np.isnan(overlay.usual[..., 0])
    edges = ~dilate(solid, 2) & (cv2.morphologyEx(overlay.gain, cv2.MORPH_GRADIENT, square) > 0.1)
    if np.count_nonzero(edges) > 0.1 * np.count_nonzero(solid):
        cleaned = overlay.gain * canvas + overlay.offset
        before, after = (
            cv2.morphologyEx(each, cv2.MORPH_GRADIENT, square)[edges] for each in (canvas, cleaned)
        )
        # Inverting also strengthens the picture's own detail, whether the overlay is there or not.
        gains = overlay.gain[edges].reshape(len(after), *[1] * (after.ndim - 1))
        return bool((after / gains).mean() < before.mean())
    errors = np.abs(canvas - overlay.usual).max(axis=2)[solid]
    return bool(errors.size and np.median(errors) < _MAX_OPAQUE_ERROR)


def _fit_slopes(
    differences: np.ndarray, levels: np.ndarray, *, free_offsets: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit `differences = slope * levels` for each pair, by least absolute errors over its (T, C) values.

    With `free_offsets` each channel also gets a constant. Return the slopes, the (T, pairs, C) errors,
    and the slopes' inverse variances.
    """
    weights = np.ones((*differences.shape[:2], 1), np.float32)
    for _ in range(_REWEIGHTINGS):
        if free_offsets:
            shares = weights / weights.sum(axis=0)
            differences, levels = (each - (shares * each).sum(axis=0) for each in (differences, levels))
        power = (weights * levels * levels).sum(axis=(0, 2)) + 1e-2
        slopes = (weights * levels * differences).sum(axis=(0, 2)) / power
        errors = differences - slopes[:, None] * levels
        weights = 1 / (np.abs(errors).mean(axis=2, keepdims=True) + _NOISE)
    return slopes, errors, power * np.median(weights[..., 0], axis=0)


def _main_colour(differences: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the (C,) colour that best explains the pairs at the overlay's edges, and if it has others."""

    def error_of(colour: np.ndarray, free_offsets: bool = False) -> float:
        errors = _fit_slopes(differences, means - colour, free_offsets=free_offsets)[1]
        return float(np.log(np.abs(errors).mean(axis=2) + _NOISE).mean())

    channels = means.shape[2]
    # White and black, in RGB and in Y'CbCr.
    starts = [
        np.array([level] + [rest] * (channels - 1), np.float32)
        for level in (0.9, 0.1)
        for rest in (level, 0.5)
    ]
    colour = min(starts, key=error_of)
    for _ in range(12):
        slopes, errors, _ = _fit_slopes(differences, means - colour, free_offsets=False)
        weights = slopes[:, None] / (np.abs(errors).mean(axis=2, keepdims=True) + _NOISE)
        step = -(weights * errors).sum(axis=(0, 1)) / ((weights * slopes[:, None]).sum(axis=(0, 1)) + 1e-6)
        colour = min(
            (np.clip(colour + size * step, 0, 1).astype(np.float32) for size in (1, 4, 16)), key=error_of
        )
    return colour, error_of(colour, True) < error_of(colour) + np.log(_MANY_COLOURS_GAIN)


def _find_rim(pictures: np.ndarray, gain: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Return where the overlay still shows in its (T, h, w, C) inverted frames, as it does after compression.

    That is all of the bool `region` if it is rougher than the picture around it: a partly filled outline
    would still be readable. Otherwise it is the single edges that are.
    """
    roughness = np.median([np.abs(cv2.Laplacian(each[..., 0], cv2.CV_32F)) for each in pictures], axis=0)
    roughness, around = cv2.blur(roughness / gain, (3, 3)), ~dilate(region, 2)
    if region.any() and around.any():
        inside, outside = (np.median(roughness[part]) for part in (region, around))
        if inside > _RIM_RATIO * outside + _NOISE / 2:
            return region
    edges = cv2.morphologyEx(gain, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) > 0.1
    away = (~edges).astype(np.float32)
    usual = cv2.blur(roughness * away, (31, 31)) / (cv2.blur(away, (31, 31)) + 1e-3)
    return np.asarray(edges & (roughness > _RIM_RATIO * usual + 4 * _NOISE))
