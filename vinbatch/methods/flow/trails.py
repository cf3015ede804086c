"""Following hole pixels from frame to frame until they come out on known picture."""

from typing import NamedTuple

import numpy as np

from vinbatch.kernels.reference.tracing import LOST, follow
from vinbatch.methods.base import Clip
from vinbatch.methods.flow.steps import Steps

FADE = 4  # frames over which one source takes over from another


class Trail(NamedTuple):
    """Where each of a sheet's points goes, in one direction of time."""

    direction: int
    limit: int  # the most steps it may take
    steps: np.ndarray  # (N,) uint8 frames to the one that shows the pixel; zero if none does
    ends: np.ndarray  # (N, 2) its position there
    layered: bool  # whether the local flow would have led elsewhere
    passing: np.ndarray | None  # (N, 2) its position in the anchor frame; NaN unless still hidden there

    def nearness(self) -> np.ndarray:
        """Return a weight that falls with the number of steps, as their errors add up."""
        return (self.steps > 0) / np.sqrt(np.maximum(self.steps, 1), dtype=np.float32)

    def in_reach(self) -> np.ndarray:
        """Return a weight that falls to zero at the limit, so that nothing comes into view suddenly."""
        spare = np.float32(self.limit + 1) - self.steps
        return np.minimum(spare / min(FADE, self.limit), 1) * (self.steps > 0)


def trace(
    clip: Clip,
    flows: Steps,
    points: np.ndarray,
    frame: int,
    reach: int,
    *,
    anchor: int | None = None,
    local: bool = False,
) -> Trail:
    """Follow the points for up to `reach` frames, backwards if that is negative."""
    backend, direction = clip.backend, 1 if reach > 0 else -1
    others = [
        other
        for other in range(frame + direction, frame + reach + direction, direction)
        if other in clip.frames
    ]
    ends, steps = backend.upload(points.copy()), backend.zeros(len(points), np.uint8)
    layered, passing = False, points if anchor == frame else None
    for other in others:
        step = flows.between(other - direction, other)
        layered |= step.layered
        foreign = flows.nowhere
        if step.layered and not local and other != others[-1] and clip.hole(other) is not None:
            foreign = flows.between(other, other + direction).foreign
        flow = step.local if local else step.layer
        if not backend[follow](ends, steps, flow, foreign, flows.covers[other].hidden, abs(other - frame)):
            break
        if other == anchor:
            passing = np.where(backend.download(steps)[:, None] == 0, backend.download(ends), np.nan)
    counts = backend.download(steps)
    return Trail(direction, abs(reach), counts * (counts != LOST), backend.download(ends), layered, passing)
