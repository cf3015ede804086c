"""Scratches: thin near-vertical lines that persist or wander whatever the scene does."""

import numpy as np

from vinbatch.masks.detector import Detector
from vinbatch.masks.reduced import enlarged, reduced_grey
from vinbatch.masks.scratches.lines import BANDS, Line, Ridges
from vinbatch.masks.travel import FLANK, Travel
from vinbatch.media.window import Recent, Window
from vinbatch.motion.pairs import PairFlows

_FOLLOWED = 6  # frames each way through which a line is followed
_CARRIED = 2  # frames each way into which a scratch is carried where it fades
_SEEN, _FADED = 0.1, -0.4  # the support needed for each
_VOTE_SHARE = 0.32  # of those frames, as far as the shot has them, must agree on its pixels
# Columns in all. A short line that drifts further, or a long one that drifts more than a column
# a frame, is likelier a post in the foreground.
_SHORT_WANDER = 4
_FEWEST_SIGHTINGS = 4  # in other frames
_FLOW_ERROR = 2.0  # pixels
_FREE_SHARE = 0.4  # of a line's length must slip against the scene
_TRAMLINE_SHARE = 0.9  # of the picture's height
_TRAMLINE_WIDTH = 7


class Scratches(Detector):
    context = _FOLLOWED + _CARRIED

    def __init__(self, pictures: Window, flows: PairFlows, shot: range, sensitivity: float) -> None:
        super().__init__(pictures, flows, shot, sensitivity)
        self._grey = Recent(lambda frame: reduced_grey(pictures[frame]))
        self._ridges = Recent(
            lambda frame: {sign: Ridges(self._grey[frame], sign, self.strictness) for sign in (1, -1)}
        )
        self._travel = Travel(flows, self._grey)
        self._scratches = Recent(self._search)

    def find(self, frame: int) -> np.ndarray:
        shape = self._grey[frame].shape
        claims = self._claims(frame)
        votes = np.zeros(shape, np.uint8)
        for pixels in claims:
            votes[pixels] += 1
        mask = np.zeros(shape, bool)
        voters = sum(frame + step in self.shot for step in range(-_CARRIED, _CARRIED + 1))
        for pixels in claims:
            if votes[pixels].mean() >= _VOTE_SHARE * voters and mask[pixels].mean() < 0.6:
                mask[pixels] = True
        return enlarged(mask, self.pictures[frame].rect)

    def forget(self, before: int) -> None:
        for kept in (self._grey, self._ridges, self._travel, self._scratches):
            kept.forget(before)

    def _claims(self, frame: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the pixels of the scratches of this and nearby frames, as far as this one shows them."""
        claims = []
        for step in sorted(range(-_CARRIED, _CARRIED + 1), key=abs):
            for sign, line in self._scratches[frame + step] if frame + step in self.shot else []:
                ridges = self._ridges[frame][sign]
                moved = ridges.match(line)
                if ridges.along(moved).mean() > _FADED:
                    claims.append(_pixels(moved, self._grey[frame].shape))
        return claims

    def _search(self, frame: int) -> list[tuple[int, Line]]:
        """Return the sign and line of each scratch that is plain to see in `frame`."""
        if len(self._grey[frame]) < BANDS:
            return []
        lines = [(sign, line) for sign, ridges in self._ridges[frame].items() for line in ridges.lines()]
        return [(sign, line) for sign, line in lines if self._is_scratch(line, frame, sign)]

    def _is_scratch(self, line: Line, frame: int, sign: int) -> bool:
        shifts = self._sightings(line, frame, sign, -1) | self._sightings(line, frame, sign, 1)
        if len(shifts) < _FEWEST_SIGHTINGS:
            return False
        wander = np.ptp([0, *shifts.values()])
        if wander > (_SHORT_WANDER if len(line.bands) < BANDS / 2 else max(_SHORT_WANDER, len(shifts))):
            return False
        tramline = _is_tramline(line, self._ridges[frame][sign])
        return (tramline and wander <= 1) or self._slips(line, frame, sign, shifts, tramline)

    def _sightings(self, line: Line, frame: int, sign: int, step: int) -> dict[int, int]:
        """Follow a line forwards or backwards in time, and return its shift in each frame that has it."""
        shifts, last, misses = {}, line, 0
        for other in range(frame + step, frame + step * (_FOLLOWED + 1), step):
            if other not in self.shot or misses == 2:
                break
            ridges = self._ridges[other][sign]
            moved = ridges.match(last)
            if ridges.along(moved).mean() > _SEEN:
                shifts[other], last = int(moved.columns[0] - line.columns[0]), moved
            else:
                misses += 1
        return shifts

    def _slips(self, line: Line, frame: int, sign: int, shifts: dict[int, int], tramline: bool) -> bool:
        """Say whether the scene passes a line on both sides. A door frame keeps up with one at least."""
        own = np.array(list(shifts.values()))[:, None]
        sides = [self._scene_shifts(line, side, frame, list(shifts)) - own for side in (-FLANK, FLANK)]
        slips = np.abs(np.median([*sides, np.zeros_like(sides[0])], axis=0))
        if tramline and np.mean(slips > np.abs(own) / 2 + 0.25, where=own != 0) > _TRAMLINE_SHARE / 2:
            return True
        free = slips > _FLOW_ERROR * self.strictness + np.abs(own) / 2
        # Where the scene has gone the line must be missing, or it was confused with one beside it.
        scene = np.rint(own + np.mean(sides, axis=0)).astype(int)
        missing = [
            self._ridges[other][sign].along(line, to).mean() < 0
            for other, to in zip(shifts, scene, strict=True)
        ]
        return bool(np.count_nonzero((free.mean(axis=1) >= _FREE_SHARE) & missing) >= 2)

    def _scene_shifts(self, line: Line, side: int, frame: int, others: list[int]) -> np.ndarray:
        """Return (others, bands): how far across the scene beside a line moves from `frame`."""
        frames = range(min(frame, *others), max(frame, *others) + 1)
        rows = (line.bands + 0.5) * len(self._grey[frame]) / BANDS
        across = self._travel.past(np.column_stack([line.columns + side, rows]), frames)[..., 0]
        return across[np.array(others) - frames.start] - across[frame - frames.start]


def _is_tramline(line: Line, ridges: Ridges) -> bool:
    """Nothing in a scene is so thin and upright, and passes in front of everything from top to bottom."""
    thin = line.right - line.left < _TRAMLINE_WIDTH
    unbroken = np.count_nonzero(ridges.along(line) > 0) >= _TRAMLINE_SHARE * BANDS
    return bool(thin and unbroken and np.ptp(line.columns) <= _TRAMLINE_WIDTH)


def _pixels(line: Line, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of a line and a pixel on each side. It fades out in the bands beyond its ends."""
    height, width = shape
    band_of_row = (np.arange(height) + 0.5) * BANDS / height - 0.5
    rows = np.flatnonzero((band_of_row > line.bands[0] - 1.5) & (band_of_row < line.bands[-1] + 1.5))
    centres = np.rint(np.interp(band_of_row[rows], line.bands, line.columns)).astype(int)
    return rows[:, None], np.clip(centres[:, None] + np.arange(line.left - 1, line.right + 2), 0, width - 1)
