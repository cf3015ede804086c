"""The `text` detector: burnt-in subtitles and timecode, in any script, with their outline and shadow.

Burnt-in letters stay on the same pixels for several frames, while lettering in the scene moves with it.
`text_rows` finds the rows of such letters. Where nothing moves, a row must also look like a subtitle.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate
from vinbatch.imaging.resize import resize_mask
from vinbatch.job.geometry import Rect
from vinbatch.masks.archive import Mark
from vinbatch.masks.detect.base import Detection, Detector, DetectorInput, DetectorSettings
from vinbatch.masks.detect.text_rows import TextRow, find_rows
from vinbatch.media.window import FrameCache

_BANDS = ((0.0, 0.0, 1.0, 0.16), (0.0, 0.66, 1.0, 1.0))  # left, top, right and bottom, as shares
_MIN_FRAMES = 6  # for which text stays on the same pixels
_SHARED_FRAMES = 3  # frames each way whose rows also count for a frame that still shows them
_MAX_STROKE = 0.014  # width of a letter's stroke, as a share of the picture's width
_MIN_CONTRAST, _MIN_LEVEL = 28, 110  # grey levels of a stroke above its sides, and above black
_STEADY = 20  # grey levels by which a stroke may change from frame to frame
_MIN_MOTION = 0.3  # share of the surroundings that must change to show that the scene moves behind a row
_MIDDLE = 0.12  # a subtitle reaches within this share of the picture's width of its centre
_CENTRED = 0.03  # and a centred one is off by less than this
_WHITE = 200  # grey level of plain subtitles, at least
_LONG_ROW = 7  # glyphs; a shorter row needs more evidence
_RUNNING = 0.02, 0.4  # share of a timecode's letters that differs from frame to frame
_CONFIDENCE = 0.9  # of every row; the rules give a decision and no score


class _Area(NamedTuple):
    """One searched part of a frame, at the working size and on the host."""

    rect: Rect
    luma: np.ndarray  # uint8
    strokes: np.ndarray  # bool


class Text(Detector):
    """Detects burnt-in subtitles and timecode."""

    context = _MIN_FRAMES + _SHARED_FRAMES

    def __init__(self, source: DetectorInput, settings: DetectorSettings) -> None:
        super().__init__(source, settings)
        self._areas = FrameCache(self._find_strokes)
        self._rows = FrameCache(self._find_rows)

    def find(self, frame: int) -> Detection:
        """Return the letters in `frame`, with their outline and shadow."""
        mask, whole, marks = (
            np.zeros(self.source.candidates.luma[frame].shape, bool),
            self.pictures[frame].rect,
            [],
        )
        scale = np.array([whole.width / mask.shape[1], whole.height / mask.shape[0]] * 2)
        for other in sorted(self._near(frame, _SHARED_FRAMES), key=lambda other: abs(other - frame)):
            for number, row in self._rows[other]:
                area = self._areas[frame][number]
                known = mask[area.rect.slices][row.rect.slices]
                if area.strokes[row.rect.slices][row.letters].mean() > 0.6:
                    if known[row.letters].mean() < 0.5:
                        box = np.rint(scale * (np.array(row.rect) + area.rect[:2] * 2)).astype(int)
                        marks.append(Mark._make([self.kind, *box.tolist(), _CONFIDENCE]))
                    known |= row.mask
        return Detection(resize_mask(mask, whole), marks)

    def forget(self, before: int) -> None:
        """Drop cached data about frames earlier than `before`."""
        self._areas.forget(before)
        self._rows.forget(before)

    def _near(self, frame: int, reach: int) -> range:
        """Return the frames of the shot within `reach` of a frame."""
        return range(max(frame - reach, self.shot.start), min(frame + reach + 1, self.shot.stop))

    def _find_strokes(self, frame: int) -> list[_Area]:
        """Return each searched area of a frame, with its thin bright strokes."""
        image, luma, arrays = self.backend.image, self.source.candidates.luma[frame], []
        side, scale = max(5, round(_MAX_STROKE * luma.shape[1])) | 1, np.array(luma.shape[::-1] * 2)
        rects = [
            Rect(*np.rint(scale * shares).astype(int).tolist())
            for shares in self.settings.text_areas or _BANDS
        ]
        rects = [rect for rect in rects if rect.width and rect.height]
        for rect in rects:
            part = self.backend.xp.ascontiguousarray(luma[rect.slices])
            above = part - image.dilate(image.erode(part, (side, side)), (side, side))
            strokes = (above > round(_MIN_CONTRAST * self.strictness**0.5)) & (part > _MIN_LEVEL)
            arrays += [part, strokes & (above > image.dilate(above, (5, 5)) // 2)]
        found = self.backend.download_all(arrays) if arrays else []
        return [_Area(*parts) for parts in zip(rects, found[::2], found[1::2], strict=True)]

    def _find_rows(self, frame: int) -> list[tuple[int, TextRow]]:
        """Return a frame's rows of burnt-in text, each with the number of its area."""
        height, width = self.source.candidates.luma[frame].shape
        near, rows = self._near(frame, _MIN_FRAMES), []
        now = frame - near.start
        for number, area in enumerate(self._areas[frame]):
            same = np.stack(
                [cv2.absdiff(area.luma, self._areas[other][number].luma) < _STEADY for other in near]
            )
            runs = sum(
                np.logical_and.accumulate(side).sum(axis=0, dtype=np.uint8)
                for side in (same[now::-1], same[now:])
            )
            steady = np.greater(runs, max(min(_MIN_FRAMES, len(near)), 3))
            for row in find_rows(area.luma, area.strokes, steady, height):
                left, right = ((area.rect.left + edge) / width for edge in (row.rect.left, row.rect.right))
                if self.settings.text_areas or _is_burnt_in(row, ~same[:, *row.rect.slices], left, right):
                    rows.append((number, row))
        return rows


def _is_burnt_in(row: TextRow, changed: np.ndarray, left: float, right: float) -> bool:
    """Return whether a row is a subtitle or timecode.

    `changed` says where each nearby frame differs in the row's box. `left` and `right` are the box's edges,
    as shares of the picture's width.
    """
    changes, around = changed[:, row.letters].mean(axis=1), dilate(row.mask, 4) & ~row.mask
    is_long, is_white = row.glyphs >= _LONG_ROW, row.level > _WHITE
    half = row.rect.width // 2
    runs = np.mean((changes > _RUNNING[0]) & (changes < _RUNNING[1])) > 0.7
    if runs and is_white and row.glyphs >= 5 and not changed[:, :, :half][:, row.letters[:, :half]].any():
        return True  # a timecode, which changes only in its last digits
    if left > 0.5 + _MIDDLE or right < 0.5 - _MIDDLE:
        return False  # a title or a station's name in a corner
    scene_moves = around.any() and changed[:, around].any(axis=0).mean() > _MIN_MOTION
    is_centred = abs((left + right) / 2 - 0.5) < _CENTRED
    if is_long:
        return bool(row.has_outline or scene_moves or changes.max() > 0.8 or (is_centred and is_white))
    return is_white and is_centred
