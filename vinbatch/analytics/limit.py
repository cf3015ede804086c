"""One sentence on what limits a job, and what to do about it."""

from vinbatch.analytics.database import Database
from vinbatch.analytics.timing import Totals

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


def what_limits(database: Database, totals: Totals, stages: dict[str, float]) -> str:
    held = totals.busy_seconds + totals.idle_seconds + totals.failed_seconds
    if not held:
        return "No task has finished yet."
    if (failed := totals.failed_seconds / held) > 0.25:
        return f"Failed attempts limit this job, at {failed:.0%} of the workers' time: mend their cause."
    if (idle := totals.idle_seconds / held) > 0.35:
        return f"Idle workers limit this job, at {idle:.0%} of their time: {_why_idle(database, totals)}."
    stage = max(stages, key=stages.__getitem__)
    subject, advice = _STAGE_ADVICE[stage]
    return f"{subject} limits this job, at {stages[stage] / sum(stages.values()):.0%} of the work: {advice}."


def _why_idle(database: Database, totals: Totals) -> str:
    longest = database.row("SELECT kind, seconds FROM tasks ORDER BY seconds DESC LIMIT 1")
    share = longest["seconds"] / totals.wall_seconds
    if share < 0.25:
        return "fewer workers, or more items in one job, would cost less"
    advice = "lower --max-segment-frames" if longest["kind"] == "repair" else "put more items in one job"
    return f"one {longest['kind']} task took {share:.0%} of the run, so {advice} or use fewer workers"
