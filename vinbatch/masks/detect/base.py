"""The interface between the pipeline and a detector, and what several detectors share."""

import importlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.resize import resize_mask, size_within
from vinbatch.masks.archive import Mark
from vinbatch.masks.detect import candidates as candidate_marks
from vinbatch.masks.detect.candidates import CandidateFinder, MarkCandidates
from vinbatch.masks.detect.network import DIRT
from vinbatch.masks.limits import RemovalLimits, join_limits
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameCache, FrameWindow
from vinbatch.motion.dense import PairFlows

_FLOW_SPACING = 4  # pixels between the flow vectors that `SceneMotion` keeps
# Optical flow sticks to a strong line, so it is read this many pixels to each side of one.
SIDE_OFFSET = 18
# The version of each detector that works on a whole item before its segments, and so is not a `Detector`.
ITEM_DETECTORS = {"logo": 1, "lost": 1}
_MODULES = {"dropouts": "dirt"}  # the detectors that have no module of their own


def working_luma(picture: Picture) -> np.ndarray:
    """Return the picture's (h, w) uint8 luma, downscaled to the size at which detectors work."""
    size = size_within(picture.rect, candidate_marks.WORKING_PIXELS)
    return cv2.resize(picture.grey8(), size, interpolation=cv2.INTER_AREA)


class DetectorSettings(NamedTuple):
    """The operator's settings: --sensitivity, --polarity and --max-size (in the source's pixels)."""

    sensitivity: float = 0.5
    polarity: str = "both"
    max_size: int | None = None
    text_areas: tuple[tuple[float, ...], ...] = ()  # --text-region: left, top, right and bottom, as shares

    def allow(self, is_bright: np.ndarray | bool, size: np.ndarray | float) -> np.ndarray:
        """Return whether marks of this polarity and size may be repaired."""
        wanted = np.logical_or(self.polarity == "both", np.equal(is_bright, self.polarity == "bright"))
        return wanted & np.less_equal(size, self.max_size or np.inf)


@dataclass(frozen=True)
class Detection:
    """What a detector finds in one frame. Pixels of the (H, W) bool `mask` without limits are replaced."""

    mask: np.ndarray
    marks: Sequence[Mark] = ()
    limits: RemovalLimits | None = None
    unfollowed: float = 0.0  # share of the picture in which the motion could not be followed


def merge_detections(detections: Sequence[Detection]) -> Detection:
    """Unite the detections of one frame. A pixel that any of them replaces has no limits."""
    if len(detections) == 1:
        return detections[0]
    replaced = np.zeros_like(detections[0].mask)
    for detection in detections:
        own = detection.mask.copy()
        if detection.limits:
            own[detection.limits.rows, detection.limits.columns] = False
        replaced |= own
    limits = [each.limits.only(~replaced[each.limits[:2]]) for each in detections if each.limits]
    return Detection(
        reduce(np.logical_or, (detection.mask for detection in detections)),
        list({mark[1:]: mark for detection in detections for mark in detection.marks}.values()),
        join_limits(limits),
        max(detection.unfollowed for detection in detections),
    )


def interleave_fields(even: Detection, odd: Detection) -> Detection:
    """Return the detection of a frame, given those of its even and its odd lines."""
    mask = np.empty((len(even.mask) + len(odd.mask), even.mask.shape[1]), bool)
    marks, limits = [], []
    for parity, field in enumerate((even, odd)):
        mask[parity::2] = field.mask
        marks += [m._replace(top=2 * m.top + parity, bottom=2 * m.bottom + parity - 1) for m in field.marks]
        limits += [field.limits._replace(rows=2 * field.limits.rows + parity)] if field.limits else []
    return Detection(mask, marks, join_limits(limits), max(even.unfollowed, odd.unfollowed))


class DetectorInput:
    """The progressive pictures of one shot, and the results that its detectors share."""

    def __init__(self, pictures: FrameWindow, flows: PairFlows, shot: range) -> None:
        self.pictures, self.flows, self.shot = pictures, flows, shot
        self.candidates = CandidateFinder(pictures, flows, shot)

    def forget(self, before: int) -> None:
        """Drop cached data about frames earlier than `before`."""
        self.flows.forget(before)
        self.candidates.forget(before)


