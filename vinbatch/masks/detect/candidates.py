"""Candidate marks: the network's output for a frame, split into marks with a class and a confidence.

The `dirt`, `scratches` and `dropouts` detectors share one `CandidateFinder`, and each selects its own marks.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import floor

import numpy as np

from vinbatch.imaging.resize import size_within
from vinbatch.job.geometry import Rect
from vinbatch.kernels.portable.language import (
    Float2,
    Int1,
    Int2,
    Short2,
    atomic_add,
    atomic_max,
    clamp,
    grid,
    portable,
)
from vinbatch.kernels.table import DeviceArray
from vinbatch.masks.detect.features import Comparison, compare_with_neighbours
from vinbatch.masks.detect.matching import best_match_errors
from vinbatch.masks.detect.neighbours import NeighbourChooser
from vinbatch.masks.detect.network import DIRT, DROPOUT, SHORT_SCRATCH, Prediction, predict_marks
from vinbatch.masks.detect.picture_area import find_picture_area, measure_profiles
from vinbatch.media.window import FrameCache, FrameWindow, weak_method
from vinbatch.motion.dense import PairFlows

WORKING_PIXELS = 1_000_000  # detectors downscale to at most this area, so their sizes suit SD and 4K

_MAX_CANDIDATES = 8191
_OUTLINE_LOG_ODDS = -1.0  # pixels above this belong to a candidate
_STREAK_LOG_ODDS = -3.5  # between this and that, a short scratch is too faint to be told from its neighbours
_SURE_LOG_ODDS = 8.0  # a pixel counts as at most this sure
_FIXED_POINT = 32  # steps of one unit, in sums that must be integers
# The columns of a candidate's sums: its pixels of each class come first, then these.
_ADDED, _LOG_ODDS, _DISAGREEMENT, _SUMS = 4, 5, 6, 7
_STREAK_RATIO, _STREAK_WIDTH = 4, 7  # length over width, and width in pixels, of a level streak
# A patch of these pixels, and fainter than these grey levels, may be smoke, shade or uneven flicker.
_SMOKE_AREAS, _SMOKE_LEVELS = (150, 250, 1500, 4000), (0, 8, 12, 30)
_AROUND = 25  # pixels; side of the window in which the neighbours' disagreement is averaged
_SAME_OBJECT = 0.27, 0.4  # relative match errors at which a candidate is, and is not, a moving object
_TRANSLUCENT, _OPAQUE = 0.15, 0.75  # opacities between which the estimate of a mark loses its use
_TOLERANCE = 0.6  # the estimate's error, as a share of it, halfway between those
# Dirt bends the flow, so its estimate has a further error: this share of the strongest estimate nearby.
_BLOB_TOLERANCE = 0.3
_MOTION_CELL = 32  # pixels; side of the squares in which it is judged whether motion was followed
_LOST_LEVELS = 14.0  # grey levels by which aligned neighbours disagree, beyond their grain, where it was not


@dataclass(frozen=True)
class MarkCandidates:
    """One frame's candidate marks, on the host and at the working size. Tables have a row for each label."""

    labels: np.ndarray  # (h, w) int16; a candidate and its soft edge have its label, and the rest has 0
    least: np.ndarray  # (h, w) int16 grey levels that a mark there adds at least; negative if it is dark
    most: np.ndarray  # and at most
    boxes: np.ndarray  # (n, 4) left, top, right, bottom, without the soft edge
    areas: np.ndarray  # (n,) pixels; 0 for an unused label
    log_odds: np.ndarray  # (n,) that it is a mark
    object_odds: np.ndarray  # (n,) by which `log_odds` were lowered because it may be a moving object
    classes: np.ndarray  # (n,) as in `network`
    added: np.ndarray  # (n,) mean grey levels that it adds
    picture_area: Rect
    unfollowed: float  # share of the picture in which the motion could not be followed

    @property
    def faint_streaks(self) -> np.ndarray:
        """The (h, w) bool mask of what may be short scratches, too faint to be candidates."""
        return np.asarray((self.labels == 0) & (self.least == self.most) & (np.abs(self.least) > 1))


