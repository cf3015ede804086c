"""Telling which frames show the same film picture, as they do after a change of frame rate."""

import cv2
import numpy as np

from vinbatch.masks.reduced import square
from vinbatch.media.window import Recent

_LONGEST_RUN = 3  # more equal frames than this are a still scene
_CODING_NOISE = 16  # grey levels by which lossy coding may change a 3 x 3 mean
_RINGING = 8  # beside an edge it may add one part in this many of the step
CONTEXT = 2 * _LONGEST_RUN


class Repeats:
    """Runs of equal frames in a shot. No answer depends on frames more than `CONTEXT` away."""

    def __init__(self, grey: Recent[np.ndarray], shot: range) -> None:
        self._grey = grey
        self._shot = shot
        self._equals_next = Recent(self._compare)

    def run(self, frame: int) -> range:
        """Return the frames that show the same picture as `frame`."""
        run = range(self._last_equal(frame, -1), self._last_equal(frame, 1) + 1)
        return run if len(run) <= _LONGEST_RUN else range(frame, frame + 1)

    def neighbours(self, run: range) -> list[int]:
        """Return the pictures on both sides of `run`; at a shot's ends, the next two on one side."""
        sides = [frame for frame in (run.start - 1, run.stop) if frame in self._shot]
        if len(sides) == 1:
            step = 1 if sides[0] > run.start else -1
            beyond = self._last_equal(sides[0], step, _LONGEST_RUN - 1) + step
            sides += [beyond] if beyond in self._shot else []
        return sides

    def forget(self, before: int) -> None:
        self._equals_next.forget(before)

    def _last_equal(self, frame: int, step: int, limit: int = _LONGEST_RUN) -> int:
        for _ in range(limit):
            if frame + step not in self._shot or not self._equals_next[min(frame, frame + step)]:
                break
            frame += step
        return frame

    def _compare(self, frame: int) -> bool:
        this, following = (cv2.blur(self._grey[index], (3, 3)) for index in (frame, frame + 1))
        change = cv2.absdiff(this, following)
        if change.max() > _CODING_NOISE + 255 // _RINGING:
            return False
        steps = [cv2.morphologyEx(grey, cv2.MORPH_GRADIENT, square(2)) for grey in (this, following)]
        return bool((change <= _CODING_NOISE + cv2.min(*steps) // _RINGING).all())
