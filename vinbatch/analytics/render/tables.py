"""The tables that the terminal and the page both show, as rows of text."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from vinbatch.analytics.database import Row
from vinbatch.analytics.render.formats import UNKNOWN, duration, money, number, percent, plain, score
from vinbatch.analytics.report import JobReport
from vinbatch.analytics.tables import STAGES

_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    **{name: (name.capitalize(), plain) for name in ("item", "method", "backend", "device", "host", "use")},
    **{name: (name.capitalize(), plain) for name in ("kind", "outcome", "error", "timecode", "stage")},
    **{name: (name.capitalize(), str) for name in ("shot", "segment", "attempt", "frame")},
    **{f"{stage}_seconds": (stage.capitalize(), duration) for stage in STAGES},
    "state": ("State", plain),
    "note": ("Note", plain),
    "run_id": ("Run", plain),
    "frames": ("Frames", number),
    "repaired_frames": ("Repaired", number),
    "seconds": ("Time", duration),
    "share": ("Share", percent),
    "ms_per_frame": ("ms/frame", number),
    "slowdown": ("Times slower", number),
    "visibility": ("Visibility", score),
    "synthesised_share": ("Synthesised", percent),
    "box": ("Box", plain),
    "confidence": ("Confidence", score),
    "unfollowed_frames": ("Frames with motion not followed", number),
    "footage_minutes": ("Minutes", number),
    "core_hours": ("Core-hours", number),
    "gpu_hours": ("GPU-hours", number),
    "failed_core_hours": ("Failed core-hours", number),
    "original_points": ("Points on original", number),
    "original_in_hole": ("In hole", number),
    "repaired_points": ("Points on repair", number),
    "repaired_in_hole": ("In hole", number),
    "gaze_density_ratio": ("Ratio", score),
}
_MONEY = {"cost": "Cost", "failed_cost": "Failed", "cost_per_footage_minute": "Per minute"}


class TextTable(NamedTuple):
    """A table of formatted cells. `is_text` marks the columns of names; the others hold numbers."""

    headings: list[str]
    is_text: list[bool]
    rows: list[list[str]]
    left_out: int = 0


def format_table(rows: Sequence[Row], most: int, currency: str | None = None) -> TextTable:
    """Format the first `most` rows as text, in the columns that have a heading and some value."""
    formats = _COLUMNS | {
        key: (heading, partial(money, currency=currency)) for key, heading in _MONEY.items()
    }
    shown = rows[:most]
    keys = [
        key for row in shown[:1] for key in row if key in formats and any(r[key] is not None for r in shown)
    ]
    return TextTable(
        headings=[formats[key][0] for key in keys],
        is_text=[formats[key][1] is plain for key in keys],
        rows=[[UNKNOWN if row[key] is None else formats[key][1](row[key]) for key in keys] for row in shown],
        left_out=len(rows) - len(shown),
    )


def stage_rows(job: JobReport) -> list[Row]:
    """Return a row for each stage that took time, with its seconds and its share of the total."""
    total = sum(job.stage_seconds.values())
    stages = job.stage_seconds.items()
    return [
        {"stage": stage, "seconds": seconds, "share": seconds / total} for stage, seconds in stages if seconds
    ]


def cost_table(job: JobReport) -> TextTable:
    """Return the table of a job's hours and cost, by use and in total."""
    cost = job.cost
    spends = {**cost.by_use, "total": cost.total, "per minute of footage": cost.per_footage_minute}
    rows = [
        {"use": use, "cost": spend.cost, **vars(spend)}
        for use, spend in spends.items()
        if spend and (use != "superseded" or spend.core_hours)
    ]
    return format_table(rows, len(rows), cost.currency)


def summary_table(jobs: Sequence[JobReport]) -> TextTable:
    """Return the table of the jobs' main figures, one column per job."""
    columns = [_headline_figures(job) for job in jobs]
    rows = [[label, *(column[label] for column in columns)] for label in columns[0]]
    return TextTable(
        headings=["", *(plain(job.name) for job in jobs)],
        is_text=[True] + [False] * len(jobs),
        rows=[row for row in rows if set(row[1:]) != {UNKNOWN}],
    )


def _headline_figures(job: JobReport) -> dict[str, str]:
    """Return a job's main figures as formatted text, by label."""
    totals, cost, traffic = job.totals, job.cost, job.traffic
    return {
        "State": job.state,
        "Frames": number(totals.frames),
        "Repaired frames": number(totals.repaired_frames),
        "Footage": duration(totals.footage_seconds),
        "Wall time": duration(totals.wall_seconds),
        "Workers": number(totals.workers),
        "Frames a second": number(totals.frames_per_second),
        "Real-time factor": number(totals.real_time_factor),
        **{f"ms a frame, {name}": number(ms) for name, ms in job.frame_ms.items()},
        "Idle time": duration(totals.idle_seconds),
        "Failed attempts": number(totals.failed_attempts),
        "Bucket requests": number(traffic["requests"] if traffic else None),
        "MB read from buckets": number(traffic["bytes_read"] / 1e6 if traffic else None),
        "MB written to buckets": number(traffic["bytes_written"] / 1e6 if traffic else None),
        "Core-hours": number(cost.total.core_hours),
        "GPU-hours": number(cost.total.gpu_hours),
        "Cost": money(cost.total.cost, cost.currency),
        "Cost a minute of footage": money(
            cost.per_footage_minute.cost if cost.per_footage_minute else None, cost.currency
        ),
        "Highest visibility": score(job.review[0]["visibility"] if job.review else None),
    }
