"""A first guess at the flow between two crops, for the exact matching to start from."""

from collections.abc import Sequence

import cv2
import numpy as np

from vinbatch.imaging.warping import pixel_grid
from vinbatch.motion.dense import dense_flow, fill_grey

_WINDOW = 17, 17
# Where a mismatch cannot be measured, it is taken to be this many grey levels, with this weight.
_UNCHECKED_LEVELS, _UNCHECKED_WEIGHT = 10, 0.1


def rough_flows(
    greys: Sequence[np.ndarray], holes: Sequence[np.ndarray], pan: np.ndarray | None
) -> list[np.ndarray]:
    """Return the flow both ways between two uint8 crops with bool holes.

    With a `pan`, a second search sets out from that step. A subject that the camera follows stays
    nearly at rest, so the second counts only where it fits far better.
    """
    filled = list(map(fill_grey, greys, holes))
    flows = [dense_flow(*filled[::order], rough=True) for order in (1, -1)]
    if pan is not None:
        for flow, order in zip(flows, (1, -1), strict=True):
            panned = dense_flow(*filled[::order], rough=True, start=order * pan)
            own, rival = (_mismatch(filled[::order], holes[::order], each) for each in (flow, panned))
            cv2.copyTo(panned, (2 * rival + 2 < own).view(np.uint8), flow)
    return flows


def _mismatch(greys: Sequence[np.ndarray], holes: Sequence[np.ndarray], flow: np.ndarray) -> np.ndarray:
    """Return the mean difference round each pixel, over what both pictures show."""
    ends = flow + pixel_grid(*flow.shape[:2])
    shown = cv2.remap((~holes[1]).view(np.uint8), ends, None, cv2.INTER_NEAREST) * ~holes[0]
    errors = cv2.absdiff(greys[0], cv2.remap(greys[1], ends, None, cv2.INTER_LINEAR)) * shown
    total, share = (cv2.boxFilter(image, cv2.CV_32F, _WINDOW) for image in (errors, shown))
    return (total + _UNCHECKED_WEIGHT * _UNCHECKED_LEVELS) / (share + _UNCHECKED_WEIGHT)
