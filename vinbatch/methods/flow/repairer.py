"""The order of work for the frames of one part of a shot."""

import numpy as np

from vinbatch.methods.base import Clip, Context, Repair
from vinbatch.methods.flow.anchoring import Anchoring
from vinbatch.methods.flow.anchors import Anchor
from vinbatch.methods.flow.evidence import Evidence
from vinbatch.methods.flow.repeats import Held
from vinbatch.methods.flow.sheet import Sheet
from vinbatch.methods.flow.steps import Steps
from vinbatch.methods.flow.synthesis import synthesise


class Repairer:
    """Repairs the wanted frames of a clip, which must be asked for in order."""

    def __init__(self, clip: Clip, context: Context, grain: float) -> None:
        self._clip, self._context, self._grain = clip, context, grain
        self._flows = Steps(clip)
        self._anchoring = Anchoring(clip, self._flows, context)
        self._held: Held | None = None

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
            return self._work_out(frame, hole, Sheet(hole, self._flows.scale))
        if not held.is_repeated(clip, frame):
            return self._work_out(frame, hole, held.sheet)
        if anchoring.is_due(frame):
            self._work_out(frame, hole, held.sheet)
            self._held = held
        return held.repair

    def _work_out(self, frame: int, hole: np.ndarray, sheet: Sheet) -> Repair:
        clip, anchoring = self._clip, self._anchoring
        evidence = Evidence(clip, self._flows, frame, sheet, self._context, anchoring.around(frame))
        layer, local = evidence.along_layer() + anchoring.carried(evidence), evidence.along_local()
        fusion = evidence.fuse(layer + local)
        if anchoring.is_due(frame):
            lasting = evidence.fuse(layer) if local else fusion
            anchoring.advance(
                Anchor(clip, frame, evidence.picture, lasting, sheet.without_slivers(~lasting.covered))
            )
        image = synthesise(
            clip, evidence.picture, sheet, fusion.cautious(), sheet.without_slivers(~fusion.covered)
        )
        if self._grain:
            image = evidence.grain.renewed(image, *fusion.grain_shares(), strength=self._grain, seed=frame)
        repair = Repair(sheet.fills(image), int(np.count_nonzero(fusion.recovered())))
        self._held = Held(frame, evidence.picture, hole, sheet, evidence.grain, repair)
        return repair
