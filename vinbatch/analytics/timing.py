"""Where a job's time went, and what limits its speed."""

from dataclasses import dataclass
from typing import Literal, get_args

from vinbatch.analytics.database import Row, TimingDatabase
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
class JobTotals:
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
    """Return `part / whole`, or None if either is missing or `whole` is 0."""
    return part / whole if part is not None and whole else None


def job_totals(database: TimingDatabase) -> JobTotals:
    """Return the job's total frames, hole pixels, wall time, worker time and attempts."""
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
    return JobTotals(
        **row,
        frames_per_second=ratio(row["frames"], row["wall_seconds"]),
        real_time_factor=ratio(row["footage_seconds"], row["wall_seconds"]),
    )


def stage_seconds(database: TimingDatabase) -> dict[str, float]:
    """Return the seconds of useful work by repair stage (decode, mask...) and by other kind of task."""
    sums = ", ".join(f'coalesce(sum({stage}_seconds), 0) AS "{stage}"' for stage in STAGES)
    stages = database.row(f"SELECT {sums} FROM parts")
    by_kind = database.rows(
        "SELECT kind, sum(seconds) AS seconds FROM tasks WHERE use = 'useful' GROUP BY ALL"
    )
    kinds = dict.fromkeys(get_args(TaskKind), 0.0) | {row["kind"]: row["seconds"] for row in by_kind}
    other = max(0.0, kinds.pop("repair") - sum(stages.values()))
    return stages | kinds | {"other": other}


def frame_percentiles(database: TimingDatabase) -> dict[str, float | None]:
    """Return exact percentiles of `total_ms` over all frames."""
    query = (
        "SELECT quantile_cont(ms, [0.5, 0.95, 0.99]) AS ms FROM (SELECT unnest(frame_ms) AS ms FROM parts)"
    )
    return dict(zip(("p50", "p95", "p99"), database.row(query)["ms"] or [None] * 3, strict=True))


def time_by_hole_size(database: TimingDatabase) -> list[Row]:
    """Return the mean time of repaired frames, by method and hole size."""
    return database.rows("""
        SELECT method, sum(hole_pixels) / sum(frames) AS hole_pixels, sum(frames) AS frames,
            1000 * sum(seconds) / sum(frames) AS ms_per_frame
        FROM parts WHERE hole_octave IS NOT NULL
        GROUP BY method, round(6 * log2(greatest(parts.hole_pixels / parts.frames, 1))) ORDER BY ALL
    """)


def breakdowns(database: TimingDatabase) -> dict[Grouping, list[Row]]:
    """Return frame counts and times summed by item, shot, method, backend, host and run, slowest first."""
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


_STAGE_ADVICE = {
    "decode": ("Decoding", "more workers, or sources on faster storage, would shorten it"),
    "mask": ("Finding and reading masks", "--save-masks lets a later run reuse them"),
    "flow": ("Estimating motion", "more workers or tighter masks would shorten it"),
    "inpaint": ("Inpainting", "more workers, tighter masks or a quicker --method would shorten it"),
    "encode": ("Encoding", "more workers or a quicker --codec would shorten it"),
    "open": ("Opening and indexing sources", "sources on faster storage would shorten it"),
    "scan": ("Finding cuts", "--cuts would skip it"),
    "track": ("Tracking objects", "--save-masks lets a later run reuse the tracks"),
    "stitch": ("Stitching", "faster storage for the outputs would shorten it"),
    "other": ("Overhead outside the timed stages", "longer segments (--max-segment-frames) would reduce it"),
}


def describe_bottleneck(database: TimingDatabase, totals: JobTotals, stages: dict[str, float]) -> str:
    """Return one sentence on what takes most of the job's time, with advice."""
    held = totals.busy_seconds + totals.idle_seconds + totals.failed_seconds
    if not held:
        return "No task has finished yet."
    if (failed := totals.failed_seconds / held) > 0.25:
        return f"Failed attempts limit this job, at {failed:.0%} of the workers' time: mend their cause."
    if (idle := totals.idle_seconds / held) > 0.35:
        return f"Idle workers limit this job, at {idle:.0%} of their time: {_idle_advice(database, totals)}."
    stage = max(stages, key=stages.__getitem__)
    subject, advice = _STAGE_ADVICE[stage]
    return f"{subject} limits this job, at {stages[stage] / sum(stages.values()):.0%} of the work: {advice}."


def _idle_advice(database: TimingDatabase, totals: JobTotals) -> str:
    """Return advice on idle workers, naming the longest task if it held the job up."""
    longest = database.row("SELECT kind, seconds FROM tasks ORDER BY seconds DESC LIMIT 1")
    share = longest["seconds"] / totals.wall_seconds
    if share < 0.25:
        return "fewer workers, or more items in one job, would cost less"
    advice = "lower --max-segment-frames" if longest["kind"] == "repair" else "put more items in one job"
    return f"one {longest['kind']} task took {share:.0%} of the run, so {advice} or use fewer workers"
