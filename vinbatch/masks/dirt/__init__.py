"""Dirt: dark and bright specks that the motion-compensated pictures on both sides lack."""

import numpy as np

from vinbatch.masks.detector import Detector
from vinbatch.masks.dirt import repeats
from vinbatch.masks.dirt.comparison import Comparison
from vinbatch.masks.dirt.faint import faint_specks
from vinbatch.masks.dirt.flight import Flights
from vinbatch.masks.dirt.specks import Speck, Specks
from vinbatch.masks.reduced import enlarged, reduced_grey
from vinbatch.media.window import Recent, Window
from vinbatch.motion.pairs import PairFlows

_FAINTEST = 8  # grey levels
# The certainty asked of a speck falls from the first figure to the second as sure ones grow in
# number: on a dirty print a doubtful spot is most likely dirt, and on a clean one it is not.
_ON_CLEAN, _ON_DIRTY = 5.0, 2.8
_FEW_SPECKS, _MANY_SPECKS = 2, 12


class Dirt(Detector):
    """Every frame of a run of repeats gets the mask of the first."""

    context = repeats.CONTEXT
    version = 3

    def __init__(self, pictures: Window, flows: PairFlows, shot: range, sensitivity: float) -> None:
        super().__init__(pictures, flows, shot, sensitivity)
        self._grey = Recent(lambda frame: reduced_grey(pictures[frame]))
        self._repeats = repeats.Repeats(self._grey, shot)
        self._masks = Recent(self._search)

    def find(self, frame: int) -> np.ndarray:
        return enlarged(self._masks[self._repeats.run(frame).start], self.pictures[frame].rect)

    def forget(self, before: int) -> None:
        for kept in (self._grey, self._repeats, self._masks):
            kept.forget(before)

    def _search(self, frame: int) -> np.ndarray:
        mask = np.zeros(self._grey[frame].shape, bool)
        others = self._repeats.neighbours(self._repeats.run(frame))
        if len(others) < 2:  # a difference between two pictures does not say which is dirty
            return mask
        flows = [self.flows.coarse(frame, other) for other in others]
        plain = Comparison(self._grey[frame], [self._grey[other] for other in others], flows)
        faintest = _FAINTEST * self.strictness
        specks = Specks(plain, self.pictures[frame], faintest)
        likely = [*self._likely(specks), *faint_specks(plain, specks.mended, self.strictness)]
        if not likely:
            return mask
        stiff = plain.stiffened()
        for sign in {speck.sign for speck in likely}:
            flights = Flights(stiff, sign, faintest, between=others[0] < frame < others[1])
            for speck in likely:
                if speck.sign != sign or mask[speck.rect.slices][speck.core].all():
                    continue
                if not flights.explain(speck):
                    mask[speck.rect.slices] |= specks.outline(speck)
        return mask

    def _likely(self, specks: Specks) -> list[Speck]:
        on_clean, on_dirty = _ON_CLEAN * self.strictness, _ON_DIRTY * self.strictness
        candidates = [*specks.candidates(1, on_dirty), *specks.candidates(-1, on_dirty)]
        sure = sum(speck.certainty > on_clean for speck in candidates)
        needed = np.interp(sure, (_FEW_SPECKS, _MANY_SPECKS), (on_clean, on_dirty))
        return [speck for speck in candidates if speck.certainty > needed]
