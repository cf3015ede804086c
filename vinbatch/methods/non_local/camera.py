"""The dominant motion around a hole, along a shot."""

import numpy as np

from vinbatch.imaging.warping import translation_matrix
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip
from vinbatch.motion.registration import register

_MARGIN = 64
_STILL = 0.15  # pixels a frame: less than this is the registration's own noise
_MOST_ZOOM = 2.0


class CameraPath:
    """Affine transforms between frames, chained from those between neighbours."""

    def __init__(self, clip: Clip, *, moving: bool) -> None:
        self._clip = clip
        self._moving = moving
        self._steps: dict[tuple[int, Rect], np.ndarray] = {}

    def towards(self, middle: int, frames: range, hole: Rect) -> dict[int, np.ndarray]:
        """Return the 3 x 3 matrix that takes each of `frames` to `middle`, in the frames' order."""
        rect = hole.padded(_MARGIN) & self._clip.rect
        chain = {middle: np.eye(3)}
        for frame in reversed(range(frames.start, middle)):
            chain[frame] = _extended(chain[frame + 1], self._step(frame, rect))
        for frame in range(middle + 1, frames.stop):
            chain[frame] = _extended(chain[frame - 1], np.linalg.pinv(self._step(frame - 1, rect)))
        return dict(sorted(chain.items()))

    def forget_before(self, frame: int) -> None:
        self._steps = {key: step for key, step in self._steps.items() if key[0] >= frame}

    def _step(self, frame: int, rect: Rect) -> np.ndarray:
        if (frame, rect) not in self._steps:
            self._steps[frame, rect] = self._measured(frame, rect) if self._moving else np.eye(3)
        return self._steps[frame, rect]

    def _measured(self, frame: int, rect: Rect) -> np.ndarray:
        clip, pair = self._clip, (frame, frame + 1)
        with clip.clock.stage("flow", min(max(frame, clip.wanted.start), clip.wanted.stop - 1)):
            first, second = (clip.picture(each).grey8(rect) for each in pair)
            holes = (None if hole is None else hole[rect.slices] for hole in map(clip.hole, pair))
            step = register(first, second, *holes)
        corners = np.array([(x, y, 1) for x in (0, rect.width) for y in (0, rect.height)])
        if np.abs(corners @ step.T - corners).max() <= _STILL:
            return np.eye(3)
        return translation_matrix(rect.left, rect.top) @ step @ translation_matrix(-rect.left, -rect.top)


def _extended(transform: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Chain a step on, unless that would zoom so far that it must be wrong, or be of no use."""
    longer = transform @ step
    most, least = np.linalg.svd(longer[:2, :2], compute_uv=False)
    return longer if 1 / _MOST_ZOOM < least <= most < _MOST_ZOOM else transform
