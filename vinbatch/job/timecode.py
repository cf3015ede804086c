"""SMPTE timecodes: converting between a timecode and a frame count, with drop-frame counting."""

import re
from fractions import Fraction
from typing import NamedTuple

TIMECODE_PATTERN = r"\d{1,2}[:;.,]\d\d[:;.,]\d\d[:;.,]\d{2,3}"


class Timecode(NamedTuple):
    """A timecode's label. The minutes include the hours."""

    minutes: int
    seconds: int
    frames: int

    @staticmethod
    def parse(text: str) -> "Timecode":
        """Read HH:MM:SS:FF, with any of `:;.,` between the numbers."""
        hours, minutes, seconds, frames = map(int, re.split("[:;.,]", text))
        return Timecode(60 * hours + minutes, seconds, frames)

    def frame_count(self, rate: Fraction, *, drop_frame: bool) -> int:
        """Return the number of frames from 00:00:00:00 to this timecode."""
        skipped = _labels_dropped(rate, drop_frame) * (self.minutes - self.minutes // 10)
        return (60 * self.minutes + self.seconds) * nominal_rate(rate) + self.frames - skipped


def nominal_rate(rate: Fraction) -> int:
    """Return the whole frames a second that a timecode counts, such as 30 for 29.97."""
    return max(1, round(rate))


def timecode_at(frame: int, rate: Fraction, first: str | None) -> str:
    """Return the timecode of `frame`, given frame 0's. A semicolon in `first` means drop-frame counting."""
    base = nominal_rate(rate)
    start = re.fullmatch(r"\d+:\d+:\d+([:;.])\d+", first or "")
    drop_frame = start is not None and start[1] != ":"
    count = frame + (Timecode.parse(start[0]).frame_count(rate, drop_frame=drop_frame) if start else 0)
    dropped = _labels_dropped(rate, drop_frame)
    tens, rest = divmod(count, 600 * base - 9 * dropped)
    label = count + dropped * (9 * tens + max(0, rest - dropped) // (60 * base - dropped))
    seconds, frames = divmod(label, base)
    clock = f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{clock}{';' if dropped else ':'}{frames:02}"


def _labels_dropped(rate: Fraction, drop_frame: bool) -> int:
    """Return how many frame numbers are skipped at the start of each minute, except every tenth minute."""
    base = nominal_rate(rate)
    return base // 15 if drop_frame and base % 30 == 0 else 0
