"""Hofer's (2012, section 4.6) foreground: where a frame and its flow differ from their repairs."""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.masks.reduced import square
from vinbatch.masks.tracker.evidence import distance
from vinbatch.motion.regions import touching


@dataclass(frozen=True)
class Parameters:
    """Hofer's parameters."""

    flow_weight: float = 1.0  # of the flow's difference beside the two of colour, 0 to 1
    threshold: float = 0.5  # on the normalised difference, 0 to 1
    filtering: bool = True  # open and close the foreground
    growth: float = 0.017  # added all round, as a share of the shorter side: 8 pixels of 480
    # Follow the first outline with the background: what was made up there is not to be trusted.
    mask_movement: bool = True


def difference(
    rgb: np.ndarray, repair: np.ndarray, slip: np.ndarray, region: np.ndarray, flow_weight: float
) -> np.ndarray:
    """Return the normalised difference, 0 to 1 (equations 4.9 to 4.13).

    `slip` is the length of the flow less the repaired flow. Each difference is scaled by a high
    percentile inside `region` and not by its maximum, which one stray pixel would set.
    """
    labs = (cv2.cvtColor(image, cv2.COLOR_RGB2Lab) for image in (rgb, repair))
    total = _scaled(distance(rgb, repair), region, 16) + _scaled(distance(*labs), region, 8)
    combined = 1 - np.exp(-total - flow_weight * _scaled(slip, region, 1))
    return (np.tanh(4 * _scaled(combined, region, 0.5) - 2) + 1) / 2


def foreground(belief: np.ndarray, parameters: Parameters) -> np.ndarray:
    """Return the bool mask of a belief from 0 to 1 (equations 4.14 to 4.16)."""
    mask = (belief >= parameters.threshold).view(np.uint8)
    if parameters.filtering:
        # Opening only decides which parts stay, or it would cut off every thin limb.
        closed = cv2.morphologyEx(mask, cv2.MORPH_CLOSE, square(1))
        return touching(closed.view(bool), cv2.erode(closed, square(1)).view(bool))
    return mask.view(bool)


def _scaled(values: np.ndarray, region: np.ndarray, least: float) -> np.ndarray:
    return np.minimum(values / max(float(np.percentile(values[region][::3], 95)), least), 1)