class CandidateFinder:
    """Runs the mark network on the frames of one shot."""

    def __init__(self, pictures: FrameWindow, flows: PairFlows, shot: range) -> None:
        self._pictures, self._flows, self._backend = pictures, flows, flows.backend
        self._neighbours = NeighbourChooser(flows, shot)
        self.luma: FrameCache[DeviceArray] = FrameCache(self._working_luma)
        self.find = lru_cache(1)(weak_method(self._find))  # each detector asks for the same frame

    def forget(self, before: int) -> None:
        """Drop cached data about frames earlier than `before`."""
        self.luma.forget(before)
        self._neighbours.forget(before)

    def _working_luma(self, frame: int) -> DeviceArray:
        """Return a frame's (h, w) uint8 luma at the working size, on the backend."""
        image, shape = self._backend.image, size_within(self._pictures[frame].rect, WORKING_PIXELS)[::-1]
        if self._flows.luma[frame].shape == shape:
            return self._flows.luma[frame]
        return image.resize(image.grey8(self._flows.uploaded[frame]), shape, "area")

    def _find(self, frame: int) -> MarkCandidates | None:
        """Return a frame's candidates, or None if its shot has too few pictures to compare it with."""
        if not (others := self._neighbours.choose(frame)):
            return None
        luma, *neighbours = (self.luma[each].astype(np.float32) for each in (frame, *others))
        one_sided = (others[0] < frame) == (others[1] < frame)
        flows = self._flows.flows(frame, others)
        comparison = compare_with_neighbours(self._backend, luma, neighbours, flows, one_sided=one_sided)
        prediction = predict_marks(self._backend, comparison)
        return self._measure(frame, [luma, *neighbours], comparison, prediction, one_sided)

    def _measure(
        self,
        frame: int,
        lumas: list[DeviceArray],
        comparison: Comparison,
        prediction: Prediction,
        one_sided: bool,
    ) -> MarkCandidates:
        """Label and measure the candidates, and fetch them in one transfer. `lumas[0]` is the frame."""
        backend, image, luma, count = self._backend, self._backend.image, lumas[0], _MAX_CANDIDATES + 1
        found = image.label(prediction.log_odds > _OUTLINE_LOG_ODDS, _MAX_CANDIDATES)
        peaks, sums = backend.zeros(count, np.int32), backend.zeros(count * _SUMS, np.int32)
        around = image.box_blur(comparison.disagreement, (_AROUND, _AROUND))
        backend[sum_candidates](found.labels, *prediction, around, peaks, sums)
        matches = best_match_errors(backend, lumas, found, peaks - 2 * _FIXED_POINT, one_sided=one_sided)
        images = [backend.empty(luma.shape, np.int16) for _ in range(3)]
        grown = image.dilate(found.labels.astype(np.float32), (3, 3))
        is_reduced = luma.shape[0] < self._pictures[frame].rect.height
        backend[limit_removal](luma, *prediction, grown, is_reduced, *images)
        cells = (max(1, luma.shape[0] // _MOTION_CELL), max(1, luma.shape[1] // _MOTION_CELL))
        lost = image.resize(comparison.disagreement - 2 * comparison.noise, cells, "area") > _LOST_LEVELS
        profiles = measure_profiles(backend, luma - comparison.difference, comparison.disagreement)

        labels, least, most, boxes, areas, peaks, sums, searched, errors, lost, columns, rows = (
            backend.download_all([*images, found.boxes, found.areas, peaks, sums, *matches, lost, *profiles])
        )
        match_errors, used = np.ones(count), slice(np.count_nonzero(areas) + 1)
        match_errors[searched] = errors
        boxes, areas, sums = boxes[used], areas[used], sums.reshape(-1, _SUMS)[used]
        area, classes = find_picture_area(columns, rows), sums[:, :_ADDED].argmax(axis=1)
        # The network names the class of a thin streak poorly, and its shape says it well.
        across, down = (boxes[:, 2:] - boxes[:, :2]).T
        classes[(across >= _STREAK_RATIO * down) & (down <= _STREAK_WIDTH)] = DROPOUT
        means = sums / (_FIXED_POINT * np.maximum(areas, 1)[:, None])
        added = means[:, _ADDED]
        log_odds = _mark_log_odds(means, peaks[used] / _FIXED_POINT + _OUTLINE_LOG_ODDS, areas, one_sided)
        # Scratches look alike and do reach the border, so these two checks are not for them.
        at_border = ((boxes[:, :2] < 3) | (boxes[:, 2:] > np.array(luma.shape[::-1]) - 3)).any(axis=1)
        object_odds = np.isin(classes, (DIRT, DROPOUT)) * (
            1.4 * at_border + np.interp(match_errors[used], _SAME_OBJECT, (30, 0))
        )
        log_odds -= object_odds
        log_odds -= 15 * ((classes == DIRT) & (np.abs(added) < np.interp(areas, _SMOKE_AREAS, _SMOKE_LEVELS)))
        return MarkCandidates(
            labels, least, most, boxes, areas, log_odds, object_odds, classes, added, area, float(lost.mean())
        )


def _mark_log_odds(means: np.ndarray, peaks: np.ndarray, areas: np.ndarray, one_sided: bool) -> np.ndarray:
    """Return the log odds that each candidate is a mark, from the means of its pixels' values and their peak.

    The network is evenly sure of all of a real mark, and only of a part of a false one. The factors are those
    of a logistic regression, rounded; docs/figures.md says on what.
    """
    evenness = 7 * means[:, _LOG_ODDS] - 3 * peaks
    motion = np.log1p(np.maximum(means[:, _DISAGREEMENT], 0))
    return np.asarray(evenness + 1.2 * np.log(np.clip(areas, 1, 3000)) - 0.5 * motion - 0.8 * one_sided - 1.2)


@portable
def sum_candidates(
    labels: Int2,
    log_odds: Float2,
    added: Float2,
    classes: Int2,
    disagreement: Float2,
    peaks: Int1,
    sums: Int1,
) -> None:
    """Gather each candidate's highest log odds and its row of `sums`, in fixed point."""
    for y, x in grid(*labels.shape):
        label = labels[y, x]
        if label > 0:
            sure = min(log_odds[y, x], _SURE_LOG_ODDS)
            atomic_max(peaks, label, int(_FIXED_POINT * (sure - _OUTLINE_LOG_ODDS)))
            atomic_add(sums, _SUMS * label + classes[y, x], 1)
            atomic_add(sums, _SUMS * label + _ADDED, int(_FIXED_POINT * clamp(added[y, x], -255.0, 255.0)))
            atomic_add(sums, _SUMS * label + _LOG_ODDS, int(_FIXED_POINT * sure))
            atomic_add(sums, _SUMS * label + _DISAGREEMENT, int(_FIXED_POINT * disagreement[y, x]))


@portable
def limit_removal(
    luma: Float2,
    log_odds: Float2,
    added: Float2,
    classes: Int2,
    grown: Float2,
    is_reduced: bool,
    labels: Short2,
    least: Short2,
    most: Short2,
) -> None:
    """Write the labels as int16, and the range of levels that a mark may have added to each labelled pixel.

    The more opaque the mark, the wider the range. If the picture was reduced, the range also covers the
    estimates around the pixel, since the mark's edges are sharper than they look here.
    """
    for y, x in grid(*luma.shape):
        low, high = -255.0, 255.0
        if grown[y, x] > 0:
            estimate = added[y, x]
            below = luma[y, x] - estimate
            opacity = abs(estimate) / max(255 - below if estimate > 0 else below, 16.0)
            if opacity < _OPAQUE:
                low, high = estimate, estimate
                for row in range(max(y - 1, 0), min(y + 2, luma.shape[0])):
                    for column in range(max(x - 1, 0), min(x + 2, luma.shape[1])):
                        low, high = min(low, added[row, column]), max(high, added[row, column])
                error = _TOLERANCE * abs(estimate) * max(opacity - _TRANSLUCENT, 0.0) / (_OPAQUE - opacity)
                if classes[y, x] == DIRT:
                    error += _BLOB_TOLERANCE * max(-low, high)
                if is_reduced:
                    error += (high - low) / 2
                else:
                    low, high = estimate, estimate
                low, high = low - error, high + error
        elif classes[y, x] == SHORT_SCRATCH and log_odds[y, x] > _STREAK_LOG_ODDS:
            low = added[y, x] * (log_odds[y, x] - _STREAK_LOG_ODDS) / (_OUTLINE_LOG_ODDS - _STREAK_LOG_ODDS)
            high = low
        labels[y, x] = 0 if max(-low, high) < 1.5 else int(grown[y, x])  # 0 where nothing is to be taken out
        least[y, x] = floor(clamp(low, -255.0, 255.0) + 0.5)
        most[y, x] = floor(clamp(high, -255.0, 255.0) + 0.5)
