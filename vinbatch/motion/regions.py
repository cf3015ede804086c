"""Connected parts of bool masks."""

import cv2
import numpy as np


def touching(region: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Return the connected parts of the bool `region` that hold a pixel of `seeds`."""
    count, labels = cv2.connectedComponents(region.view(np.uint8))
    kept = np.zeros(count, bool)
    kept[labels[seeds & region]] = True
    return kept.take(np.asarray(labels, np.int32))
