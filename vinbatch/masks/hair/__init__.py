"""Hair: thin shapes fixed to the gate while the picture moves."""

from functools import reduce

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.masks.detector import Detector
from vinbatch.masks.hair.strands import Stillness, Strand, density
from vinbatch.masks.reduced import enlarged, reduced_grey
from vinbatch.masks.travel import FLANK, Travel
from vinbatch.media.window import Recent, Window
from vinbatch.methods.holes import frame_of, grown
from vinbatch.motion.pairs import PairFlows
from vinbatch.motion.regions import touching

_BLOCK = 4  # frames that share one search, counted from the start of the shot
_FEWEST_FRAMES = 4
_BORDER_LEVEL = 32  # black borders are no brighter than this
_CROSSING_PIXELS, _CROSSING_SHARE = 6, 0.3  # how far the scene must move across how much of a hair
_CROSSING_POINTS = 150  # or across this many pixels of a long one's rim
_FLUTTER = 5  # pixels
_OPAQUE = 0.6


class Hair(Detector):
    """Bright hair, as on a scanned negative, is found as dark hair in the inverted picture."""

    context = 8

    def __init__(self, pictures: Window, flows: PairFlows, shot: range, sensitivity: float) -> None:
        super().__init__(pictures, flows, shot, sensitivity)
        self._grey = Recent(lambda frame: reduced_grey(pictures[frame]))
        self._travel = Travel(flows, self._grey)
        self._blocks = Recent(self._search)

    def find(self, frame: int) -> np.ndarray:
        grey = self._grey[frame]
        mask = np.zeros(grey.shape, bool)
        for bright, hair in self._blocks[frame - (frame - self.shot.start) % _BLOCK].items():
            if hair.any():
                mask |= _with_flutter(hair, ~grey if bright else grey)
        return enlarged(mask, self.pictures[frame].rect)

    def forget(self, before: int) -> None:
        for kept in (self._grey, self._travel, self._blocks):
            kept.forget(before)

    def _search(self, first: int) -> dict[bool, np.ndarray]:
        """Return the dark and the bright hair in the frames that are in reach of a block's every frame."""
        start, stop = first + _BLOCK - 1 - self.context, first + self.context + 1
        frames = range(max(start, self.shot.start), min(stop, self.shot.stop))
        if len(frames) < _FEWEST_FRAMES:
            return {}
        greys = [self._grey[frame] for frame in frames]
        gate, stillness = _gate(reduce(cv2.max, greys)), Stillness(greys)
        found = {bright: np.zeros(greys[0].shape, bool) for bright in (False, True)}
        for bright, hair in found.items():
            for strand in stillness.strands(bright, gate, self.strictness):
                if bright and grown(found[False][strand.rect.slices], 3)[strand.mask].mean() > 0.5:
                    continue  # the gap between two dark ones
                if (not bright and _has_hair_shape(strand, gate)) or self._is_crossed(strand, frames):
                    hair[strand.rect.slices] |= strand.mask
        return found

    def _is_crossed(self, strand: Strand, frames: range) -> bool:
        """Say whether the scene on both sides moves across a strand. Sliding along it proves nothing."""
        points, normals = _rim(strand)
        travels = np.array([self._travel.past(points + side * normals, frames) for side in (-FLANK, FLANK)])
        agreed = np.median([*(travels * normals).sum(axis=3), np.zeros(travels.shape[1:3])], axis=0)
        # Flow is least sure across a line that the scene slides along.
        slide = np.linalg.norm(np.ptp(travels, axis=1), axis=2).max(axis=0)
        crossed = np.ptp(agreed, axis=0) > np.maximum(_CROSSING_PIXELS * self.strictness, slide / 3)
        return bool(crossed.sum() >= min(_CROSSING_SHARE * len(crossed), _CROSSING_POINTS))


def _gate(brightest: np.ndarray) -> Rect:
    """Return the picture without its black borders."""
    lit = brightest > _BORDER_LEVEL
    rows, columns = (np.flatnonzero(lit.mean(axis=axis) > 0.1) for axis in (1, 0))
    if not len(rows) or not len(columns):
        return frame_of(brightest)
    return Rect(int(columns[0]), int(rows[0]), int(columns[-1]) + 1, int(rows[-1]) + 1)


def _rim(strand: Strand) -> tuple[np.ndarray, np.ndarray]:
    """Return (N, 2) points x, y on a strand's rim, and the unit normals there."""
    smooth = cv2.GaussianBlur(strand.mask.astype(np.float32), (0, 0), 3)
    slopes = np.dstack(np.gradient(smooth)[::-1])
    steepness = np.linalg.norm(slopes, axis=2)
    rim = (grown(strand.mask, 1) ^ strand.mask) & (steepness > 0)
    return np.argwhere(rim)[:, ::-1] + strand.rect[:2], slopes[rim] / steepness[rim, None]


def _has_hair_shape(strand: Strand, gate: Rect) -> bool:
    """Say whether a strand is opaque, long, curved, unforked and ends in mid-air.

    That is all there is to go by when the camera is locked off.
    """
    points = strand.points
    bend, span = sorted(cv2.minAreaRect(points)[1])
    depths = np.minimum(points - gate[:2], gate[2:] - points).min(axis=1)
    roots = points[depths <= depths.min() + strand.width]
    one_root = np.ptp(roots, axis=0).max() < 5 * strand.width
    curved = bend > max(3 * strand.width, span / 12)
    unforked = strand.tangle < 1.2
    return strand.density > _OPAQUE and span > gate.height / 5 and curved and unforked and one_root


def _with_flutter(hair: np.ndarray, grey: np.ndarray) -> np.ndarray:
    """Add the parts of a hair that have swung out of their usual place in this frame."""
    densities = density(grey)
    alike = (densities > 0.8 * np.median(densities[hair])) & (grey <= np.percentile(grey[hair], 75))
    return grown(touching(hair | (alike & grown(hair, _FLUTTER)), hair), 1)
