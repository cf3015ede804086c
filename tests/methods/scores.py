"""Scoring a repair against the truth."""

import numpy as np


def psnr(result, truth, where):
    """Return the PSNR in dB over the pixels of a bool mask, for canvases whose peak is 1."""
    return -10 * np.log10(np.square(result - truth)[where].mean() + 1e-10)
