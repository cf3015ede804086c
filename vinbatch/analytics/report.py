"""Gathering everything that is said about one or more jobs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from vinbatch.analytics import timing
from vinbatch.analytics.cost import Cost, job_costs
from vinbatch.analytics.database import Row, open_database
from vinbatch.analytics.gaze import gaze_ratios
from vinbatch.analytics.limit import what_limits
from vinbatch.analytics.plans import Planned, read_plans
from vinbatch.analytics.ranking import rank_shots
from vinbatch.analytics.rates import Rates, read_rates
from vinbatch.analytics.status import read_status
from vinbatch.analytics.timeline import Timeline, timeline
from vinbatch.job.errors import RefusedError
from vinbatch.job.workdir import WorkDir

FORMAT_VERSION = 1


@dataclass(frozen=True)
class JobReport:
    """One work directory. docs/report.md describes the fields, which all but `plans` are its JSON."""

    name: str
    work_dir: Path
    state: str
    limit: str
    totals: timing.Totals
    stage_seconds: dict[str, float]
    frame_ms: dict[str, float | None]
    time_by_hole_size: list[Row]
    timeline: Timeline
    cost: Cost
    item_costs: list[Row]
    by: dict[timing.Grouping, list[Row]]
    review: list[Row]
    gaze: list[Row]
    plans: dict[str, Planned]


def build_report(
    work_dirs: Sequence[Path], rates: Path | None = None, gaze: Path | None = None
) -> list[JobReport]:
    if gaze and len(work_dirs) > 1:
        raise RefusedError(f"{gaze}: gaze points belong to one job; give one work directory")
    prices = read_rates(rates) if rates else None
    names = [path.absolute().name for path in work_dirs]
    if len(set(names)) < len(names):
        names = list(map(str, work_dirs))
    return [_job(name, WorkDir(path), prices, gaze) for name, path in zip(names, work_dirs, strict=True)]


def as_document(jobs: Sequence[JobReport]) -> dict[str, Any]:
    fields = [{name: value for name, value in vars(job).items() if name != "plans"} for job in jobs]
    return {"version": FORMAT_VERSION, "jobs": fields}


def _job(name: str, work: WorkDir, rates: Rates | None, gaze: Path | None) -> JobReport:
    plans = read_plans(work)
    frame_rates = [{"item": item, "rate": float(planned.plan.rate)} for item, planned in plans.items()]
    with open_database(work) as database:
        database.add("frame_rates", frame_rates, item=pa.string(), rate=pa.float64())
        totals, stages = timing.totals(database), timing.stage_seconds(database)
        cost, item_costs = job_costs(database, rates, totals.footage_seconds)
        return JobReport(
            name=name,
            work_dir=work.root.absolute(),
            state=read_status(work).state,
            limit=what_limits(database, totals, stages),
            totals=totals,
            stage_seconds=stages,
            frame_ms=timing.frame_percentiles(database),
            time_by_hole_size=timing.time_by_hole_size(database),
            timeline=timeline(database, totals.wall_seconds),
            cost=cost,
            item_costs=item_costs,
            by=timing.breakdowns(database),
            review=rank_shots(database, plans),
            gaze=gaze_ratios(gaze, plans) if gaze else [],
            plans=plans,
        )
