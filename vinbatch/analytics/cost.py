"""What a job used in core-hours and GPU-hours and, given rates, in money."""

from dataclasses import dataclass

import pyarrow as pa

from vinbatch.analytics.database import Row, TimingDatabase
from vinbatch.analytics.rates import Rates
from vinbatch.analytics.timing import ratio

USES = ("useful", "idle", "failed", "superseded")

_SPENT = """
WITH spent AS (
    SELECT *, seconds / 3600 * cores AS core_hours, seconds / 3600 * gpus AS gpu_hours,
        core_hours * $1::DOUBLE + gpu_hours * coalesce(gpu_hour, 0) AS cost
    FROM (
        SELECT item, use, device, seconds, cores, gpus FROM tasks
        UNION ALL SELECT NULL, 'idle', device, idle, cores, gpus FROM workers
    ) LEFT JOIN gpu_prices USING (device)
)
"""
_SUMS = "sum(core_hours) AS core_hours, sum(gpu_hours) AS gpu_hours, sum(cost) AS cost"


@dataclass(frozen=True)
class ResourceUsage:
    """Core-hours, GPU-hours and their price. `cost` is None without a rate file."""

    core_hours: float
    gpu_hours: float
    cost: float | None

    def per(self, count: float) -> "ResourceUsage":
        """Return the hours and cost divided by `count`."""
        return ResourceUsage(self.core_hours / count, self.gpu_hours / count, ratio(self.cost, count))


@dataclass(frozen=True)
class JobCost:
    """A job's usage: in total, split by use (useful, idle, failed, superseded) and per minute of footage."""

    currency: str | None
    total: ResourceUsage
    by_use: dict[str, ResourceUsage]
    per_footage_minute: ResourceUsage | None


def job_costs(
    database: TimingDatabase, rates: Rates | None, footage_seconds: float | None
) -> tuple[JobCost, list[Row]]:
    """Return the job's cost, and by item the cost of its useful tasks and of its failed ones."""
    models = [row["device"] for row in database.rows("SELECT DISTINCT device FROM tasks WHERE gpus > 0")]
    prices = [{"device": model, "gpu_hour": rates.gpu_price(model)} for model in models] if rates else []
    database.add("gpu_prices", prices, device=pa.string(), gpu_hour=pa.float64())
    core_hour = rates.cpu_core_hour if rates else None

    rows = database.rows(f"{_SPENT} SELECT use, {_SUMS} FROM spent GROUP BY ROLLUP (use)", core_hour)
    spent = {row.pop("use"): ResourceUsage(**row) for row in rows if row["core_hours"] is not None}
    nothing = ResourceUsage(0.0, 0.0, 0.0 if rates else None)
    total = spent.get(None, nothing)
    cost = JobCost(
        currency=rates.currency if rates else None,
        total=total,
        by_use={use: spent.get(use, nothing) for use in USES},
        per_footage_minute=total.per(footage_seconds / 60) if footage_seconds else None,
    )
    return cost, _item_costs(database, core_hour)


def _item_costs(database: TimingDatabase, core_hour: float | None) -> list[Row]:
    """Return one row per item with the hours and cost of its useful and its failed tasks."""
    sums = ", ".join(
        f"sum({figure} * (use = '{use}')::INT) AS {prefix}{figure}"
        for use, prefix in (("useful", ""), ("failed", "failed_"))
        for figure in ("core_hours", "gpu_hours", "cost")
    )
    query = f"""{_SPENT}
        SELECT *, cost / footage_minutes AS cost_per_footage_minute
        FROM (SELECT item, {sums} FROM spent WHERE use != 'idle' GROUP BY item)
        LEFT JOIN (
            SELECT item, sum(frames / rate) / 60 AS footage_minutes
            FROM parts JOIN frame_rates USING (item) GROUP BY item
        ) USING (item)
        ORDER BY cost DESC, core_hours DESC, item
    """
    return database.rows(query, core_hour)
