"""The dominant motion along a shot."""

import numpy as np

from vinbatch.methods.base import Clip
from vinbatch.motion.registration import register

_STILL = 0.15  # pixels a frame: less than this is the registration's own noise
_MOST_ZOOM = 2.0


class CameraPath:
    """Affine transforms between frames, chained from those between neighbours."""

    def __init__(self, clip: Clip, *, moving: bool) -> None:
        self._clip = clip
        self._moving = moving
        self._steps: dict[int, np.ndarray] = {}

    def towards(self, middle: int, frames: range) -> dict[int, np.ndarray]:
        """Return the 3 x 3 matrix that takes each of `frames` to `middle`, in the frames' order."""
        self._steps = {
            frame: step for frame, step in self._steps.items() if frame >= frames.start - len(frames)
        }
        chain = {middle: np.eye(3)}
        for frame in reversed(range(frames.start, middle)):
            chain[frame] = _extended(chain[frame + 1], self._step(frame))
        for frame in range(middle + 1, frames.stop):
            chain[frame] = _extended(chain[frame - 1], np.linalg.pinv(self._step(frame - 1)))
        return dict(sorted(chain.items()))

    def _step(self, frame: int) -> np.ndarray:
        if frame not in self._steps:
            self._steps[frame] = self._measured(frame) if self._moving else np.eye(3)
        return self._steps[frame]

    def _measured(self, frame: int) -> np.ndarray:
        clip, pair = self._clip, (frame, frame + 1)
        with clip.clock.stage("flow", min(max(frame, clip.wanted.start), clip.wanted.stop - 1)):
            first, second = (clip.picture(each).grey8() for each in pair)
            step = register(first, second, *map(clip.hole, pair))
        corners = [(x, y, 1) for x in (0, clip.rect.width) for y in (0, clip.rect.height)]
        return step if np.abs(corners @ (step - np.eye(3)).T).max() > _STILL else np.eye(3)


def _extended(transform: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Chain a step on, unless that would zoom so far that it must be wrong, or be of no use."""
    longer = transform @ step
    most, least = np.linalg.svd(longer[:2, :2], compute_uv=False)
    return longer if 1 / _MOST_ZOOM < least <= most < _MOST_ZOOM else transform
