"""The ways of outlined objects through a shot, and which of them counts where they describe one object."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

_SAME_OBJECT = 0.5  # of the smaller of two masks lies in the other


@dataclass(eq=False)
class Track:
    """An object followed from its outline on `frame`, forwards (`step` 1) or backwards (-1)."""

    frame: int
    step: int
    outline: np.ndarray
    gaps: list[range] = field(default_factory=list)  # where it is lost, in the order of travel
    met: bool = False  # it ran into another outline, and ended there
    partner: Track | None = None  # the track that comes the other way, from a correction

    def meets(self, mask: np.ndarray, other: Track) -> bool:
        """Say whether `mask`, in the frame of the outline of `other`, is the same object."""
        shared = np.count_nonzero(mask & other.outline)
        return bool(shared > _SAME_OBJECT * min(np.count_nonzero(mask), np.count_nonzero(other.outline)))

    def join(self, other: Track) -> None:
        self.met, self.partner = True, other
        if other.partner is None or (not other.met and other.distance(self.frame) < other.reach):
            other.partner = self

    def miss(self, frame: int) -> None:
        start = self.gaps.pop().start if self.gaps and self.gaps[-1].stop == frame else frame
        self.gaps.append(range(start, frame + self.step, self.step))

    def distance(self, frame: int) -> int:
        return (frame - self.frame) * self.step

    @property
    def reach(self) -> float:
        """How many frames lie between its outline and the next of the same object."""
        return self.distance(self.partner.frame) if self.partner else np.inf

    def has(self, frame: int) -> bool:
        return not any(frame in gap for gap in self.gaps)

    def counts(self, frame: int) -> bool:
        """Say whether this track answers for `frame`.

        Between two outlines of one object the nearer counts, unless its track went astray and never
        arrived at the other, or has lost the object there.
        """
        other = self.partner
        if other is None:
            return True
        if not self.met or self.distance(frame) >= self.reach:
            return False
        if not other.met or other.partner is not self or not other.has(frame):
            return True
        return (self.distance(frame), -self.step) < (other.distance(frame), -other.step)

    def warnings(self, shot: range) -> list[str]:
        notes = []
        for gap in self.gaps:
            other = self.partner
            missing = [
                frame
                for frame in gap
                if self.counts(frame) and not (other and other.met and other.has(frame))
            ]
            if missing:
                back = " going backwards" * (self.step < 0)
                after = missing[-1] + self.step
                found = f" and found again at frame {after}" * (after in shot)
                notes.append(
                    f"object outlined on frame {self.frame} is lost at frame {missing[0]}{back}{found}"
                )
        return notes
