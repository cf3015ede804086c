"""Block motion vectors, with the lost ones interpolated (Ebdelli 2014, section 3.4.2)."""

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect, dilate, image_rect
from vinbatch.imaging.resize import downscale, downscale_factor, max_pool
from vinbatch.imaging.warping import sample_points
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.tracing import PATCH
from vinbatch.media.window import Recent
from vinbatch.methods.base import Clip
from vinbatch.methods.sources import previews_of
from vinbatch.motion.blocks import CELL, mark_hole, match_cells
from vinbatch.motion.dense import dense_flow

# In cells: how far a hole disturbs dense flow, and how far from one blocks are matched exactly.
_DISTURBED = 2
_MATCHED = 5
_MARGIN = 96  # pixels of a preview


class Vectors:
    """The motion from each frame to its two neighbours: a step x, y in pixels for each block."""

    def __init__(self, clip: Clip, reach: int) -> None:
        self._clip, self._reach = clip, reach
        self._proxies = previews_of(clip)
        self._factor = downscale_factor(clip.rect)
        self._fields: Recent[dict[int, tuple[Rect, np.ndarray]]] = Recent(lambda _: {})
        self._frame, self._holes = clip.wanted.start, Rect(0, 0, 0, 0)

    def focus(self, frame: int) -> None:
        """Turn to the next frame to repair. Motion is measured only round its holes."""
        self._proxies.forget(frame - self._reach)
        self._fields.forget(frame - self._reach)
        if self._clip.hole(frame) is not None:
            self._frame, self._holes = frame, bounding_rect(self._proxies[frame].hole)

    def steps(self, frame: int, direction: int, points: np.ndarray) -> np.ndarray:
        """Return the motion at positions x, y towards the next frame (1) or the previous one (-1)."""
        fields, whole = self._fields[frame], image_rect(self._proxies[frame].hole)
        needed = self._holes.padded(_MARGIN // 3) & whole
        if direction not in fields or fields[direction][0] & needed != needed:
            rect = self._holes.padded(_MARGIN) & whole
            with self._clip.clock.stage("flow", self._frame):
                fields[direction] = rect, self._measure(frame, frame + direction, rect)
        rect, field = fields[direction]
        corner = np.array(rect[:2], np.float32)
        return sample_points(
            field, points / (CELL * self._factor) + ((0.5 / self._factor - corner) / CELL - 0.5)
        )

    def _measure(self, frame: int, other: int, rect: Rect) -> np.ndarray:
        pair = self._proxies[frame], self._proxies[other]
        greys, holes = (
            [each.grey[rect.slices].copy() for each in pair],
            [each.hole[rect.slices] for each in pair],
        )
        either = max_pool(holes[0] | holes[1], CELL)
        doubtful, near = dilate(either, _DISTURBED), dilate(either, _MATCHED)
        dense = downscale(dense_flow(greys[0], greys[1], rough=True), CELL)
        guess = dense if doubtful.all() else interpolated(dense, doubtful)
        first, second = map(mark_hole, greys, holes)
        matches = match_cells(first, second, guess, near, self._clip.backend)
        lost = doubtful & (matches.compared < PATCH**2 / 2)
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
