"""Where a job's time went."""

from dataclasses import dataclass
from typing import Literal, get_args

from vinbatch.analytics.database import Database, Row
from vinbatch.analytics.tables import STAGES
from vinbatch.job.records import TaskKind

Grouping = Literal["item", "shot", "method", "backend", "host", "run"]

_KEYS: dict[Grouping, str] = {
    "item": "item",
    "shot": "item, shot",
    "method": "method",
    "backend": "backend, device",
    "host": "host",
    "run": "run_id",
}
_REPAIRED = "coalesce(sum(frames) FILTER (hole_octave IS NOT NULL), 0)::BIGINT AS repaired_frames"


@dataclass(frozen=True)
class Totals:
    """The whole job. `footage_seconds` is None where a plan, and so a frame rate, is missing."""

    frames: int
    repaired_frames: int
    hole_pixels: int
    synthesised_pixels: int
    footage_seconds: float | None
    wall_seconds: float
    workers: int
    busy_seconds: float
    idle_seconds: float
    failed_seconds: float
    superseded_seconds: float
    attempts: int
    failed_attempts: int
    frames_per_second: float | None
    real_time_factor: float | None


def ratio(part: float | None, whole: float | None) -> float | None:
    return part / whole if part is not None and whole else None


def totals(database: Database) -> Totals:
    row = database.row(f"""
        FROM (
            SELECT coalesce(sum(frames), 0) AS frames, {_REPAIRED},
                coalesce(sum(hole_pixels), 0) AS hole_pixels,
                coalesce(sum(synthesised_pixels), 0) AS synthesised_pixels,
                CASE WHEN count(rate) = count(*) THEN sum(frames / rate) END AS footage_seconds
            FROM parts LEFT JOIN frame_rates USING (item)
        ), (
            SELECT coalesce(sum(seconds) FILTER (use = 'useful'), 0) AS busy_seconds,
                coalesce(sum(seconds) FILTER (use = 'failed'), 0) AS failed_seconds,
                coalesce(sum(seconds) FILTER (use = 'superseded'), 0) AS superseded_seconds,
                count(*) AS attempts, count(*) FILTER (use = 'failed') AS failed_attempts
            FROM tasks
        ), (
            SELECT coalesce(sum(idle), 0) AS idle_seconds, coalesce(max(staying), 0) AS workers
            FROM (
                SELECT sum(idle) AS idle, greatest(count(*) - count(lost_at), 1) AS staying
                FROM workers GROUP BY run_id
            )
        ), (SELECT coalesce(sum(finish - start), 0) AS wall_seconds FROM runs)
    """)
    return Totals(
        **row,
        frames_per_second=ratio(row["frames"], row["wall_seconds"]),
        real_time_factor=ratio(row["footage_seconds"], row["wall_seconds"]),
    )


def stage_seconds(database: Database) -> dict[str, float]:
    """Split the useful time: repairs into their stages and what those leave, other tasks by kind."""
    sums = ", ".join(f'coalesce(sum({stage}_seconds), 0) AS "{stage}"' for stage in STAGES)
    stages = database.row(f"SELECT {sums} FROM parts")
    by_kind = database.rows(
        "SELECT kind, sum(seconds) AS seconds FROM tasks WHERE use = 'useful' GROUP BY ALL"
    )
    kinds = dict.fromkeys(get_args(TaskKind), 0.0) | {row["kind"]: row["seconds"] for row in by_kind}
    other = max(0.0, kinds.pop("repair") - sum(stages.values()))
    return stages | kinds | {"other": other}


def frame_percentiles(database: Database) -> dict[str, float | None]:
    """Return exact percentiles of `total_ms` over all frames."""
    query = (
        "SELECT quantile_cont(ms, [0.5, 0.95, 0.99]) AS ms FROM (SELECT unnest(frame_ms) AS ms FROM parts)"
    )
    return dict(zip(("p50", "p95", "p99"), database.row(query)["ms"] or [None] * 3, strict=True))


def time_by_hole_size(database: Database) -> list[Row]:
    """Return the mean time of repaired frames, by method and hole size."""
    return database.rows("""
        SELECT method, sum(hole_pixels) / sum(frames) AS hole_pixels, sum(frames) AS frames,
            1000 * sum(seconds) / sum(frames) AS ms_per_frame
        FROM parts WHERE hole_octave IS NOT NULL
        GROUP BY method, round(6 * log2(greatest(parts.hole_pixels / parts.frames, 1))) ORDER BY ALL
    """)


def breakdowns(database: Database) -> dict[Grouping, list[Row]]:
    """Return the frames' sums under each grouping, the most time first."""
    stages = ", ".join(f"sum({stage}_seconds) AS {stage}_seconds" for stage in STAGES)
    figures = f"""
        sum(frames)::BIGINT AS frames, {_REPAIRED}, sum(hole_pixels)::BIGINT AS hole_pixels,
        sum(synthesised_pixels)::BIGINT AS synthesised_pixels, {stages}, sum(seconds) AS seconds,
        1000 * sum(seconds) / sum(frames) AS ms_per_frame, max(visibility) AS visibility
    """
    return {
        grouping: database.rows(
            f"SELECT {keys}, {figures} FROM parts GROUP BY ALL ORDER BY seconds DESC, {keys}"
        )
        for grouping, keys in _KEYS.items()
    }
