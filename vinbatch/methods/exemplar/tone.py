"""The smooth part of a fill: a first guess, and corrections that hide its seams."""

import numpy as np

from vinbatch.methods.holes import grown
from vinbatch.motion.completion import harmonic

_MID_GREY = 0.5


def smooth_fill(canvas: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the canvas continued smoothly from its usable pixels, or mid grey if it has none."""
    return harmonic(canvas, ~usable) if usable.any() else np.full_like(canvas, _MID_GREY)


def rim_of(hole: np.ndarray) -> np.ndarray:
    """Return the pixels that touch the hole from outside."""
    return grown(hole, 1) & ~hole


def levelled(fill: np.ndarray, canvas: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """Return `fill` plus the smooth correction that makes it meet the canvas on `rim` (Pérez et al. 2003)."""
    return fill + harmonic(canvas - fill, ~rim)