class Detector(ABC):
    """Finds damage in the progressive pictures of one shot.

    The result for frame `n` depends only on `shot` and on frames `n - context` to `n + context`, so it is
    the same wherever the shot is split. Frames are requested in rising order, except that a method may
    look back within its own window.

    A subclass's name and `version` are part of stored segment keys.
    """

    context: ClassVar[int]
    # Part of every receipt's key: raise it when the same input would give other masks.
    version: ClassVar[int] = 1

    def __init__(self, source: DetectorInput, settings: DetectorSettings) -> None:
        self.source, self.settings = source, settings
        self.pictures, self.flows, self.shot = source.pictures, source.flows, source.shot
        self.backend = source.flows.backend

    @property
    def kind(self) -> str:
        """The detector's name in `--detect`."""
        return type(self).__name__.lower()

    @property
    def strictness(self) -> float:
        """The factor on a detector's thresholds: 2 at sensitivity 0, 1 at 0.5 and 1/2 at 1."""
        return 2 ** (1 - 2 * self.settings.sensitivity)

    @abstractmethod
    def find(self, frame: int) -> Detection:
        """Return the damage in `frame`."""

    def forget(self, before: int) -> None:  # noqa: B027 (a detector may keep nothing)
        """Drop cached data about frames earlier than `before`."""

    def nothing(self, frame: int) -> Detection:
        """Return an empty detection of the frame's size."""
        rect = self.pictures[frame].rect
        return Detection(np.zeros((rect.height, rect.width), bool))

    def detection(
        self, frame: int, candidates: MarkCandidates, selected: np.ndarray, *, with_streaks: bool
    ) -> Detection:
        """Return the selected candidates that the settings allow, at full size, inside the picture area.

        `with_streaks` adds the frame's faint streaks.
        """
        rect, (height, width) = self.pictures[frame].rect, candidates.labels.shape
        boxes = np.rint(candidates.boxes * ((rect.width / width, rect.height / height) * 2)).astype(int)
        sizes = boxes[:, 2:] - boxes[:, :2]
        # A scratch's size is its width, and a streak's its height.
        size = np.where(candidates.classes == DIRT, sizes.max(axis=1), sizes.min(axis=1))
        selected = selected & self.settings.allow(candidates.added > 0, size)
        small, inside = np.zeros((height, width), bool), candidates.picture_area.slices
        small[inside] = selected.take(candidates.labels[inside])
        if with_streaks:
            small[inside] |= (candidates.faint_streaks & self.settings.allow(candidates.least > 0, 1))[inside]
        mask = resize_mask(small, rect)
        rows, columns = np.divmod(np.flatnonzero(mask), rect.width)
        nearest = (2 * rows + 1) * height // (2 * rect.height), (2 * columns + 1) * width // (2 * rect.width)
        least, most = candidates.least[nearest], candidates.most[nearest]
        limits = RemovalLimits(rows, columns, least, most, np.zeros_like(least))
        confidences = 1 / (1 + np.exp(-candidates.log_odds[selected].clip(-30)))
        marks = [
            Mark._make([self.kind, *box, round(confidence, 4)])
            for box, confidence in zip(boxes[selected].tolist(), confidences.tolist(), strict=True)
        ]
        return Detection(mask, marks, limits.only(most - least < 2 * 255), candidates.unfollowed)

    def detection_from_mask(self, frame: int, small: np.ndarray, confidence: float) -> Detection:
        """Return a working-size bool mask at the frame's size, with a mark for each connected part."""
        mask = resize_mask(small, self.pictures[frame].rect)
        if not small.any():
            return Detection(mask)
        boxes = cv2.connectedComponentsWithStats(mask.view(np.uint8))[2][1:, :4].tolist()
        return Detection(mask, [Mark(self.kind, x, y, x + w, y + h, confidence) for x, y, w, h in boxes])


def detector_version(kind: str) -> int:
    """Return the version of the code behind a value of `--detect`."""
    return ITEM_DETECTORS.get(kind) or detector_class(kind).version


def detector_class(kind: str) -> type[Detector]:
    """Import and return the detector class for a value of `--detect`."""
    module = importlib.import_module(f"vinbatch.masks.detect.{_MODULES.get(kind, kind)}")
    found: type[Detector] = getattr(module, kind.capitalize())
    return found


class SceneMotion:
    """Measures how far the scene moves past fixed points of the frame, in pixels of the working size."""

    def __init__(self, source: DetectorInput) -> None:
        self._source = source
        self._cached_flows = FrameCache(self._flow_to_next)

    def displacement(self, points: np.ndarray, frames: range) -> np.ndarray:
        """Return the (frames, N, 2) motion of the scene since the first of `frames`, at (N, 2) points."""
        height, width = self._source.candidates.luma[frames.start].shape
        columns, rows = np.clip(points, 0, (width - 1, height - 1)).astype(int).T // _FLOW_SPACING
        steps = [self._cached_flows[frame][rows, columns] for frame in frames[:-1]]
        return np.cumsum([np.zeros(points.shape), *steps], axis=0)

    def forget(self, before: int) -> None:
        """Drop the cached flow of frames earlier than `before`."""
        self._cached_flows.forget(before)

    def _flow_to_next(self, frame: int) -> np.ndarray:
        """Return the subsampled flow from `frame` to the next, on the host."""
        backend, (flow,) = self._source.flows.backend, self._source.flows.flows(frame, [frame + 1])
        height, width = self._source.candidates.luma[frame].shape
        small = backend.image.resize(flow, (-(-height // _FLOW_SPACING), -(-width // _FLOW_SPACING)))
        return backend.download(small) * np.array([width / flow.shape[1], height / flow.shape[0]], np.float32)
