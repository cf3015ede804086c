"""Estimating patches from their nearest neighbours, many at once (Ebdelli 2014, sections 3.2 and 4.1).

Targets are (N, D), with a (N, D) mask of the `known` samples, the template; neighbours are (N, K, D).
"""

from typing import Literal

import numpy as np

Metric = Literal["ssd", "bhattacharyya", "ssim"]

_BINS = 16
_SSIM_CONSTANTS = 0.01**2, 0.03**2
_RIDGE = 0.03  # keeps LLE from fitting the template's noise with large weights of both signs
_NMF_UPDATES = 40
_TINY = 1e-12


def distances(targets: np.ndarray, known: np.ndarray, neighbours: np.ndarray, metric: Metric) -> np.ndarray:
    """Return the (N, K) distances between each template and its neighbours."""
    shares = (known / np.maximum(known.sum(axis=1, keepdims=True), 1)).astype(np.float32)
    if metric == "ssim":
        return 1 - _ssim(targets[:, None], neighbours, shares)
    squares = _mean(np.square(neighbours - targets[:, None]), shares)
    if metric == "ssd":
        return squares
    overlap = np.sqrt(_histograms(targets[:, None], shares) * _histograms(neighbours, shares)).sum(axis=2)
    return np.asarray(squares * (1 + np.sqrt(np.maximum(1 - overlap, 0))))  # equation 4.2


def best_weights(
    targets: np.ndarray, known: np.ndarray, neighbours: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """Return the (N, K) weights of template matching, LLE or NMF: whichever fits the template best.

    Neighbours come nearest first, and only the `used` ones get a weight.
    """
    template = (targets * known).astype(np.float64)
    gaps = (neighbours - targets[:, None]) * known[:, None]
    local = (gaps @ gaps.transpose(0, 2, 1)).astype(np.float64)
    leaning, energy = (gaps @ template[..., None])[..., 0], np.square(template).sum(axis=1, keepdims=True)
    # The neighbours' products with each other and with the template follow from those of the gaps.
    gram, products = local + leaning[:, None] + (leaning + energy)[..., None], leaning + energy
    lle = lle_weights(local, used)
    rivals = np.stack([np.eye(used.shape[1])[:1].repeat(len(used), 0), lle, nmf_weights(gram, products, lle)])
    errors = np.einsum("rnk,nkj,rnj->rn", rivals, gram, rivals) - 2 * (rivals * products).sum(axis=2)
    return np.asarray(rivals[errors.argmin(axis=0), np.arange(len(used))].astype(np.float32))


def lle_weights(local: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the weights that add up to 1, from the (N, K, K) local Gram matrices (equation 3.2)."""
    ridge = _RIDGE * local[:, :1, :1] * used.sum(axis=1)[:, None, None] + _TINY
    system = local * used[:, None] * used[..., None] + ridge * np.eye(used.shape[1])
    weights = np.linalg.solve(system, used[..., None].astype(np.float64))[..., 0]
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def nmf_weights(gram: np.ndarray, products: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return non-negative weights, by multiplicative updates (equation 3.4). Zeros of `start` stay."""
    weights, products, gram = np.maximum(start, 0.01 * np.abs(start)), np.maximum(products, 0), np.abs(gram)
    for _ in range(_NMF_UPDATES):
        weights = weights * products / ((gram @ weights[..., None])[..., 0] + _TINY)
    return weights


def _mean(samples: np.ndarray, shares: np.ndarray) -> np.ndarray:
    return np.asarray((samples @ shares[..., None])[..., 0])


def _ssim(first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> np.ndarray:
    one, two = _mean(first, shares), _mean(second, shares)
    first, second = first - one[..., None], second - two[..., None]
    low, high = _SSIM_CONSTANTS
    structure = (2 * _mean(first * second, shares) + high) / (_mean(first**2 + second**2, shares) + high)
    return np.asarray(structure * (2 * one * two + low) / (one**2 + two**2 + low))


def _histograms(patches: np.ndarray, shares: np.ndarray) -> np.ndarray:
    count, each, _ = patches.shape
    bins = (patches * _BINS).clip(0, _BINS - 1).astype(int) + _BINS * np.arange(count * each).reshape(
        count, each, 1
    )
    weights = np.broadcast_to(shares[:, None], patches.shape)
    return np.bincount(bins.ravel(), weights.ravel(), count * each * _BINS).reshape(count, each, _BINS)
