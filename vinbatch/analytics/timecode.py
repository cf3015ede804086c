"""SMPTE timecodes of frames."""

import re
from fractions import Fraction


def timecode_at(frame: int, rate: Fraction, first: str | None) -> str:
    """Return the timecode of `frame`, given frame 0's. A semicolon in `first` means drop-frame counting."""
    base = max(1, round(rate))
    start = re.fullmatch(r"(\d+):(\d+):(\d+)([:;.])(\d+)", first or "")
    hours, minutes, seconds, frames = map(int, start.group(1, 2, 3, 5)) if start else (0, 0, 0, 0)
    dropped = base // 15 if start and start[4] != ":" and base % 30 == 0 else 0
    minutes += 60 * hours
    count = (60 * minutes + seconds) * base + frames - dropped * (minutes - minutes // 10) + frame

    # Every minute but each tenth skips its first `dropped` labels.
    tens, rest = divmod(count, 600 * base - 9 * dropped)
    label = count + dropped * (9 * tens + max(0, rest - dropped) // (60 * base - dropped))
    seconds, frames = divmod(label, base)
    clock = f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{clock}{';' if dropped else ':'}{frames:02}"
