"""The order of work for each frame."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from vinbatch.imaging.regions import scale_rect
from vinbatch.imaging.transfers import PendingDownload
from vinbatch.kernels.image.pictures import Planes
from vinbatch.kernels.portable.language import (
    Bool2,
    Float1,
    Float2,
    Float3,
    Int1,
    blocks,
    grid,
    portable,
    threads,
)
from vinbatch.kernels.table import DeviceArray
from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.methods.flow.anchors import AnchorSchedule
from vinbatch.methods.flow.atlas import FrameHoles, Tiles, in_atlas, in_picture
from vinbatch.methods.flow.fields import FlowCache
from vinbatch.methods.flow.frame import Anchor, FrameRepair
from vinbatch.methods.flow.grain import renew_grain
from vinbatch.methods.flow.tracing import REPEATED
from vinbatch.methods.flow.weights import LEVEL
from vinbatch.motion.blocks import CELL

_LONGEST_RUN = 4  # frames; anything longer is a still shot
_CODING_NOISE = 0.3 * LEVEL
_SHARE_OF_GRAIN = 0.5  # a repeat differs by less than this, where a new frame differs by 1.4
_SPACING = 7  # working pixels between the samples that are compared


class _Shown(NamedTuple):
    """A picture, and its known pixels on the atlas."""

    planes: Planes
    known: Float3


@dataclass
class _QueuedRepair:
    """A finished (H, W, C) atlas and its counts of recovered pixels, on their way to the host."""

    holes: FrameHoles
    download: PendingDownload

    @cached_property
    def repair(self) -> Repair:
        """The fill of each tile. It waits for the arrays if they have not arrived."""
        (canvas, recovered), holes, fills = self.download.result(), self.holes, []
        for cells, spot in zip(holes.layout.rects, holes.layout.spots, strict=True):
            rect, tile = holes.pixel_rect(cells), canvas[scale_rect(spot, CELL * holes.scale).slices]
            fills.append(Fill(rect, tile[: rect.height, : rect.width]))
        return Repair(fills, int(recovered.sum()))


class _LastRepair(NamedTuple):
    """The last repair that was worked out."""

    frame: int
    holes: FrameHoles
    shown: _Shown
    grain_variance: DeviceArray
    repair: _QueuedRepair


@portable
def compare_frames(
    old: _Shown, new: _Shown, hole: Bool2, spacing: int, grain_variance: Float1, rows: Float2, counts: Int1
) -> None:
    """Set the count REPEATED if two pictures with the same hole differ by less than grain would make them."""
    for _block in blocks(1):
        for row in threads(len(rows)):
            squares = samples = 0.0
            for column in range((hole.shape[1] + spacing - 1) // spacing):
                x, y = column * spacing, row * spacing
                if not hole[y, x]:
                    change = (float(new.planes.first[y, x]) - old.planes.first[y, x]) * new.planes.gain
                    squares, samples = squares + change * change, samples + 1
            rows[row, 0], rows[row, 1] = squares, samples
        total = count = 0.0
        for each in range(len(rows)):
            total, count = total + rows[each, 0], count + rows[each, 1]
        allowed = max(_CODING_NOISE * _CODING_NOISE, _SHARE_OF_GRAIN * _SHARE_OF_GRAIN * grain_variance[0])
        if count > 0 and total <= allowed * count:
            for _thread in threads(1):
                counts[REPEATED] = 1
            for channel, y, x in threads(*new.known.shape):  # something small may be moving just here
                change = new.known[channel, y, x] - old.known[channel, y, x]
                if change * change > 100 * allowed:
                    counts[REPEATED] = 0


@portable
def lay_out_fills(tiles: Tiles, image: Float3, canvas: Float3) -> None:
    """Write a (C, H, W) atlas as (H, W, C), with each tile also showing the holes of others that it
    overlaps.
    """
    for row, column in grid(CELL * tiles.origins.shape[0], CELL * tiles.origins.shape[1]):
        scale = tiles.scale
        left, top = in_picture(tiles, column, row)
        left, top = in_atlas(tiles, left, top)
        for down in range(scale):
            for across in range(scale):
                for channel in range(len(image)):
                    value = image[channel, top * scale + down, left * scale + across] if left >= 0 else 0.0
                    canvas[row * scale + down, column * scale + across, channel] = value


class _ClipRepairer:
    """Repairs the wanted frames of a clip. `context` is how far paths are followed each way."""

    def __init__(self, clip: Clip, context: Context, grain: float, *, refine: bool) -> None:
        self._clip, self._backend, self._context, self._grain = clip, clip.backend, context, grain
        self._refine = refine
        self._flows = FlowCache(clip, context)
        self._anchors = AnchorSchedule(clip, self._flows, context)
        self._last: _LastRepair | None = None

    def repairs(self) -> Iterator[Repair]:
        """Yield each frame's repair once the next is queued, so that a GPU works while the host pastes."""
        queued: deque[_QueuedRepair | None] = deque()
        for frame in self._clip.wanted:
            with self._clip.clock.stage("inpaint", frame):
                queued.append(self._queue(frame))
            while len(queued) > (frame != self._clip.wanted[-1]):
                yield earlier.repair if (earlier := queued.popleft()) else Repair()

    def _queue(self, frame: int) -> _QueuedRepair | None:
        """Start a frame's repair on the backend and return a handle to its result, or None if it has no hole.

        A frame that duplicates the last one reuses that repair. Some frames are also kept as sources
        (anchors) for later ones.
        """
        anchors, flows = self._anchors, self._flows
        flows.forget(frame - self._context.before)
        if (holes := flows.holes[frame]) is None:
            self._last = None
            if anchors.is_due(frame):
                anchors.advance(None)
            return None
        work = FrameRepair(self._clip, flows, frame, holes, self._context)
        work.trace(
            anchors.neighbours(frame), local=holes.has_zones, check=lambda counts: self._compare(work, counts)
        )
        # Telecine duplicates frames. Reuse the previous repair on a duplicate, so the fill does not flicker.
        repeated = self._last if work.summary.counts[REPEATED] else None
        if repeated and not anchors.is_due(frame):
            return repeated.repair
        anchors.look_ahead_for(work)
        if not repeated:
            shown = _Shown(work.planes, work.known)
            self._last = _LastRepair(frame, holes, shown, work.grain.variance, self._finish(work))
        if anchors.is_due(frame):
            anchors.advance(Anchor(work, work.summary.missing > 0))
        assert self._last
        return self._last.repair

    def _compare(self, work: FrameRepair, counts: DeviceArray) -> None:
        """Start the kernel that sets REPEATED in `counts` if this frame duplicates the last repaired one.

        Nothing is done if the holes differ, or if that repair has been reused too often.
        """
        last, spacing = self._last, _SPACING * self._flows.scale
        if last and last.holes is work.holes and work.frame - last.frame < _LONGEST_RUN:
            rows = self._backend.empty((-(-self._clip.rect.height // spacing), 2), np.float32)
            shown = _Shown(work.planes, work.known)
            self._backend[compare_frames](
                last.shown, shown, work.holes.mask, spacing, last.grain_variance, rows, counts
            )

    def _finish(self, work: FrameRepair) -> _QueuedRepair:
        """Render a frame's fill, give it grain, and queue its download."""
        backend, holes = self._backend, work.holes
        image, recovered = work.render(lasting=False, missing_cells=work.summary.missing > 1)
        if self._refine:
            from vinbatch.methods.flow.refinement import apply_votes, gather_votes

            votes = gather_votes(self._clip, self._flows, work.frame, self._context, image)
            apply_votes(backend, holes.atlas, image, votes, work.blend(lasting=False))
        if self._grain:
            blend = work.blend(lasting=False)
            renew_grain(backend, holes.atlas, image, blend, work.grain, strength=self._grain, seed=work.frame)
        canvas = backend.empty((*image.shape[1:], len(image)), np.float32)
        backend[lay_out_fills](holes.tiles, image, canvas)
        return _QueuedRepair(holes, self._flows.downloads.add(canvas, recovered))


class Flow(Method):
    """Follows the flow from each hole pixel to known picture."""

    version: ClassVar[int] = 3

    reach: int = Field(
        24, ge=3, le=240, description="Frames searched ahead. A third as many are kept from behind."
    )
    grain: float = Field(
        1.0,
        ge=0,
        le=4,
        description="Strength of the grain given to repairs: 1 matches the picture, 0 adds none.",
    )

    quality: Literal["normal", "high"] = Field(
        "normal", description="'high' adds a slow second pass, which matches each repair to other frames."
    )

    @property
    def context(self) -> Context:
        """The frames read: a third of `reach` behind, and `reach` ahead of the next frame."""
        return Context(self.reach // 3, self.reach + 1)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield each wanted frame's repair, made mostly of what other frames show."""
        context = Context(self.reach // 3, self.reach)
        return _ClipRepairer(clip, context, self.grain, refine=self.quality == "high").repairs()
