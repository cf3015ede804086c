"""The report as one HTML file that needs nothing else."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path

import jinja2

from vinbatch._version import __version__
from vinbatch.analytics.database import Row
from vinbatch.analytics.render import grids, words
from vinbatch.analytics.render.plot import hole_axes
from vinbatch.analytics.report import JobReport
from vinbatch.analytics.review import Crops
from vinbatch.job.files import atomic

# The jobs on a page share these, which keeps it under 10 MB.
_CROP_BYTES = 3_000_000
_TIMELINE_BARS = 16_000
_MOST_CARDS = 24


def write_page(path: Path, jobs: Sequence[JobReport]) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    formats = (words.duration, words.money, words.number, words.percent, words.plain, words.score, _base64)
    environment.filters |= {function.__name__.lstrip("_"): function for function in formats}
    environment.globals |= {"grids": grids, "hole_axes": hole_axes, "most_bars": _TIMELINE_BARS // len(jobs)}
    script = (files(__package__) / "templates" / "wipe.js").read_text(encoding="utf-8")
    page = environment.get_template("page.j2").render(
        jobs=jobs,
        cards=[_cards(job, _CROP_BYTES // len(jobs)) for job in jobs],
        script=script,
        script_hash=hashlib.sha256(script.encode()).digest(),
        version=__version__,
    )
    with atomic(path) as partial:
        partial.write_text(page, encoding="utf-8")


def _cards(job: JobReport, room: int) -> list[tuple[Row, Crops | None]]:
    """Return the top shots with their crops, as many as fit in `room` bytes."""
    cards = []
    for shot in job.review[:_MOST_CARDS]:
        planned = job.plans.get(shot["item"])
        segment = planned.segment_at(shot["frame"]) if planned else None
        crops = Crops.load(planned.folder.review(segment)) if planned and segment else None
        room -= len(crops.before + crops.mask + crops.after) if crops else 0
        if room < 0:
            break
        cards.append((shot, crops))
    return cards


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
