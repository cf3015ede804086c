"""The arithmetic of `plan --estimate`: speeds from earlier jobs, and a simulation of the workers."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from vinbatch.analytics.database import open_database, read_stored_items
from vinbatch.analytics.render.formats import duration, money, number, plain, size
from vinbatch.job.item import Item
from vinbatch.job.workdir import WorkDir

# One item's work: batches that follow one another, each holding the seconds of tasks that run side by side.
Batches = Sequence[Sequence[float]]


class WorkKind(NamedTuple):
    """Work that takes about the same time for each pixel. `recipe` is from `speed_settings_key`."""

    task: str  # a kind of task, with "repair" only for segments that have holes and "pass" for the others
    recipe: str


@dataclass(frozen=True)
class Estimate:
    """What a job would take from scratch. `basis` is "sample", "timings" or "timings and sample"."""

    basis: str
    workers: int
    device: str
    wall_seconds: float
    start_seconds: float
    task_seconds: dict[str, float]
    core_hours: float
    gpu_hours: float
    cost: float | None
    currency: str | None
    output_bytes: int
    work_dir_bytes: int

    def lines(self) -> list[str]:
        """Return the estimate as lines of text for the terminal."""
        tasks = ", ".join(f"{kind} {duration(spent)}" for kind, spent in self.task_seconds.items() if spent)
        hours = f"{number(self.core_hours)} core-hours, {number(self.gpu_hours)} GPU-hours"
        workers = f"{self.workers:,} {plain(self.device)} worker{'s' * (self.workers != 1)}"
        return [
            f"Estimate for {workers}, from {self.basis.replace('sample', 'a sample')}:",
            f"  wall time  {duration(self.wall_seconds)}, of which {duration(self.start_seconds)} to start",
            f"  work       {tasks}",
            f"  cost       {money(self.cost, self.currency)} for {hours}"
            if self.currency
            else f"  cost       {hours}",
            f"  disk       {size(self.output_bytes)} of output, {size(self.work_dir_bytes)} of segments",
        ]


def speed_settings_key(item: Item) -> str:
    """Return a string of those settings of an item that affect its time per pixel."""
    return repr((item.method, sorted(item.set.items()), sorted(set(item.detect)), bool(item.track)))


def simulate_wall_seconds(items: Sequence[Batches], workers: int, gains: Sequence[float] = ()) -> float:
    """Simulate the job on `workers` workers and return its wall time. The longest ready task goes first.

    A task that leaves no other waiting gets the idle cores, and is faster by its batch's factor in `gains`.
    """
    batches = [
        ((batch, gain) for batch, gain in zip(item, chain(gains, repeat(1.0)), strict=False) if batch)
        for item in items
    ]
    unfinished = [0] * len(items)
    ready: list[tuple[float, int, float]] = []
    running: list[tuple[float, int]] = []

    def release(item: int) -> None:
        batch, gain = next(batches[item], ((), 1.0))
        for seconds in batch:
            heapq.heappush(ready, (-seconds, item, gain))
            unfinished[item] += 1

    for item in range(len(items)):
        release(item)
    now = 0.0
    while ready or running:
        while ready and len(running) < workers:
            negated, item, gain = heapq.heappop(ready)
            heapq.heappush(running, (now - negated / (1.0 if ready else gain), item))
        now, item = heapq.heappop(running)
        unfinished[item] -= 1
        if not unfinished[item]:
            release(item)
    return now


# A worker with several cores overlaps its stages. One with fewer than it had will take them in turn.
_SPENT = """
WITH sized AS (
    SELECT *,
        CASE WHEN kind = 'repair' AND repaired_frames IS NULL AND NOT searches THEN 'pass'
            ELSE kind END AS task
    FROM tasks JOIN recipes USING (item)
    WHERE use = 'useful' AND frames > 0 AND (backend = $1 OR kind != 'repair')
),
serial AS (SELECT item, sum(seconds) AS seconds FROM parts WHERE backend = $1 GROUP BY item),
overlap AS (
    SELECT item, greatest(1, any_value(serial.seconds) / sum(sized.seconds)) AS gain
    FROM sized JOIN serial USING (item) WHERE kind = 'repair' GROUP BY item
)
SELECT task, recipe, sum(frames * pixels) AS pixels,
    sum(seconds * CASE WHEN kind = 'repair' AND cores > $2 THEN coalesce(gain, 1) ELSE 1 END) AS seconds
FROM sized LEFT JOIN overlap USING (item) GROUP BY ALL
"""


def read_earlier_speeds(work_dirs: Sequence[Path], backend: str, cores: float) -> dict[WorkKind, float]:
    """Return the seconds that a pixel of each kind of work took in earlier jobs."""
    sums: dict[WorkKind, tuple[float, float]] = {}
    for work in map(WorkDir, work_dirs):
        plans = {name: planned.plan for name, planned in read_stored_items(work).items()}
        recipes = [
            {
                "item": name,
                "recipe": speed_settings_key(p.item),
                "pixels": p.width * p.height,
                "searches": bool(p.item.detect),
            }
            for name, p in plans.items()
        ]
        with open_database(work) as database:
            database.add(
                "recipes",
                recipes,
                item=pa.string(),
                recipe=pa.string(),
                pixels=pa.int64(),
                searches=pa.bool_(),
            )
            for row in database.rows(_SPENT, backend, cores):
                kind = WorkKind(row["task"], row["recipe"])
                seconds, pixels = sums.get(kind, (0.0, 0.0))
                sums[kind] = seconds + row["seconds"], pixels + row["pixels"]
    return {kind: seconds / pixels for kind, (seconds, pixels) in sums.items()}
