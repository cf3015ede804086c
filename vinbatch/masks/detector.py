"""The interface between the pipeline and a detector of damage."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from vinbatch.media.window import Window
from vinbatch.motion.pairs import PairFlows


class Detector(ABC):
    """Finds holes in the progressive pictures of one shot.

    The mask of frame `n` depends only on `shot` and on frames `n - context` to `n + context`, so it
    is the same wherever the shot is split. Frames are asked for in rising order, except that a
    method may look back within its own window.
    """

    context: ClassVar[int]
    # Part of every receipt's key: raise it when the same input would give other masks.
    version: ClassVar[int] = 1

    def __init__(self, pictures: Window, flows: PairFlows, shot: range, sensitivity: float) -> None:
        self.pictures = pictures
        self.flows = flows
        self.shot = shot
        self.sensitivity = sensitivity

    @abstractmethod
    def find(self, frame: int) -> np.ndarray:
        """Return the (H, W) bool mask of `frame`."""

    @abstractmethod
    def forget(self, before: int) -> None:
        """Drop whatever is kept about frames earlier than `before`."""
