"""The report as one HTML file that needs nothing else."""

import base64
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

import jinja2

from vinbatch._version import __version__
from vinbatch.analytics.database import Row
from vinbatch.analytics.render import tables
from vinbatch.analytics.render.formats import duration, money, number, percent, plain, score
from vinbatch.analytics.report import JobReport
from vinbatch.analytics.review import ReviewCrops
from vinbatch.job.files import atomic

# The jobs on a page share these, which keeps it under 10 MB.
_CROP_BYTES = 3_000_000
_TIMELINE_BARS = 16_000
_MAX_CARDS = 24


def write_page(path: Path, jobs: Sequence[JobReport]) -> None:
    """Write the jobs' report as one self-contained HTML file."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    formats = (duration, money, number, percent, plain, score, _base64)
    environment.filters |= {function.__name__.lstrip("_"): function for function in formats}
    environment.globals |= {
        "tables": tables,
        "hole_axes": hole_axes,
        "most_bars": _TIMELINE_BARS // len(jobs),
    }
    script = (files(__package__) / "templates" / "wipe.js").read_text(encoding="utf-8")
    page = environment.get_template("page.j2").render(
        jobs=jobs,
        cards=[_review_cards(job, _CROP_BYTES // len(jobs)) for job in jobs],
        script=script,
        script_hash=hashlib.sha256(script.encode()).digest(),
        version=__version__,
    )
    with atomic(path) as partial:
        partial.write_text(page, encoding="utf-8")


def _review_cards(job: JobReport, room: int) -> list[tuple[Row, ReviewCrops | None]]:
    """Return the top shots with their crops, as many as fit in `room` bytes."""
    cards = []
    for shot in job.review[:_MAX_CARDS]:
        planned = job.plans.get(shot["item"])
        segment = planned.segment_at(shot["frame"]) if planned else None
        crops = ReviewCrops.load(planned.folder.review(segment)) if planned and segment else None
        room -= len(crops.before + crops.mask + crops.after) if crops else 0
        if room < 0:
            break
        cards.append((shot, crops))
    return cards


def _base64(data: bytes) -> str:
    """Encode bytes as base64 text."""
    return base64.b64encode(data).decode()


@dataclass(frozen=True)
class LogAxis:
    """A logarithmic chart axis between two powers of ten, drawn from position `start` to `end`."""

    lowest: int
    highest: int
    start: float
    end: float

    @staticmethod
    def around(values: Sequence[float], start: float, end: float) -> "LogAxis":
        """Return the shortest axis that covers all the values."""
        lowest = math.floor(_log10(min(values)))
        return LogAxis(lowest, max(lowest + 1, math.ceil(_log10(max(values)))), start, end)

    def at(self, value: float) -> float:
        """Return a value's position on the axis, in chart units."""
        along = (_log10(value) - self.lowest) / (self.highest - self.lowest)
        return round(self.start + along * (self.end - self.start), 1)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        """The position and label of each tick mark."""
        digits = (1, 2, 5) if self.highest - self.lowest <= 2 else (1,)
        values = [digit * 10.0**power for power in range(self.lowest, self.highest) for digit in digits]
        return [(self.at(value), _tick_label(value)) for value in (*values, 10.0**self.highest)]


def hole_axes(points: Sequence[Row]) -> tuple[LogAxis, LogAxis]:
    """Return the x (hole pixels) and y (ms a frame) axes of a chart 440 wide and 240 high."""
    return (
        LogAxis.around([point["hole_pixels"] for point in points], 44, 420),
        LogAxis.around([point["ms_per_frame"] for point in points], 200, 12),
    )


def _log10(value: float) -> float:
    """Return the base-10 logarithm, treating values below 0.01 as 0.01."""
    return math.log10(max(value, 0.01))


def _tick_label(value: float) -> str:
    """Format a number with k or M for thousands and millions."""
    thousands = (value >= 1e3) + (value >= 1e6)
    return f"{value / 1000**thousands:g}{('', 'k', 'M')[thousands]}"
