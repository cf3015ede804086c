"""The `scratches` detector: thin near-vertical lines that do not move with the scene.

The mark network finds the short scratches that last one frame. Lasting ones are found in each frame in the
column means of horizontal bands, and are then followed through nearby frames.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import cv2
import numpy as np

from vinbatch.imaging.regions import image_rect
from vinbatch.job.geometry import Rect
from vinbatch.masks.archive import Mark
from vinbatch.masks.detect.base import (
    SIDE_OFFSET,
    Detection,
    DetectorInput,
    DetectorSettings,
    SceneMotion,
    merge_detections,
)
from vinbatch.masks.detect.dirt import TransientDetector
from vinbatch.masks.detect.network import LONG_SCRATCH, SHORT_SCRATCH
from vinbatch.masks.limits import RemovalLimits
from vinbatch.media.window import FrameCache

BANDS = 30  # horizontal bands into which the picture is divided
_MAX_WIDTH = 9  # of a scratch, in pixels
_TEXTURE_SPAN = 41  # columns over which a ridge is compared with others
_NOISE_FLOOR = 0.6  # grey levels of texture assumed even in a smooth band
_BEND_COST = 0.6  # score that a line loses for each column it moves between bands
_MIN_BANDS = 6  # length of the shortest line
_MAX_SHIFT = 3  # columns that a line may move from one frame to the next
_MAX_LINES = 12  # bright lines in a frame, and as many dark ones
_SECTION = 18  # columns on each side of a line that give its cross-section

_TRACKED_FRAMES = 6  # frames each way through which a line is followed
_EXTENDED_FRAMES = 2  # frames each way into which a fading scratch is extended
_MIN_TRACKED_SCORE, _MIN_EXTENDED_SCORE = 0.1, -0.4  # The mean ridge score needed for each of those two.
_VOTE_SHARE = 0.32  # share of the nearby frames that must agree on a scratch's pixels
# Total columns. A short line that drifts further, or a long one that drifts more than a column a frame, is
# probably a post in the foreground.
_MAX_DRIFT = 4
_MIN_DETECTIONS = 4  # other frames in which a line must be found
_FLOW_ERROR = 2.0  # pixels of relative motion that may be an error of the flow
_MOVING_SHARE = 0.4  # of a line's length must move relative to the scene
_TRAMLINE_SHARE = 0.9  # of the picture's height that a tramline covers
_TRAMLINE_WIDTH = 7  # its greatest width and slant, in pixels
# A tramline is a scratch if it slips against the scene by these pixels plus this share of the scene's motion.
_TRAMLINE_SLIP, _SLIP_SHARE = 0.45, 0.2
_SAME_SCRATCH_SHARE = 0.3  # a candidate of the network with more on a lasting scratch is that scratch


@dataclass(frozen=True)
class ScratchLine:
    """A line through consecutive `bands`, from `left` to `right` columns around its centre `columns`."""

    bands: np.ndarray
    columns: np.ndarray
    left: int
    right: int
    section: np.ndarray  # the horizontal gradient across the line


class RidgeMap:
    """The bright (+1) or dark (-1) vertical ridges of a picture, from its (bands, W) float32 means.

    `support` is (bands, W): how clearly a ridge stands out at each place, from -1 to 1.
    """

    def __init__(self, band_means: np.ndarray, sign: int, strictness: float) -> None:
        self._means = sign * band_means
        heights = cv2.morphologyEx(self._means, cv2.MORPH_TOPHAT, np.ones((1, _MAX_WIDTH + 2), np.uint8))
        usual = cv2.blur(heights, (_TEXTURE_SPAN, 1))
        # Twice more without the peaks, or a strong line would hide its neighbour.
        for _ in range(2):
            usual = cv2.blur(np.minimum(heights, 2 * usual), (_TEXTURE_SPAN, 1))
        self._crests = heights >= 0.7 * cv2.dilate(heights, np.ones((1, 3), np.uint8))
        needed = 1.8 * strictness * (usual + _NOISE_FLOOR)
        self.support = np.minimum(heights * self._crests / needed - 1, 1)

    def lines(self) -> Iterator[ScratchLine]:
        """Yield the long thin lines with a similar level on both sides, strongest first."""
        support = self.support.copy()
        support[:, :_MAX_WIDTH] = support[:, -_MAX_WIDTH:] = -1  # the gate's own edges
        for _ in range(_MAX_LINES):
            bands, columns = _best_path(support)
            if support[bands, columns].sum() < _MIN_BANDS / 2:
                return
            line = self._measure_line(bands, columns)
            left, right = (line.left, line.right) if line else (-1, 1)
            support[bands[:, None], self._column_window(columns, left - 1, right + 1)] = -1
            if line and len(bands) >= _MIN_BANDS:
                yield line

    def support_along(self, line: ScratchLine, shifts: np.ndarray | int = 0) -> np.ndarray:
        """Return the ridge score in each band of `line`, after moving it sideways by `shifts` columns."""
        return self.support[line.bands, np.clip(line.columns + shifts, 0, self.support.shape[1] - 1)]

    def match(self, line: ScratchLine) -> ScratchLine:
        """Return a line from another frame, moved sideways to where it best matches this frame."""
        reach = len(line.section) // 2 + _MAX_SHIFT
        sections = self._means[line.bands[:, None], self._column_window(line.columns, -reach, reach)]
        slopes = np.median(np.diff(sections, axis=1), axis=0)
        shift = int(np.correlate(slopes, line.section).argmax()) - _MAX_SHIFT
        return replace(line, columns=line.columns + shift)

    def _column_window(self, columns: np.ndarray, left: int, right: int) -> np.ndarray:
        """Return column indices from `left` to `right` around each of `columns`, clipped to the picture."""
        return np.clip(columns[:, None] + np.arange(left, right + 1), 0, self.support.shape[1] - 1)

    def _measure_line(self, bands: np.ndarray, columns: np.ndarray) -> ScratchLine | None:
        """Measure a path's width from its median cross-section; return None if it is not a thin line."""
        sections = self._means[bands[:, None], self._column_window(columns, -_SECTION, _SECTION)]
        depths = np.median(sections[:, _SECTION, None] - sections, axis=0)
        sides = depths[_SECTION::-1], depths[_SECTION:]
        shallow, deep = sorted(side[: _MAX_WIDTH + 1].max() for side in sides)
        if shallow <= deep / 3:  # an edge with ringing, not a line
            return None
        if max(side[-3:].min() for side in sides) < shallow / 2:  # the gap between two other lines
            return None
        left, right = (int(np.argmax(side >= 0.7 * shallow)) - 1 for side in sides)
        reach = max(left, right) + 2
        section = -np.diff(depths[_SECTION - reach : _SECTION + reach + 1])
        return ScratchLine(bands, columns, -left, right, section) if left + right < _MAX_WIDTH else None


