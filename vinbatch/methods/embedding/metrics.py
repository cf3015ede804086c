"""The ways to compare patches (Ebdelli 2014, section 4.1).

Target patches are (N, D), with an (N, D) mask of their `known` samples. Neighbours are (N, K, D).
"""

from typing import Literal

import numpy as np

Metric = Literal["ssd", "bhattacharyya", "bh1", "ssim", "nmi", "kl", "dot"]

_BINS = 16  # of a patch's histogram
_SSIM_CONSTANTS = 0.01**2, 0.03**2
_LEAST_SHARE = 1e-4  # of a histogram's bin, so that an empty one does not make a divergence infinite
_ORIENTATIONS = 7  # that a dominant gradient is rounded to
_CELL = 4  # pixels; side of the squares that each have one dominant gradient
_FLAT = 0.02  # a weaker gradient, as a share of peak per pixel, has no orientation


def patch_distance_matrix(
    targets: np.ndarray, known: np.ndarray, neighbours: np.ndarray, metric: Metric, channels: int = 1
) -> np.ndarray:
    """Return the (N, K) distances from each target patch's known samples to its K neighbours.

    For "dot", a patch's D samples must be a square of pixels with `channels` components each.
    """
    shares, targets = (
        (known / np.maximum(known.sum(axis=1, keepdims=True), 1)).astype(np.float32),
        targets[:, None],
    )
    if metric == "ssim":
        return 1 - _ssim(targets, neighbours, shares)
    if metric == "nmi":
        return 1 - _mutual_information(targets, neighbours, shares)
    if metric == "dot":
        own, others = (_orientations(patches, known, channels) for patches in (targets, neighbours))
        return np.asarray((own != others).mean(axis=2))
    squares = _weighted_mean(np.square(neighbours - targets), shares)
    if metric == "ssd":
        return squares
    own, others = (_histograms(_bins(patches), shares, _BINS) for patches in (targets, neighbours))
    if metric == "kl":
        return np.maximum((own * np.log((own + _LEAST_SHARE) / (others + _LEAST_SHARE))).sum(axis=2), 0)
    apart = np.sqrt(np.maximum(1 - np.sqrt(own * others).sum(axis=2), 0))
    return np.asarray(squares * (apart if metric == "bh1" else 1 + apart))  # equations 4.1 and 4.2


def _bins(patches: np.ndarray) -> np.ndarray:
    """Return the histogram bin of each sample."""
    return (patches * _BINS).clip(0, _BINS - 1).astype(int)


def _histograms(bins: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
    """Return the (N, K, count) histograms of (N, K, D) bin numbers, weighted by (N, D) `shares`."""
    patches = bins.shape[0] * bins.shape[1]
    numbers = bins + count * np.arange(patches).reshape(*bins.shape[:2], 1)
    weights = np.broadcast_to(shares[:, None], bins.shape)
    return np.bincount(numbers.ravel(), weights.ravel(), patches * count).reshape(*bins.shape[:2], count)


def _mutual_information(first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the (N, K) normalised mutual information of patches: 1 if one's samples tell the other's."""
    joint = _histograms(_bins(first) * _BINS + _bins(second), shares, _BINS**2)
    table = joint.reshape(*joint.shape[:2], _BINS, _BINS)
    one, two, both = (
        -(each * np.log(np.maximum(each, 1e-12))).sum(axis=2)
        for each in (table.sum(axis=3), table.sum(axis=2), joint)
    )
    return np.asarray(np.clip((one + two - both) / np.sqrt(np.maximum(one * two, 1e-6)), 0, 1))


def _orientations(patches: np.ndarray, known: np.ndarray, channels: int) -> np.ndarray:
    """Return (N, K, cells): the orientation of each cell's strongest known gradient, or -1 if it is flat."""
    side = round((known.shape[1] / channels) ** 0.5)
    grey = patches.reshape(*patches.shape[:2], side, side, channels).mean(axis=4)
    seen = known.reshape(-1, 1, side, side, channels)[..., 0]
    cell = min(_CELL, side - 1)
    end = (side - 1) // cell * cell
    here, right, below = np.s_[..., :end, :end], np.s_[..., :end, 1 : end + 1], np.s_[..., 1 : end + 1, :end]
    slopes = (grey[right] - grey[here] + 1j * (grey[below] - grey[here])) * (
        seen[here] & seen[right] & seen[below]
    )
    cells = slopes.reshape(*grey.shape[:2], -1, cell, end // cell, cell).swapaxes(3, 4)
    cells = cells.reshape(*grey.shape[:2], -1, cell * cell)
    strongest = np.take_along_axis(cells, np.abs(cells).argmax(axis=3)[..., None], axis=3)[..., 0]
    return np.where(
        np.abs(strongest) > _FLAT, np.rint(np.angle(strongest) / np.pi * _ORIENTATIONS) % _ORIENTATIONS, -1
    )


def _weighted_mean(samples: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the (N, K) means of (N, K, D) samples, weighted by (N, D) shares that add up to 1."""
    return np.asarray((samples @ shares[..., None])[..., 0])


def _ssim(first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the (N, K) structural similarity between patches, with their samples weighted by `shares`."""
    one, two = _weighted_mean(first, shares), _weighted_mean(second, shares)
    first, second = first - one[..., None], second - two[..., None]
    low, high = _SSIM_CONSTANTS
    structure = (2 * _weighted_mean(first * second, shares) + high) / (
        _weighted_mean(first**2 + second**2, shares) + high
    )
    return np.asarray(structure * (2 * one * two + low) / (one**2 + two**2 + low))
