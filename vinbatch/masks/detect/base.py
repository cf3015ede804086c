"""The interface between the pipeline and a detector, and what several detectors share."""

import importlib
from abc import ABC, abstractmethod
from typing import ClassVar

import cv2
import numpy as np

from vinbatch.imaging.resize import size_within
from vinbatch.imaging.warping import resize_flow
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameCache, FrameWindow
from vinbatch.motion.dense import PairFlows

# detectors downscale to at most this area, so their sizes suit SD and 4K
_WORKING_PIXELS = 1_000_000

_FLOW_SPACING = 4  # pixels between the flow vectors that `SceneMotion` keeps
# Optical flow sticks to a strong line, so it is read this many pixels to each side of one.
SIDE_OFFSET = 18


def working_luma(picture: Picture) -> np.ndarray:
    """Return the picture's (h, w) uint8 luma, downscaled to the size at which detectors work."""
    return cv2.resize(
        picture.grey8(), size_within(picture.rect, _WORKING_PIXELS), interpolation=cv2.INTER_AREA
    )


class Detector(ABC):
    """Finds damage in the progressive pictures of one shot.

    The mask of frame `n` depends only on `shot` and on frames `n - context` to `n + context`, so it is
    the same wherever the shot is split. Frames are requested in rising order, except that a method may
    look back within its own window.

    A subclass's name and `version` are part of stored segment keys.
    """

    context: ClassVar[int]
    # Part of every receipt's key: raise it when the same input would give other masks.
    version: ClassVar[int] = 1

    def __init__(self, pictures: FrameWindow, flows: PairFlows, shot: range, sensitivity: float) -> None:
        self.pictures = pictures
        self.flows = flows
        self.backend = flows.backend
        self.shot = shot
        self.sensitivity = sensitivity

    @property
    def strictness(self) -> float:
        """The factor on a detector's thresholds: 2 at sensitivity 0, 1 at 0.5 and 1/2 at 1."""
        return 2 ** (1 - 2 * self.sensitivity)

    @abstractmethod
    def find(self, frame: int) -> np.ndarray:
        """Return the (H, W) bool mask of the damage in `frame`."""

    @abstractmethod
    def forget(self, before: int) -> None:
        """Drop cached data about frames earlier than `before`."""


def detector_class(kind: str) -> type[Detector]:
    """Import and return the detector class for a value of `--detect`."""
    module = importlib.import_module(f"vinbatch.masks.detect.{kind}")
    found: type[Detector] = getattr(module, kind.capitalize())
    return found


class SceneMotion:
    """Measures how far the scene moves past fixed points of the frame. Flow is computed on demand."""

    def __init__(self, flows: PairFlows, grey: FrameCache[np.ndarray]) -> None:
        self._flows = flows
        self._grey = grey
        self._cached_flows = FrameCache(self._flow_to_next)

    def displacement(self, points: np.ndarray, frames: range) -> np.ndarray:
        """Return the (frames, N, 2) motion of the scene since the first of `frames`, at (N, 2) points."""
        height, width = self._grey[frames.start].shape
        columns, rows = np.clip(points, 0, (width - 1, height - 1)).astype(int).T // _FLOW_SPACING
        steps = [self._cached_flows[frame][rows, columns] for frame in frames[:-1]]
        return np.cumsum([np.zeros(points.shape), *steps], axis=0)

    def forget(self, before: int) -> None:
        """Drop the cached flow of frames earlier than `before`."""
        self._cached_flows.forget(before)

    def _flow_to_next(self, frame: int) -> np.ndarray:
        """Return the flow from `frame` to the next, subsampled, in pixels of the working size."""
        height, width = self._grey[frame].shape
        flow = resize_flow(self._flows.coarse(frame, frame + 1), height, width)
        return cv2.resize(flow, (-(-width // _FLOW_SPACING), -(-height // _FLOW_SPACING)))
