"""Faint and soft specks, which can be told only on calm ground and only on a dirty print.

Where both neighbours show the same thing and the picture around a spot shows it too, nothing but
grain competes with the spot. It is then measured against that grain, whatever its own shape.
"""

from collections.abc import Iterator

import cv2
import numpy as np

from vinbatch.masks.dirt.comparison import Comparison
from vinbatch.masks.dirt.specks import RING, USUAL_AREA, Speck, unrest_around
from vinbatch.masks.dirt.spots import Spots
from vinbatch.masks.reduced import square
from vinbatch.methods.holes import grown

_FAINTEST = 4  # grey levels
_WIDEST = 7  # radius; what is broader and faint may be smoke or shade
# More contrast or area than this adds no certainty, so that a bright hand cannot outweigh its motion.
_FULL_CONTRAST, _FULL_AREA = 30, 60
_NEAR, _AROUND, _QUARREL_CAP = 7, 21, 10
# What a grey level of each sign that a spot belongs to the scene counts against it.
_UNREST, _QUARREL, _RELIEF = 0.5, 0.3, 0.05
_CALM_RATIO, _CALM_LEVELS = 2, 2  # calm ground differs little more than most of the picture does
# The certainty asked falls from the first figure to the second as sure specks grow in number.
_SURE, _LIKELY = 4.0, 1.8
_FEW_SPECKS, _MANY_SPECKS = 1, 5
_SURE_BY_CHANCE = 0.01  # the share of spots that look sure on a clean picture of water or leaves
# Hard specks alone do not lower it: some must be this plain, yet under this many grey levels.
_PLAIN, _FAINT = 3.0, 20


def faint_specks(plain: Comparison, mended: Comparison, strictness: float) -> Iterator[Speck]:
    """Yield the specks that stand out of the grain, or none if too few do so clearly.

    The comparisons are those of `Specks`.
    """
    faintest = _FAINTEST * strictness
    bright, dark = mended.excess(1), mended.excess(-1)
    contrast = cv2.max(bright, dark)
    seeds = plain.seeds(faintest)
    spots = Spots(contrast, (contrast > faintest) & grown(seeds, 2))
    # A shifted edge is bright on one side and dark on the other, and the two cancel.
    leads = spots.mean(bright) - spots.mean(dark)
    contrasts = np.minimum(np.abs(leads), _prominences(spots, plain.grey, leads > 0))
    strengths = np.minimum(np.sqrt(contrasts * spots.mean(plain.firm)), _FULL_CONTRAST)
    strengths *= (np.minimum(spots.areas, _FULL_AREA) / USUAL_AREA) ** 0.25
    certainties = strengths / _doubts(spots, plain, mended) / strictness * (spots.mean(seeds) > 0)

    sure = float(np.count_nonzero(certainties > _SURE)) - _SURE_BY_CHANCE * len(certainties)
    sure = min(sure, float(np.count_nonzero((certainties > _PLAIN) & (np.abs(leads) < _FAINT))))
    if sure < _FEW_SPECKS:
        return
    needed = np.interp(sure, (_FEW_SPECKS, _MANY_SPECKS), (_SURE, _LIKELY))
    levels, calm = spots.mean(plain.grey), _calm(plain.unrest)
    for index in np.flatnonzero(certainties > needed).tolist():
        rect, core = spots.crop(index, RING)
        unrest = unrest_around(plain, rect, core)
        if unrest < calm:
            sign = 1 if leads[index] > 0 else -1
            yield Speck(rect, core, sign, levels[index], abs(leads[index]), unrest, certainties[index])


def _prominences(spots: Spots, grey: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """Return how far each spot stands out of its own picture."""
    above, below = (
        spots.mean(cv2.morphologyEx(grey, hat, square(_WIDEST)))
        for hat in (cv2.MORPH_TOPHAT, cv2.MORPH_BLACKHAT)
    )
    return np.where(bright, above, below)


def _doubts(spots: Spots, plain: Comparison, mended: Comparison) -> np.ndarray:
    """Return what speaks against each spot; infinity where the neighbours show motion around it."""
    quarrel = cv2.absdiff(*mended.seen)
    near = spots.mean(cv2.blur(quarrel, (_NEAR, _NEAR)))
    around = cv2.blur(np.minimum(quarrel, _QUARREL_CAP), (_AROUND, _AROUND))
    relief = spots.mean(cv2.morphologyEx(mended.seen[0], cv2.MORPH_GRADIENT, square(2)))
    doubts = 1 + _UNREST * spots.mean(plain.unrest) + _QUARREL * near + _RELIEF * relief
    return np.where(spots.mean(around) < _calm(around), doubts, np.inf)


def _calm(mismatch: np.ndarray) -> float:
    """Return the most that a smoothed `mismatch` reaches through grain alone."""
    return _CALM_RATIO * float(np.median(mismatch[::8, ::8])) + _CALM_LEVELS
