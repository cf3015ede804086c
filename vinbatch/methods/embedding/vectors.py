"""Block motion vectors, with the lost ones interpolated (Ebdelli 2014, section 3.4.2)."""

import cv2
import numpy as np

from vinbatch.kernels.reference.tracing import PATCH
from vinbatch.media.window import Recent
from vinbatch.methods.base import Clip
from vinbatch.methods.holes import grown
from vinbatch.methods.sources import previews_of
from vinbatch.motion.blind import dense_flow
from vinbatch.motion.matching import CELL, blanked, match_cells
from vinbatch.motion.previews import factor_for, look_up, shrunk, shrunk_mask

# In cells: how far a hole disturbs dense flow, and how far from one blocks are matched exactly.
_DISTURBED = 2
_MATCHED = 5


class Vectors:
    """The motion from each frame to its two neighbours: a step x, y in pixels for each block."""

    def __init__(self, clip: Clip) -> None:
        self._clip = clip
        self._previews = previews_of(clip)
        self._factor = factor_for(clip.rect)
        self._fields = {
            -1: Recent(lambda frame: self._measure(frame, frame - 1)),
            1: Recent(lambda frame: self._measure(frame, frame + 1)),
        }

    def steps(self, frame: int, direction: int, points: np.ndarray) -> np.ndarray:
        """Return the motion at positions x, y towards the next frame (1) or the previous one (-1)."""
        return look_up(self._fields[direction][frame], (points + 0.5) / (CELL * self._factor) - 0.5)

    def forget(self, before: int) -> None:
        for kept in (self._previews, *self._fields.values()):
            kept.forget(before)

    def _measure(self, frame: int, other: int) -> np.ndarray:
        clip, first, second = self._clip, self._previews[frame], self._previews[other]
        with clip.clock.stage("flow", min(max(frame, clip.wanted.start), clip.wanted.stop - 1)):
            holes = shrunk_mask(first.hole | second.hole, CELL)
            doubtful, near = grown(holes, _DISTURBED), grown(holes, _MATCHED)
            dense = shrunk(dense_flow(first.grey, second.grey, rough=True), CELL)
            guess = dense if doubtful.all() else interpolated(dense, doubtful)
            pair = (blanked(each.grey, each.hole) for each in (first, second))
            matches = match_cells(*pair, guess, near, clip.backend)  # type: ignore[call-arg]
            lost = doubtful & (matches.count < PATCH**2 / 2)
            field = interpolated(np.ascontiguousarray(matches.flow.transpose(1, 2, 0)), lost)
            return interpolated(cv2.medianBlur(field, 5), lost) * self._factor


def interpolated(field: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """Return a (h, w, 2) field with its `lost` vectors interpolated bilinearly (equation 3.6).

    The nearest vectors to the left and right give one estimate and those above and below another;
    the shorter span counts for more. If all are lost, they are zero.
    """
    field, lost = np.where(lost[..., None], np.float32(0), field), lost.copy()
    while lost.any() and not lost.all():
        rows, columns = np.nonzero(lost)
        across, across_weight = _along_rows(field, lost, rows, columns)
        down, down_weight = _along_rows(field.transpose(1, 0, 2), lost.T, columns, rows)
        total = across_weight + down_weight
        field[rows, columns] = (across * across_weight + down * down_weight) / np.maximum(total, 1e-12)
        lost[rows, columns] = total[:, 0] == 0
    return field


def _along_rows(
    field: np.ndarray, lost: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the linear interpolation along their rows at some lost cells, and its weight."""
    width = lost.shape[1]
    lefts = np.maximum.accumulate(np.where(lost, -1, np.arange(width)), axis=1)[rows, columns]
    rights = np.minimum.accumulate(np.where(lost, width, np.arange(width))[:, ::-1], axis=1)[
        rows, -1 - columns
    ]
    left, right = (lefts >= 0) / (columns - lefts), (rights < width) / (rights - columns)
    summed = left[:, None] * field[rows, lefts] + right[:, None] * field[rows, rights % width]
    weight = ((lefts >= 0) | (rights < width)) / (rights - lefts)
    return summed / np.maximum(left + right, 1e-12)[:, None], weight[:, None]
