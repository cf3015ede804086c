"""What each worker did when, at a size that does not grow with the job."""

from dataclasses import dataclass

from vinbatch.analytics.database import Row, TimingDatabase

_MAX_LANES = 48
_MAX_BARS = 3000  # of each state
_MAX_LISTED_TASKS = 20

# A straggler took over a second, and three times its item's median time for a repaired frame.
_STATES = """
WITH states AS (
    SELECT *,
        seconds / repaired_frames / median(seconds / repaired_frames) OVER (PARTITION BY item) AS slowdown,
        CASE WHEN use = 'failed' THEN 'failed'
            WHEN slowdown > 3 AND seconds > 1 AND 2 * repaired_frames >= frames THEN 'straggler'
            WHEN attempt > 1 THEN 'retry'
            WHEN kind = 'repair' THEN 'repair'
            ELSE 'other' END AS state
    FROM tasks
)
"""
_LANES = f"""
SELECT run_id, host, worker, busy, idle, joined - start + "offset" AS joined, gone - start + "offset" AS gone
FROM workers JOIN runs USING (run_id)
QUALIFY row_number() OVER (ORDER BY failures DESC, start DESC, first_start, host, worker) <= {_MAX_LANES}
ORDER BY runs.start, host, first_start, worker
"""


@dataclass(frozen=True)
class Timeline:
    """Seconds count from the first run's start, with the runs laid end to end.

    Each lane is a worker with its `bars`. Tasks too short to draw apart share a bar that has no `item`.
    """

    lanes: list[Row]
    lanes_left_out: int
    stragglers: list[Row]
    failures: list[Row]


def build_timeline(database: TimingDatabase, wall_seconds: float) -> Timeline:
    """Return the workers' tasks as bars over time, with lists of the slowest and the failed tasks."""
    lanes = {(lane["run_id"], lane["host"], lane["worker"]): lane for lane in database.rows(_LANES)}
    for lane in lanes.values():
        lane["bars"] = []
    for bar in _query_bars(database, step=max(wall_seconds, 1e-3) * max(len(lanes), 4) / _MAX_BARS):
        lanes[bar.pop("run_id"), bar.pop("host"), bar.pop("worker")]["bars"].append(bar)
    return Timeline(
        lanes=list(lanes.values()),
        lanes_left_out=database.row("SELECT count(*) AS workers FROM workers")["workers"] - len(lanes),
        stragglers=_longest_tasks(database, "straggler", "slowdown"),
        failures=_longest_tasks(database, "failed", "kind, attempt, outcome, error"),
    )


def _query_bars(database: TimingDatabase, step: float) -> list[Row]:
    """Return the timeline's bars. A worker's tasks of one state within `step` seconds share a bar."""
    query = f"""{_STATES}
        SELECT run_id, host, worker, state, min("offset" + states.start - runs.start) AS start,
            sum(seconds) AS seconds, count(*) AS tasks,
            CASE WHEN tasks = 1 THEN first(item) END AS item,
            CASE WHEN tasks = 1 THEN first(kind) END AS kind,
            CASE WHEN tasks = 1 THEN first(segment) END AS segment
        FROM states SEMI JOIN ({_LANES}) USING (run_id, host, worker) JOIN runs USING (run_id)
        GROUP BY run_id, host, worker, state, floor((states.start - runs.start) / ?)
        ORDER BY start, state
    """
    return database.rows(query, step)


def _longest_tasks(database: TimingDatabase, state: str, columns: str) -> list[Row]:
    """Return the longest tasks in one state, such as "failed", with the given extra SQL columns."""
    query = f"""{_STATES}
        SELECT item, segment, host, seconds, {columns} FROM states WHERE state = ?
        ORDER BY seconds DESC, start LIMIT {_MAX_LISTED_TASKS}
    """
    return database.rows(query, state)
