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

    def unrounded(self, rate: Fraction) -> Timeline:
        """Return exact times in place of those that a coarse time base had rounded."""
        if (1 / rate / self.base).denominator == 1 or not self.is_steady(rate):
            return self
        first = round(self.start * rate)
        if abs(first / rate - self.start) > self.base:
            return self
        return Timeline(np.arange(first, first + self.frames + 1), 1 / rate)
