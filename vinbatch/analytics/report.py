"""Building the report of one or more jobs, with the shots to review first."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from vinbatch.analytics import timing
from vinbatch.analytics.cost import JobCost, job_costs
from vinbatch.analytics.database import Row, StoredItem, TimingDatabase, open_database, read_stored_items
from vinbatch.analytics.gaze import gaze_ratios
from vinbatch.analytics.marks import doubtful_shots
from vinbatch.analytics.rates import Rates, read_rates
from vinbatch.analytics.status import read_status
from vinbatch.analytics.timeline import Timeline, build_timeline
from vinbatch.analytics.timing import describe_bottleneck
from vinbatch.job.corrections import saved_corrections, sign_off_states
from vinbatch.job.errors import RefusedError
from vinbatch.job.plan import Traffic
from vinbatch.job.timecode import timecode_at
from vinbatch.job.workdir import WorkDir, load

FORMAT_VERSION = 1


@dataclass(frozen=True)
class JobReport:
    """The report of one work directory. docs/report.md describes the fields; `plans` is not in the JSON."""

    name: str
    work_dir: Path
    state: str
    limit: str
    totals: timing.JobTotals
    stage_seconds: dict[str, float]
    frame_ms: dict[str, float | None]
    time_by_hole_size: list[Row]
    timeline: Timeline
    cost: JobCost
    item_costs: list[Row]
    by: dict[timing.Grouping, list[Row]]
    review: list[Row]
    sign_offs: list[Row]
    detection: list[Row]
    gaze: list[Row]
    traffic: dict[str, int] | None
    plans: dict[str, StoredItem]


def build_report(
    work_dirs: Sequence[Path], rates: Path | None = None, gaze: Path | None = None
) -> list[JobReport]:
    """Return a report for each work directory, with prices from a rate file and eye-tracker data if given."""
    if gaze and len(work_dirs) > 1:
        raise RefusedError(f"{gaze}: gaze points belong to one job; give one work directory")
    prices = read_rates(rates) if rates else None
    names = [path.absolute().name for path in work_dirs]
    if len(set(names)) < len(names):
        names = list(map(str, work_dirs))
    return [
        _build_job_report(name, WorkDir(path), prices, gaze)
        for name, path in zip(names, work_dirs, strict=True)
    ]


def as_document(jobs: Sequence[JobReport]) -> dict[str, Any]:
    """Return the reports as the versioned document that `vinbatch report --json` prints."""
    fields = [{name: value for name, value in vars(job).items() if name != "plans"} for job in jobs]
    return {"version": FORMAT_VERSION, "jobs": fields}


def _build_job_report(name: str, work: WorkDir, rates: Rates | None, gaze: Path | None) -> JobReport:
    """Load one work directory and run all of the report's queries on it."""
    plans = read_stored_items(work)
    frame_rates = [{"item": item, "rate": float(planned.plan.rate)} for item, planned in plans.items()]
    with open_database(work) as database:
        database.add("frame_rates", frame_rates, item=pa.string(), rate=pa.float64())
        totals, stages = timing.job_totals(database), timing.stage_seconds(database)
        cost, item_costs = job_costs(database, rates, totals.footage_seconds)
        return JobReport(
            name=name,
            work_dir=work.root.absolute(),
            state=read_status(work).state,
            limit=describe_bottleneck(database, totals, stages),
            totals=totals,
            stage_seconds=stages,
            frame_ms=timing.frame_percentiles(database),
            time_by_hole_size=timing.time_by_hole_size(database),
            timeline=build_timeline(database, totals.wall_seconds),
            cost=cost,
            item_costs=item_costs,
            by=timing.breakdowns(database),
            review=rank_shots(database, plans),
            sign_offs=list_sign_offs(work, plans),
            detection=doubtful_shots(plans),
            gaze=gaze_ratios(gaze, plans) if gaze else [],
            traffic=_total_traffic(work),
            plans=plans,
        )


def _total_traffic(work: WorkDir) -> dict[str, int] | None:
    """Return the requests and bytes of all runs to object storage, or None if they used none."""
    runs = [run for path in work.traffic.glob("*.json") if (run := load(path, Traffic))]
    names = "requests", "bytes_read", "bytes_written"
    return {name: sum(getattr(run, name) for run in runs) for name in names} if runs else None


def list_sign_offs(work: WorkDir, plans: dict[str, StoredItem]) -> list[Row]:
    """Return a row for each shot that an operator approved or flagged in the corrections file.

    A row has the item, shot, first frame, timecode, state and note. Approved shots come last.
    """
    rows = []
    for item, planned in sorted(plans.items()):
        plan = planned.plan
        saved = saved_corrections(plan.item.corrections or work.corrections, plan.item.input)
        for shot, (state, sign_off) in sign_off_states(plan, saved.sign_offs).items():
            frame = plan.shots[shot][0]
            place = {"shot": shot, "frame": frame, "timecode": timecode_at(frame, plan.rate, plan.timecode)}
            rows.append({"item": item, **place, "state": state, "note": sign_off.note})
    return sorted(rows, key=lambda row: row["state"] == "approved")


_MAX_RANKED_SHOTS = 100


def rank_shots(database: TimingDatabase, plans: dict[str, StoredItem]) -> list[Row]:
    """Return the shots with the highest visibility scores, each with the frame that has it."""
    shots = database.rows(f"""
        SELECT item, shot, first(frame ORDER BY visibility DESC, frame) AS frame, NULL AS timecode,
            max(visibility) AS visibility, first(method) AS method, sum(frames)::BIGINT AS repaired_frames,
            sum(synthesised_pixels) / greatest(sum(hole_pixels), 1) AS synthesised_share
        FROM parts WHERE visibility IS NOT NULL GROUP BY item, shot
        ORDER BY visibility DESC, item, shot LIMIT {_MAX_RANKED_SHOTS}
    """)
    for shot in shots:
        if planned := plans.get(shot["item"]):
            shot["timecode"] = timecode_at(shot["frame"], planned.plan.rate, planned.plan.timecode)
    return shots
