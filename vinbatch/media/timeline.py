"""When each frame of a reel is shown."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np


@dataclass(frozen=True, eq=False)
class Timeline:
    """`stamps` holds each frame's start and then the last one's end, in units of `base` seconds."""

    stamps: np.ndarray
    base: Fraction

    @classmethod
    def steady(cls, frames: int, rate: Fraction) -> Timeline:
        return cls(np.arange(frames + 1), 1 / rate)

    @property
    def frames(self) -> int:
        return len(self.stamps) - 1

    @property
    def start(self) -> Fraction:
        return int(self.stamps[0]) * self.base

    def seconds(self) -> np.ndarray:
        return self.stamps[:-1] * float(self.base)

    def stamp(self, frame: int) -> int:
        """Return a frame's start. Frames before 0 stand for decoding times ahead of the first."""
        if frame < 0:
            return int(self.stamps[0] + frame * (self.stamps[1] - self.stamps[0]))
        return int(self.stamps[frame])

    def is_steady(self, rate: Fraction) -> bool:
        """Tell whether the frames keep to `rate`, but for rounding to a millisecond or to `base`."""
        drift = self.seconds() - float(self.start) - np.arange(self.frames) / float(rate)
        return bool(np.abs(drift).max() <= min(max(self.base, Fraction(1, 1000)), 1 / rate / 4))

    def on_grid(self, rate: Fraction, origin: Fraction) -> Timeline | None:
        """Return these times as whole steps of 1/`rate` after `origin` seconds, or None if they are not."""
        steps = (self.seconds() - float(origin)) * float(rate)
        slots = np.rint(steps).astype(np.int64)
        rounding = min(max(self.base, Fraction(1, 1000)) * rate, Fraction(1, 4))
        if np.abs(steps - slots).max() > rounding or (np.diff(slots, prepend=-1) < 1).any():
            return None
        return Timeline(np.append(slots, slots[-1] + 1), 1 / rate)

    def first_difference(self, copy: Timeline, shift: Fraction = Fraction(0)) -> int | None:
        """Return the first frame that `copy`, `shift` seconds earlier, shows at another time."""
        count = min(self.frames, copy.frames)
        error = np.abs(self.seconds()[:count] - float(shift) - copy.seconds()[:count])
        wrong = np.flatnonzero(error > float(max(self._rounding, copy._rounding)))
        return int(wrong[0]) if len(wrong) else None

    @property
    def _rounding(self) -> Fraction:
        """How far a time may be off. A time base that counts whole frames is exact."""
        return self.base if self.base <= Fraction(1, 600) else Fraction(1, 10**6)

    def unrounded(self, rate: Fraction) -> Timeline:
        """Return exact times in place of those that a coarse time base had rounded."""
        if (1 / rate / self.base).denominator == 1 or not self.is_steady(rate):
            return self
        first = round(self.start * rate)
        if abs(first / rate - self.start) > self.base:
            return self
        return Timeline(np.arange(first, first + self.frames + 1), 1 / rate)
