"""Choosing the frames with which a frame is compared. Duplicates, which a telecine makes, are skipped."""

import numpy as np

from vinbatch.kernels.table import DeviceArray
from vinbatch.media.window import FrameCache
from vinbatch.motion.dense import PairFlows

_MAX_REPEATS = 3  # more equal frames than this are a still scene
_CODING_NOISE = 16  # grey levels by which lossy coding may change a 3 x 3 mean
_RINGING_DIVISOR = 8  # beside an edge, coding may also add the edge's height over this
NEIGHBOUR_CONTEXT = 2 * _MAX_REPEATS  # frames each way that are read


class NeighbourChooser:
    """Finds, for a frame of a shot, the nearest frames that show another picture."""

    def __init__(self, flows: PairFlows, shot: range) -> None:
        self._flows = flows
        self._shot = shot
        self._equals_next = FrameCache(self._is_duplicate_of_next)
        self._summaries = FrameCache(self._blur_and_gradient)

    def choose(self, frame: int) -> list[int]:
        """Return four frames: the nearest before and after, then the next before and after.

        At the ends of a shot they all lie on one side. Where too few exist, some are repeated. With fewer
        than two the list is empty: a difference between two pictures does not say which has the mark.
        """
        before, after = self._distinct_frames(frame, -1), self._distinct_frames(frame, 1)
        if before and after:
            return [before[0], after[0], before[:2][-1], after[:2][-1]]
        side = before or after
        if len(side) < 2:
            return []
        return [side[0], side[1], side[2], side[2]] if len(side) > 2 else side * 2

    def forget(self, before: int) -> None:
        """Drop the cached comparisons of frames earlier than `before`."""
        self._equals_next.forget(before)
        self._summaries.forget(before)

    def _distinct_frames(self, frame: int, step: int) -> list[int]:
        """Return up to three frames in the direction `step`, each from another run of duplicates."""
        found: list[int] = []
        last = frame
        while len(found) < 3:
            run = self._duplicates(last) if abs(last - frame) <= _MAX_REPEATS else range(last, last + 1)
            last = run.stop if step > 0 else run.start - 1
            if last not in self._shot or abs(last - frame) > NEIGHBOUR_CONTEXT:
                break
            found.append(last)
        return found

    def _duplicates(self, frame: int) -> range:
        """Return the range of frames that are duplicates of `frame`, including itself."""
        run = range(self._last_equal(frame, -1), self._last_equal(frame, 1) + 1)
        return run if len(run) <= _MAX_REPEATS else range(frame, frame + 1)

    def _last_equal(self, frame: int, step: int) -> int:
        """Return the last duplicate of `frame` in the direction `step`, at most three frames away."""
        for _ in range(_MAX_REPEATS):
            if frame + step not in self._shot or not self._equals_next[min(frame, frame + step)]:
                break
            frame += step
        return frame

    def _blur_and_gradient(self, frame: int) -> tuple[DeviceArray, DeviceArray]:
        """Return a frame's 3 x 3 means and the ringing allowed near its edges, at every second pixel."""
        image, luma = self._flows.backend.image, self._flows.luma[frame]
        both = image.box_blur(luma, (3, 3)), image.dilate(luma, (5, 5)) - image.erode(luma, (5, 5))
        blurred, gradient = (each[::2, ::2].astype(np.int16) for each in both)
        return blurred, gradient // _RINGING_DIVISOR

    def _is_duplicate_of_next(self, frame: int) -> bool:
        """Return whether a frame equals the next one, apart from coding noise."""
        backend, xp = self._flows.backend, self._flows.backend.xp
        (this, ringing), (following, next_ringing) = self._summaries[frame], self._summaries[frame + 1]
        self._summaries.forget(frame - 1)
        change = xp.abs(this - following) - xp.minimum(ringing, next_ringing)
        return bool(backend.download(change.max()) <= _CODING_NOISE)
