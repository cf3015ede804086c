"""The geometry of the page's chart of time against hole size, on logarithmic axes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from vinbatch.analytics.database import Row


@dataclass(frozen=True)
class Axis:
    """Whole powers of ten, drawn from position `start` to `end`."""

    lowest: int
    highest: int
    start: float
    end: float

    @staticmethod
    def around(values: Sequence[float], start: float, end: float) -> "Axis":
        lowest = math.floor(_power(min(values)))
        return Axis(lowest, max(lowest + 1, math.ceil(_power(max(values)))), start, end)

    def at(self, value: float) -> float:
        along = (_power(value) - self.lowest) / (self.highest - self.lowest)
        return round(self.start + along * (self.end - self.start), 1)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        digits = (1, 2, 5) if self.highest - self.lowest <= 2 else (1,)
        values = [digit * 10.0**power for power in range(self.lowest, self.highest) for digit in digits]
        return [(self.at(value), _label(value)) for value in (*values, 10.0**self.highest)]


def hole_axes(points: Sequence[Row]) -> tuple[Axis, Axis]:
    """Return the axes across and up, in a chart 440 wide and 240 high."""
    return (
        Axis.around([point["hole_pixels"] for point in points], 44, 420),
        Axis.around([point["ms_per_frame"] for point in points], 200, 12),
    )


def _power(value: float) -> float:
    return math.log10(max(value, 0.01))


def _label(value: float) -> str:
    thousands = (value >= 1e3) + (value >= 1e6)
    return f"{value / 1000**thousands:g}{('', 'k', 'M')[thousands]}"
