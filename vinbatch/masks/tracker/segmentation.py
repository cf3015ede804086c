"""Classifying pixels as object or background: colour models, Hofer's difference measure and smoothing."""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.imaging.regions import keep_seeded, square_kernel

_CALIBRATION_BINS = 16  # histogram bins of `calibrate_odds`
_NEIGHBOUR_DISTANCES = 1, 3, 7  # pixels to the neighbours that influence a pixel
_LAB_WEIGHTS = np.array([0.7, 1.5, 1.5], np.float32)  # make lightness count less than hue
_EDGE_CONTRAST = 14  # the distance in weighted Lab that counts as an edge
_NEIGHBOUR_WEIGHT = 0.25  # log odds from one certain neighbour of the same colour
_MEAN_FIELD_ROUNDS = 4  # iterations of `smooth_probabilities`

_CELLS = 9  # spatial bins of a colour histogram, across and down
_SPAN = 3.0  # the cells cover this many times the square root of the object's area
_BINS = 12  # for each of L, a and b
_LAB_RANGES = (0, 256), (80, 176), (80, 176)
_COLOURS = _BINS**3
_RARE = 2e-4  # likelihood of a colour that was never seen


def logit(belief: np.ndarray, doubt: float) -> np.ndarray:
    """Convert probabilities to log odds, with `doubt` added to both sides to keep them finite."""
    return np.log((belief + doubt) / (1 - belief + doubt))


