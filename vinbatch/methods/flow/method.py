"""The order of work for each frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pydantic import Field

from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip, Context, Method, Repair
from vinbatch.methods.flow.anchors import AnchorFrame, AnchorSchedule, FrameCandidates
from vinbatch.methods.flow.atlas import HoleAtlas, synthesise
from vinbatch.methods.flow.blending import LEVEL
from vinbatch.methods.flow.fields import FlowCache
from vinbatch.methods.flow.grain import GrainModel

_LONGEST_RUN = 4  # frames; anything longer is a still shot
_CODING_NOISE = 0.3 * LEVEL
_SHARE_OF_GRAIN = 0.5  # a repeat differs by less than this, where a new frame differs by 1.4
_SPACING = 7  # working pixels between the samples that are compared


@dataclass(frozen=True)
class _LastRepair:
    """The last repair that was worked out."""

    frame: int
    picture: Picture
    hole: np.ndarray
    sheet: HoleAtlas
    grain: GrainModel
    repair: Repair

    def has_hole(self, hole: np.ndarray) -> bool:
        return hole is self.hole or np.array_equal(hole, self.hole)

    def is_repeated(self, clip: Clip, frame: int) -> bool:
        """Say whether `frame`, whose hole is the same, shows the same picture."""
        if frame - self.frame >= _LONGEST_RUN:
            return False
        lattice = (slice(None, None, _SPACING * self.sheet.scale),) * 2
        known = ~self.hole[lattice]
        old, new = (picture.planes[0][lattice][known] for picture in (self.picture, clip.picture(frame)))
        allowed = max(_CODING_NOISE, _SHARE_OF_GRAIN * self.grain.variance**0.5) * clip.layout.peak
        with np.errstate(invalid="ignore", over="ignore"):  # float pictures may hold infinities
            if not known.any() or not np.square(new.astype(np.float32) - old).mean() <= allowed**2:
                return False
        # Something small may be moving just here.
        change = self.sheet.known(clip.picture(frame)) - self.sheet.known(self.picture)
        return bool(np.abs(change).max() * clip.layout.peak <= 10 * allowed)


class _FrameRepairer:
    """Repairs the wanted frames of a clip, which must be asked for in order."""

    def __init__(self, clip: Clip, context: Context, grain: float) -> None:
        self._clip, self._context, self._grain = clip, context, grain
        self._flows = FlowCache(clip)
        self._anchoring = AnchorSchedule(clip, self._flows, context)
        self._held: _LastRepair | None = None

    def repair(self, frame: int) -> Repair:
        clip, anchoring, held = self._clip, self._anchoring, self._held
        self._flows.forget(frame - self._context.before)
        hole = clip.hole(frame)
        if hole is None:
            self._held = None
            if anchoring.is_due(frame):
                anchoring.advance(None)
            return Repair()
        if held is None or not held.has_hole(hole):
            return self._work_out(frame, hole, HoleAtlas(hole, self._flows.scale))
        if not held.is_repeated(clip, frame):
            return self._work_out(frame, hole, held.sheet)
        if anchoring.is_due(frame):
            self._work_out(frame, hole, held.sheet)
            self._held = held
        return held.repair

    def _work_out(self, frame: int, hole: np.ndarray, sheet: HoleAtlas) -> Repair:
        clip, anchoring = self._clip, self._anchoring
        evidence = FrameCandidates(clip, self._flows, frame, sheet, self._context, anchoring.around(frame))
        layer, local = evidence.along_layer() + anchoring.carried(evidence), evidence.along_local()
        fusion = evidence.fuse(layer + local)
        if anchoring.is_due(frame):
            lasting = evidence.fuse(layer) if local else fusion
            anchoring.advance(
                AnchorFrame(clip, frame, evidence.picture, lasting, sheet.without_slivers(~lasting.covered))
            )
        image = synthesise(
            clip, evidence.picture, sheet, fusion.cautious(), sheet.without_slivers(~fusion.covered)
        )
        if self._grain:
            image = evidence.grain.renewed(image, *fusion.grain_shares(), strength=self._grain, seed=frame)
        repair = Repair(sheet.fills(image), int(np.count_nonzero(fusion.recovered())))
        self._held = _LastRepair(frame, evidence.picture, hole, sheet, evidence.grain, repair)
        return repair


class Flow(Method):
    """Follows the flow from each hole pixel to known picture."""

    version: ClassVar[int] = 2

    reach: int = Field(
        24, ge=3, le=240, description="Frames searched ahead. A third as many are kept from behind."
    )
    grain: float = Field(
        1.0,
        ge=0,
        le=4,
        description="Strength of the grain given to repairs: 1 matches the picture, 0 adds none.",
    )

    @property
    def context(self) -> Context:
        return Context(self.reach // 3, self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        return map(_FrameRepairer(clip, self.context, self.grain).repair, clip.wanted)
