"""A picture with a hole, at sizes that halve."""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.imaging.resize import halve
from vinbatch.methods.exemplar.scene import source_centres


@dataclass(frozen=True)
class Level:
    """Pictures of one size. A pixel is hole if any part of it is, and usable only if all of it is."""

    layers: list[np.ndarray]
    hole: np.ndarray
    usable: np.ndarray

    @property
    def depth(self) -> np.ndarray:
        """Each pixel's distance from the outside of the hole."""
        return cv2.distanceTransform(self.hole.view(np.uint8), cv2.DIST_L2, 3)

    def halved(self) -> "Level":
        hole, unusable = (halve(mask * np.uint8(255)) > 0 for mask in (self.hole, ~self.usable))
        return Level([halve(layer) for layer in self.layers], hole, ~unusable)


def pyramid(finest: Level, radius: int) -> list[Level]:
    """Return levels from fine to coarse, until a patch about spans the hole or sources run short."""
    levels = [finest]
    while levels[-1].depth.max() > 1.5 * radius:
        coarser = levels[-1].halved()
        if source_centres(coarser.usable, radius).sum() < (2 * radius + 1) ** 2:
            break
        levels.append(coarser)
    return levels