def calibrate_odds(measure: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Convert a per-pixel `measure`, 0 to 1, to log odds of being object.

    The odds compare its histograms under the weights `inside` and `outside`. A measure that does not
    separate them, such as motion when the object is still, gives zero.
    """
    levels = np.clip(measure * _CALIBRATION_BINS, 0, _CALIBRATION_BINS - 1).astype(np.intp)
    shares = []
    for weights in (inside, outside):
        counts = np.convolve(
            np.bincount(levels.ravel(), weights.ravel(), _CALIBRATION_BINS), (1, 2, 1), "same"
        )
        shares.append(counts / (counts.sum() + 1e-9) + 0.004)
    return np.log(shares[0] / shares[1]).astype(np.float32)[levels]


def smooth_probabilities(odds: np.ndarray, rgb: np.ndarray) -> np.ndarray:
    """Convert (H, W) log odds to probabilities, smoothed except across the edges of the uint8 image `rgb`.

    This is mean-field inference in a contrast-sensitive Potts model. It lowers the same kind of energy as
    GrabCut (Rother et al. 2004), but takes any evidence and stays soft.
    """
    colour = to_weighted_lab(rgb) / _EDGE_CONTRAST
    pairs: list[tuple[tuple[slice, slice], ...]] = []
    pairs += [
        (np.s_[:, :-reach], np.s_[:, reach:]) for reach in _NEIGHBOUR_DISTANCES if reach < odds.shape[1]
    ]
    pairs += [
        (np.s_[:-reach, :], np.s_[reach:, :]) for reach in _NEIGHBOUR_DISTANCES if reach < odds.shape[0]
    ]
    links = [
        _NEIGHBOUR_WEIGHT / (1 + pixel_distance(colour[near], colour[far]) ** 2) ** 2 for near, far in pairs
    ]
    sides = np.tanh(odds / 2)
    for _ in range(_MEAN_FIELD_ROUNDS):
        total = odds.copy()
        for (near, far), link in zip(pairs, links, strict=True):
            total[near] += link * sides[far]
            total[far] += link * sides[near]
        sides = np.tanh(total / 2)
    return (sides + 1) / 2


def to_weighted_lab(rgb: np.ndarray) -> np.ndarray:
    """Convert uint8 RGB to float32 Lab centred on zero, with lightness weighted less than hue."""
    return cv2.transform(cv2.cvtColor(rgb, cv2.COLOR_RGB2Lab) - np.float32(128), np.diag(_LAB_WEIGHTS))


def pixel_distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the (H, W) Euclidean distance between two (H, W, C) images at each pixel."""
    gap = cv2.absdiff(first, second).astype(np.float32)
    return np.sqrt(cv2.transform(gap * gap, np.ones((1, gap.shape[2]))))


def _blur_matrix(count: int, sigma: float) -> np.ndarray:
    """Return the (count, count) matrix that applies a Gaussian blur along one axis of a histogram."""
    weights = np.exp(-0.5 * (np.subtract.outer(*[np.arange(count)] * 2) / sigma) ** 2)
    weights[weights < 0.01] = 0  # or their products fall below float32's normal range, which is slow
    return (weights / weights.sum(axis=0)).astype(np.float32)


_PLACE_BLUR = np.kron(*[_blur_matrix(_CELLS, 0.7)] * 2)
_BIN_BLUR = _blur_matrix(_BINS, 0.45)


def histogram_bins(lab: np.ndarray, belief: np.ndarray, size: float) -> np.ndarray:
    """Return each pixel's (H, W) bin in a joint histogram of Lab colour and position.

    Positions are relative to the centroid of the probability map `belief`, and scaled by the object's
    `size`.
    """
    moments = cv2.moments(belief)
    centre = np.array([moments["m10"], moments["m01"]]) / max(moments["m00"], 1e-9)
    height, width = lab.shape[:2]
    across, down = (
        np.clip(((np.arange(count) - middle) / (_SPAN * size) + 0.5) * _CELLS, 0, _CELLS - 1).astype(np.intp)
        for count, middle in zip((width, height), centre, strict=True)
    )
    index = down[:, None] * _CELLS + across
    for channel, (low, high) in zip(cv2.split(lab), _LAB_RANGES, strict=True):
        table = np.clip((np.arange(256) - low) * _BINS // (high - low), 0, _BINS - 1).astype(np.uint8)
        index = index * _BINS + cv2.LUT(channel, table)
    return index


@dataclass(frozen=True)
class ColourHistogram:
    """A normalised (positions, colours) histogram over the bins of `histogram_bins`."""

    shares: np.ndarray

    @classmethod
    def from_pixels(cls, index: np.ndarray, weights: np.ndarray) -> "ColourHistogram":
        """Return the smoothed, weighted histogram of pixels over colour and coarse position, given each
        pixel's bin.

        The bins come from `histogram_bins`.
        """
        counts = np.bincount(index.ravel(), weights.ravel(), _CELLS**2 * _COLOURS).astype(np.float32)
        counts = counts.reshape(-1, _BINS) @ _BIN_BLUR.T
        for inner in (_BINS, _BINS**2):
            counts = _BIN_BLUR @ counts.reshape(-1, _BINS, inner)
        return cls(_PLACE_BLUR @ counts.reshape(-1, _COLOURS) / np.float32(weights.sum() + 1e-9) + 1e-15)

    def update(self, index: np.ndarray, weights: np.ndarray, rate: float) -> "ColourHistogram":
        """Return this histogram moved towards that of new pixels by the share `rate`."""
        return ColourHistogram(self.shares + rate * (self.from_pixels(index, weights).shares - self.shares))

    def log_likelihood(self, index: np.ndarray) -> np.ndarray:
        """Return the log likelihood of each pixel's colour at its position, given its bin `index`."""
        table = self.shares + self.shares.sum(axis=0) * (0.3 / _CELLS**2)
        table /= table.sum(axis=1, keepdims=True) + 1e-9
        return np.log(table.take(index) + _RARE)


@dataclass(frozen=True)
class TrackerParameters:
    """The parameters of Hofer's (2012, section 4.6) tracker."""

    flow_weight: float = 1.0  # of the flow's difference beside the two of colour, 0 to 1
    threshold: float = 0.5  # on the normalised difference, 0 to 1
    filtering: bool = True  # open and close the foreground
    growth: float = 0.017  # added all round, as a share of the shorter side: 8 pixels of 480
    # Trust the background less where it was synthesised under the first outline.
    mask_movement: bool = True


def repair_difference(
    rgb: np.ndarray, repair: np.ndarray, slip: np.ndarray, region: np.ndarray, flow_weight: float
) -> np.ndarray:
    """Return how much each pixel differs from the inpainted background, 0 to 1 (equations 4.9 to 4.13).

    `slip` is the distance between the flow and the background's flow. Each difference is scaled by a high
    percentile inside `region`, because one outlier would set its maximum.
    """
    labs = (cv2.cvtColor(image, cv2.COLOR_RGB2Lab) for image in (rgb, repair))
    total = _normalise(pixel_distance(rgb, repair), region, 16) + _normalise(pixel_distance(*labs), region, 8)
    combined = 1 - np.exp(-total - flow_weight * _normalise(slip, region, 1))
    return (np.tanh(4 * _normalise(combined, region, 0.5) - 2) + 1) / 2


def threshold_foreground(belief: np.ndarray, parameters: TrackerParameters) -> np.ndarray:
    """Threshold a probability map to a bool mask, and remove specks from it (equations 4.14 to 4.16)."""
    mask = (belief >= parameters.threshold).view(np.uint8)
    if parameters.filtering:
        # Opening only decides which parts stay, or it would cut off every thin limb.
        closed = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, square_kernel(1))
        return keep_seeded(closed.view(bool), cv2.erode(closed, square_kernel(1)).view(bool))
    return mask.view(bool)


def _normalise(values: np.ndarray, region: np.ndarray, least: float) -> np.ndarray:
    """Divide `values` by their 95th percentile in `region`, or by `least` if larger, and cap them at 1."""
    return np.minimum(values / max(float(np.percentile(values[region][::3], 95)), least), 1)
