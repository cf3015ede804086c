"""Anchor frames, whose fill is carried along the flow so that synthesised texture stays steady."""

from bisect import bisect_left
from functools import cached_property

import numpy as np

from vinbatch.kernels.portable.language import Byte2, Float1, grid, portable
from vinbatch.methods.base import Clip, Context
from vinbatch.methods.flow.atlas import Atlas, FrameHoles, is_traced
from vinbatch.methods.flow.fields import FlowCache
from vinbatch.methods.flow.frame import Anchor, FrameRepair, Neighbours, Opening
from vinbatch.methods.flow.tracing import (
    DOUBTFUL,
    NO_LASTING_SOURCE,
    NO_SOURCE,
    STUCK,
    SYNTHETIC_AGE,
    TRACED,
    UNSEEN,
    Fading,
    find_missing,
)
from vinbatch.methods.flow.weights import LEVEL, Blend

_STALE = 0.6  # the share of the ring's texture by which an inherited fill may be wrong
_MOSTLY = 0.7  # the share of a hole that stays unseen on a still camera


@portable
def flag_stale(atlas: Atlas, blend: Blend, grain_variance: Float1, flags: Byte2) -> None:
    """Flag as having no source the synthesised or stuck pixels that no longer fit their surroundings."""
    for y, x in grid(*flags.shape):
        if is_traced(atlas, x, y) and (blend.real[y, x] < 0.5 or flags[y, x] & STUCK):
            allowed = _STALE * blend.texture[y, x] + 6 * grain_variance[0] + 9 * LEVEL * LEVEL
            if blend.error[y, x] > allowed:
                flags[y, x] |= NO_SOURCE | NO_LASTING_SOURCE


@portable
def forget_history(missing: Byte2, blend: Blend) -> None:
    """Record that the missing pixels are synthesised."""
    for y, x in grid(*missing.shape):
        if missing[y, x]:
            blend.real[y, x], blend.age[y, x] = 0, SYNTHETIC_AGE


class AnchorSchedule:
    """The anchors on either side of the frame being repaired. Frames must be asked for in order."""

    def __init__(self, clip: Clip, flows: FlowCache, context: Context) -> None:
        self._clip, self._flows, self._context = clip, flows, context
        first, last = clip.wanted.start, min(clip.wanted.stop, clip.frames[-1])
        gaps = max(1, -(-(last - first) // context.before))
        self._frames = sorted({first + (last - first) * index // gaps for index in range(gaps + 1)})
        self._past: Anchor | None = None
        self._coming: Anchor | None = None
        self._looked_ahead = False

    def is_due(self, frame: int) -> bool:
        """Return whether a frame is an anchor frame."""
        return self._next(frame) == frame

    def advance(self, anchor: Anchor | None) -> None:
        """Take the frame that `is_due` as the past anchor. None stands for a frame without a hole."""
        self._past, self._coming, self._looked_ahead = anchor, None, False

    def neighbours(self, frame: int) -> Neighbours:
        """Return the stored repairs (anchors) before and after a frame, and how far to fade between them.

        The share of the later one rises smoothly from 0 to 1 with the frame's distance from the earlier one.
        """
        coming = self._next(frame)
        progress = 1.0
        if self._past:
            progress = min(1.0, (frame - self._past.frame) / max(coming - self._past.frame - 1, 1))
        share = min(max(progress**2 * (3 - 2 * progress), 1e-4), 1 - 1e-4)
        return Neighbours(
            self._past, self._coming, coming, Fading(share, coming == self._clip.wanted.stop, False)
        )

    def look_ahead_for(self, repair: FrameRepair) -> None:
        """Work out the coming anchor if a traced frame shows that it is needed, and weigh that
        frame again.
        """
        if repair.summary.counts[DOUBTFUL] and not self._looked_ahead:
            self._coming, self._looked_ahead = self._look_ahead(self._next(repair.frame)), True
            if self._coming:
                repair.weigh_again(self.neighbours(repair.frame))

    def _next(self, frame: int) -> int:
        """Return the first anchor frame at or after a frame."""
        return self._frames[bisect_left(self._frames, frame)]

    def _look_ahead(self, frame: int) -> Anchor | None:
        """Repair a later frame now, to serve as a source (an anchor) for the frames before it.

        It reads fewer frames ahead than a normal repair. Return None if that frame has no hole.
        """
        clip, backend, (before, after) = self._clip, self._clip.backend, self._context
        if (holes := self._flows.holes[frame]) is None:
            return None
        parent = self._past if frame != clip.wanted.stop else None
        neighbours = Neighbours(parent, None, None, Fading(0.0, False, True))
        repair = FrameRepair(clip, self._flows, frame, holes, Context(before, after - before))
        repair.trace(neighbours, local=False)
        counts = repair.summary.counts
        # On a still camera, all parts of a split shot take the fill of its first frame.
        is_still = counts[UNSEEN] >= _MOSTLY * counts[TRACED]
        if not parent and is_still and clip.wanted != clip.shot and (opening := self._opening):
            repair.pass_through(opening, neighbours._replace(past=opening.anchor))
        blend = repair.blend(lasting=True)
        backend[flag_stale](holes.atlas, blend, repair.grain.variance, repair.sources.flags)
        cells = backend.zeros(holes.atlas.narrow.shape, np.int32)
        backend[find_missing](repair.sources.flags, repair.missing, cells)
        missing_cells = backend.download(cells) > 0
        if parent and not missing_cells.any():
            return None  # it would only repeat its parent
        anchor = Anchor(repair, missing_cells)
        backend[forget_history](repair.missing, blend)
        return anchor

    @cached_property
    def _opening(self) -> Opening | None:
        """The shot's first frame with its holes synthesised, or None if it cannot be read or has none.

        All segments of a shot start from this same fill, so that a still camera shows no jump where they
        join.
        """
        clip = self._clip
        if clip.opening is None:
            return None
        picture, mask = clip.opening()
        if mask is None or not mask.any():
            return None
        holes, uploaded = (
            FrameHoles(mask, self._flows.scale, clip.backend),
            clip.backend.upload_picture(picture),
        )
        repair = FrameRepair(clip, self._flows, clip.shot.start, holes, Context(0, 0), uploaded)
        repair.trace(Neighbours(None, None, None, Fading(0.0, False, True)), local=False)
        return Opening(Anchor(repair, repair.summary.missing > 0), uploaded, holes)
