"""The interface between the pipeline and a detector of damage."""

import importlib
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

    @property
    def strictness(self) -> float:
        """The factor on a detector's thresholds: 2 at sensitivity 0, 1 at 0.5 and 1/2 at 1."""
        return 2 ** (1 - 2 * self.sensitivity)

    @abstractmethod
    def find(self, frame: int) -> np.ndarray:
        """Return the (H, W) bool mask of `frame`."""

    @abstractmethod
    def forget(self, before: int) -> None:
        """Drop whatever is kept about frames earlier than `before`."""


def detector_class(kind: str) -> type[Detector]:
    """Return the detector that `--detect` calls `kind`, importing it only now."""
    module = importlib.import_module(f"vinbatch.masks.{kind}")
    found: type[Detector] = getattr(module, kind.capitalize())
    return found