def _best_path(support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return bands and columns of the near-vertical path with the highest score, by dynamic programming."""
    totals = np.pad(support, ((0, 0), (1, 1)), constant_values=-np.inf)
    for above, row in pairwise(totals):
        bent = np.maximum(above[:-2], above[2:]) - _BEND_COST
        row[1:-1] += np.maximum(np.maximum(above[1:-1], bent), 0)
    last, column = (int(index) for index in np.unravel_index(totals.argmax(), totals.shape))
    columns = [column]
    for above in totals[:last][::-1]:
        choices = above[column - 1 : column + 2] - (_BEND_COST, 0, _BEND_COST)
        if choices.max() <= 0:
            break
        column += int(choices.argmax()) - 1
        columns.append(column)
    return np.arange(last + 1 - len(columns), last + 1), np.array(columns[::-1]) - 1


class Scratches(TransientDetector):
    """Detects vertical scratches."""

    context = _TRACKED_FRAMES + _EXTENDED_FRAMES
    version = 2
    classes = (SHORT_SCRATCH, LONG_SCRATCH)

    def __init__(self, source: DetectorInput, settings: DetectorSettings) -> None:
        super().__init__(source, settings)
        self._luma = source.candidates.luma
        self._ridges = FrameCache(self._find_ridges)
        self._scene_motion = SceneMotion(source)
        self._scratches = FrameCache(self._detect)

    def find(self, frame: int) -> Detection:
        """Return the short and the lasting scratches in `frame`."""
        candidates = self.source.candidates.find(frame)
        signs, marks = self._lasting_scratches(frame, candidates.picture_area if candidates else None)
        rect = self.pictures[frame].rect
        large = cv2.resize(signs, (rect.width, rect.height), interpolation=cv2.INTER_NEAREST_EXACT)
        rows, columns = np.divmod(np.flatnonzero(large), rect.width)
        unmeasured = np.zeros(len(rows), np.int16)
        limits = RemovalLimits(rows, columns, unmeasured, unmeasured, large[rows, columns])
        lasting = Detection(large != 0, marks, limits)
        if candidates is None:
            return lasting
        # The network sees only a part of a lasting scratch, so its view of one is dropped.
        shared = np.bincount(candidates.labels[signs != 0], minlength=len(candidates.areas))
        selected, is_dense = self.select(candidates)
        selected &= shared < _SAME_SCRATCH_SHARE * candidates.areas
        return merge_detections([self.detection(frame, candidates, selected, with_streaks=is_dense), lasting])

    def _lasting_scratches(self, frame: int, area: Rect | None) -> tuple[np.ndarray, list[Mark]]:
        """Return the sign of each lasting scratch as an int16 image of the working size, and their marks."""
        shape, rect = self._luma[frame].shape, self.pictures[frame].rect
        signs, votes, marks = np.zeros(shape, np.int16), np.zeros(shape, np.uint8), []
        area, scale = area or image_rect(signs), np.array([rect.width / shape[1], rect.height / shape[0]] * 2)
        claims = [(sign, line, _line_pixels(line, shape, area)) for sign, line in self._visible_lines(frame)]
        for _, _, pixels in claims:
            votes[pixels] += 1
        voters = sum(frame + step in self.shot for step in range(-_EXTENDED_FRAMES, _EXTENDED_FRAMES + 1))
        for sign, line, (rows, columns) in claims:
            inside = rows.size and area.left < line.columns.mean() < area.right
            if not (inside and self.settings.allow(sign > 0, (line.right - line.left + 1) * scale[0])):
                continue
            if (
                votes[rows, columns].mean() >= _VOTE_SHARE * voters
                and (signs[rows, columns] != 0).mean() < 0.6
            ):
                signs[rows, columns] = sign
                box = np.rint(scale * (columns.min(), rows.min(), columns.max() + 1, rows.max() + 1))
                confidence = 0.75 + 0.25 * float(self._ridges[frame][sign].support_along(line).mean())
                marks.append(Mark._make([self.kind, *box.astype(int).tolist(), round(confidence, 4)]))
        return signs, marks

    def _find_ridges(self, frame: int) -> dict[int, RidgeMap]:
        """Return a frame's bright (+1) and dark (-1) ridges."""
        luma = self._luma[frame].astype(np.float32)
        means = self.backend.image.resize(luma, (min(BANDS, len(luma)), luma.shape[1]), "area")
        means = self.backend.download(means)
        return {sign: RidgeMap(means, sign, self.strictness) for sign in (1, -1)}

    def forget(self, before: int) -> None:
        """Drop cached data about frames earlier than `before`."""
        for kept in (self._ridges, self._scene_motion, self._scratches):
            kept.forget(before)

    def _visible_lines(self, frame: int) -> list[tuple[int, ScratchLine]]:
        """Return the sign and line of each scratch of nearby frames that is also visible in `frame`."""
        claims = []
        for step in sorted(range(-_EXTENDED_FRAMES, _EXTENDED_FRAMES + 1), key=abs):
            for sign, line in self._scratches[frame + step] if frame + step in self.shot else []:
                ridges = self._ridges[frame][sign]
                moved = ridges.match(line)
                if ridges.support_along(moved).mean() > _MIN_EXTENDED_SCORE:
                    claims.append((sign, moved))
        return claims

    def _detect(self, frame: int) -> list[tuple[int, ScratchLine]]:
        """Return the sign and line of each scratch that is clearly visible in `frame`."""
        if len(self._luma[frame]) < BANDS:
            return []
        lines = [(sign, line) for sign, ridges in self._ridges[frame].items() for line in ridges.lines()]
        return [(sign, line) for sign, line in lines if self._is_scratch(line, frame, sign)]

    def _is_scratch(self, line: ScratchLine, frame: int, sign: int) -> bool:
        """Return whether a line lasts for several frames and either is a tramline or moves unlike scene."""
        shifts = self._track_line(line, frame, sign, -1) | self._track_line(line, frame, sign, 1)
        if len(shifts) < _MIN_DETECTIONS:
            return False
        wander = np.ptp([0, *shifts.values()])
        if wander > (_MAX_DRIFT if len(line.bands) < BANDS / 2 else max(_MAX_DRIFT, len(shifts))):
            return False
        tramline = _is_tramline(line, self._ridges[frame][sign])
        return (tramline and wander <= 1) or self._moves_against_scene(line, frame, sign, shifts, tramline)

    def _track_line(self, line: ScratchLine, frame: int, sign: int, step: int) -> dict[int, int]:
        """Follow a line forwards (`step` 1) or backwards.

        Return its sideways shift in each frame that has it.
        """
        shifts, last, misses = {}, line, 0
        for other in range(frame + step, frame + step * (_TRACKED_FRAMES + 1), step):
            if other not in self.shot or misses == 2:
                break
            ridges = self._ridges[other][sign]
            moved = ridges.match(last)
            if ridges.support_along(moved).mean() > _MIN_TRACKED_SCORE:
                shifts[other], last = int(moved.columns[0] - line.columns[0]), moved
            else:
                misses += 1
        return shifts

    def _moves_against_scene(
        self, line: ScratchLine, frame: int, sign: int, shifts: dict[int, int], tramline: bool
    ) -> bool:
        """Return whether the scene moves relative to a line on both sides, which rules out a real edge."""
        own = np.array(list(shifts.values()))[:, None]
        sides = [
            self._scene_shifts(line, side, frame, list(shifts)) - own for side in (-SIDE_OFFSET, SIDE_OFFSET)
        ]
        slips = np.abs(np.median([*sides, np.zeros_like(sides[0])], axis=0))
        if tramline:
            slip = np.median(np.hstack(sides), axis=1)
            if _rms(slip) > _TRAMLINE_SLIP * self.strictness + _SLIP_SHARE * _rms(own[:, 0] + slip):
                return True
        free = slips > _FLOW_ERROR * self.strictness + np.abs(own) / 2
        # Where the scene has gone the line must be missing, or it was confused with one beside it.
        scene = np.rint(own + np.mean(sides, axis=0)).astype(int)
        missing = [
            self._ridges[other][sign].support_along(line, to).mean() < 0
            for other, to in zip(shifts, scene, strict=True)
        ]
        return bool(np.count_nonzero((free.mean(axis=1) >= _MOVING_SHARE) & missing) >= 2)

    def _scene_shifts(self, line: ScratchLine, side: int, frame: int, others: list[int]) -> np.ndarray:
        """Return (others, bands) horizontal motion of the scene from `frame`, `side` columns off a line."""
        frames = range(min(frame, *others), max(frame, *others) + 1)
        rows = (line.bands + 0.5) * len(self._luma[frame]) / BANDS
        across = self._scene_motion.displacement(np.column_stack([line.columns + side, rows]), frames)[..., 0]
        return across[np.array(others) - frames.start] - across[frame - frames.start]


def _rms(values: np.ndarray) -> float:
    """Return the root of the mean square of `values`."""
    return float(np.sqrt(np.mean(values**2)))


def _is_tramline(line: ScratchLine, ridges: RidgeMap) -> bool:
    """Return whether a line is thin, vertical and unbroken over nearly the whole height."""
    thin = line.right - line.left < _TRAMLINE_WIDTH
    unbroken = np.count_nonzero(ridges.support_along(line) > 0) >= _TRAMLINE_SHARE * BANDS
    return bool(thin and unbroken and np.ptp(line.columns) <= _TRAMLINE_WIDTH)


def _line_pixels(line: ScratchLine, shape: tuple[int, ...], area: Rect) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and column indices of a line in `area`, a pixel wider and a band longer."""
    band_of_row = (np.arange(shape[0]) + 0.5) * BANDS / shape[0] - 0.5
    rows = np.flatnonzero((band_of_row > line.bands[0] - 1.5) & (band_of_row < line.bands[-1] + 1.5))
    rows = rows[(rows >= area.top) & (rows < area.bottom)]
    centres = np.rint(np.interp(band_of_row[rows], line.bands, line.columns)).astype(int)
    return rows[:, None], np.clip(
        centres[:, None] + np.arange(line.left - 1, line.right + 2), area.left, area.right - 1
    )
