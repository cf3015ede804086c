"""Turning measurements into log odds that a pixel belongs to the object, and smoothing those."""

import cv2
import numpy as np

_LEVELS = 16
_REACHES = 1, 3, 7
_LAB_WEIGHTS = np.array([0.7, 1.5, 1.5], np.float32)
_EDGE = 14  # the distance in colour that counts as an edge
_STIFFNESS = 0.25  # log odds that one sure neighbour of the same colour gives
_ROUNDS = 4


def logit(belief: np.ndarray, doubt: float) -> np.ndarray:
    return np.log((belief + doubt) / (1 - belief + doubt))


def calibrated(measure: np.ndarray, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Return log odds from a `measure` of 0 to 1, by how it is spread `inside` and `outside` the object.

    A measure that does not tell them apart in this frame, like motion when the object stands
    still, so counts for nothing.
    """
    levels = np.clip(measure * _LEVELS, 0, _LEVELS - 1).astype(np.intp)
    shares = []
    for weights in (inside, outside):
        counts = np.convolve(np.bincount(levels.ravel(), weights.ravel(), _LEVELS), (1, 2, 1), "same")
        shares.append(counts / (counts.sum() + 1e-9) + 0.004)
    return np.log(shares[0] / shares[1]).astype(np.float32)[levels]


def segmented(odds: np.ndarray, rgb: np.ndarray) -> np.ndarray:
    """Return beliefs from 0 to 1 that follow `odds` and change only at edges of the picture.

    This is mean-field inference in a contrast-sensitive Potts model. It lowers the same kind of
    energy as GrabCut's cut (Rother et al. 2004), but takes any evidence and stays soft.
    """
    colour = weighted_lab(rgb) / _EDGE
    pairs: list[tuple[tuple[slice, slice], ...]] = []
    pairs += [(np.s_[:, :-reach], np.s_[:, reach:]) for reach in _REACHES if reach < odds.shape[1]]
    pairs += [(np.s_[:-reach, :], np.s_[reach:, :]) for reach in _REACHES if reach < odds.shape[0]]
    links = [_STIFFNESS / (1 + distance(colour[near], colour[far]) ** 2) ** 2 for near, far in pairs]
    sides = np.tanh(odds / 2)
    for _ in range(_ROUNDS):
        total = odds.copy()
        for (near, far), link in zip(pairs, links, strict=True):
            total[near] += link * sides[far]
            total[far] += link * sides[near]
        sides = np.tanh(total / 2)
    return (sides + 1) / 2


def weighted_lab(rgb: np.ndarray) -> np.ndarray:
    """Return float32 Lab around zero, in which light and shade count for less than hue."""
    return cv2.transform(cv2.cvtColor(rgb, cv2.COLOR_RGB2Lab) - np.float32(128), np.diag(_LAB_WEIGHTS))


def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the Euclidean distance between two images at each pixel."""
    gap = cv2.absdiff(first, second).astype(np.float32)
    return np.sqrt(cv2.transform(gap * gap, np.ones((1, gap.shape[2]))))
