"""The `dirt` and `dropouts` detectors: marks that last one frame, as the mark network finds them."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from vinbatch.masks.detect.base import Detection, Detector
from vinbatch.masks.detect.candidates import MarkCandidates
from vinbatch.masks.detect.neighbours import NEIGHBOUR_CONTEXT
from vinbatch.masks.detect.network import DIRT, DROPOUT, SHORT_SCRATCH

_LOG_ODDS_PER_SENSITIVITY = 10.0  # by which all thresholds fall from sensitivity 0 to 1
# The log odds that a candidate needs on a clean frame, and on a worn one.
_ON_CLEAN, _ON_WORN = 5.0, -0.3
_FAINT_LEVELS, _FAINT_ON_WORN = 12, -1.8  # a wrong repair of a faint mark does little harm
_STREAKS_ON_WORN = -5.0  # among dense short scratches, none stands out from the others
# A frame goes from clean to worn as one of three counts crosses its range: that of the clear marks, that of
# the likely ones, and that of short scratches however doubtful. The last two are for an SD frame's area.
_CLEAR_LOG_ODDS, _LIKELY_LOG_ODDS = 2.5, -1.0
_LIKELY_MARKS, _STREAKS = (10, 24), (6, 14)
_LINE_RATIO, _LINE_HEIGHT = 8, 7  # of a thin line: least length over height, and most pixels high
_SD_PIXELS, _MIN_STREAK_HEIGHT = 400_000, 15


class TransientDetector(Detector):
    """Selects the network's candidates of some classes.

    On a worn frame a doubtful candidate is most likely a mark, and on a clean frame it is not. So the more
    marks a frame shows, the less is asked of each.
    """

    context = NEIGHBOUR_CONTEXT
    classes: ClassVar[tuple[int, ...]]
    clear_marks: ClassVar[tuple[float, float]] = (1, 6)  # over which a frame goes from clean to worn

    def find(self, frame: int) -> Detection:
        """Return the marks in `frame`, with the limits of what they add to the picture."""
        candidates = self.source.candidates.find(frame)
        if candidates is None:
            return self.nothing(frame)
        return self.detection(frame, candidates, self.select(candidates)[0], with_streaks=False)

    def select(self, candidates: MarkCandidates) -> tuple[np.ndarray, bool]:
        """Return whether each label is a mark of this detector, and whether short scratches are dense."""
        area, (left, top, right, bottom) = candidates.picture_area, candidates.boxes.T
        across, down = (left + right) / 2, (top + bottom) / 2
        inside = (across > area.left) & (across < area.right) & (down > area.top) & (down < area.bottom)
        eligible = inside & np.isin(candidates.classes, self.classes) & (candidates.areas > 0)
        log_odds = candidates.log_odds + _LOG_ODDS_PER_SENSITIVITY * (self.settings.sensitivity - 0.5)
        is_streak = eligible & (candidates.classes == SHORT_SCRATCH) & (bottom - top >= _MIN_STREAK_HEIGHT)
        per_area = min(_SD_PIXELS / candidates.labels.size, 2.5)
        streaked = np.interp(per_area * np.sum(is_streak & (log_odds > _STREAKS_ON_WORN)), _STREAKS, (0, 1))
        worn = max(
            np.interp(np.sum(eligible & (log_odds > _CLEAR_LOG_ODDS)), self.clear_marks, (0, 1)),
            np.interp(per_area * np.sum(eligible & (log_odds > _LIKELY_LOG_ODDS)), _LIKELY_MARKS, (0, 1)),
        )
        on_worn = np.where(np.abs(candidates.added) < _FAINT_LEVELS, _FAINT_ON_WORN, _ON_WORN)
        needed = _ON_CLEAN + worn * (on_worn - _ON_CLEAN)
        needed[is_streak] = np.minimum(needed, _ON_CLEAN + streaked * (_STREAKS_ON_WORN - _ON_CLEAN))[
            is_streak
        ]
        return eligible & (log_odds > needed), bool(streaked > 0.5)


class Dirt(TransientDetector):
    """Detects dust, dirt, fibres and blotches, and with them scratches and streaks that last one frame."""

    version = 4
    classes = (DIRT, SHORT_SCRATCH, DROPOUT)


class Dropouts(TransientDetector):
    """Detects videotape dropouts: streaks of a few lines, and the garbled blocks of digital tape."""

    classes = (DROPOUT,)
    clear_marks = (1, 3)

    def select(self, candidates: MarkCandidates) -> tuple[np.ndarray, bool]:
        """Select as for dirt, but trust a thin, level line: it matches any level edge in the neighbours."""
        across, down = (candidates.boxes[:, 2:] - candidates.boxes[:, :2]).T
        is_line = (across >= _LINE_RATIO * down) & (down <= _LINE_HEIGHT)
        log_odds = candidates.log_odds + is_line * candidates.object_odds
        return super().select(replace(candidates, log_odds=log_odds))
