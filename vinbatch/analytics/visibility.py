"""A model of how likely a repair is to be seen, computed without the true picture."""

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture


def most_visible(after: Picture, hole: np.ndarray, previous: Picture | None) -> tuple[float, Rect]:
    """Return the frame's score and the bounds of the hole that is most likely to be seen."""
    x, y, width, height = cv2.boundingRect(hole.view(np.uint8))
    bounds = Rect(x, y, x + width, y + height)
    window = bounds.padded(8) & after.rect
    grey, inside = after.grey8(window)[::4, ::4], hole[window.slices][::4, ::4]
    if inside.all() or not inside.any():
        return 0.0, bounds
    return float(abs(grey[inside].mean() - grey[~inside].mean()) / (grey[~inside].std() + 4)), bounds
