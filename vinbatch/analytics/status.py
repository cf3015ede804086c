"""How far a job has come, read from outside it."""

from dataclasses import dataclass
from typing import Literal

from vinbatch.job.lock import is_locked
from vinbatch.job.plan import Progress
from vinbatch.job.workdir import WorkDir, load

State = Literal["starting", "running", "stopping", "finished", "failed", "interrupted", "unknown"]


@dataclass(frozen=True)
class JobStatus:
    """The progress of a work directory's latest run, as `status` returns it.

    Attributes:
        state: starting, running, stopping, finished, failed, interrupted or unknown.
        run_id: The run's name in the timings, or None before it has saved any progress.
        updated_at: When the progress was saved, in ISO 8601.
        seconds: How long the run had lasted by then.
        workers, running_tasks: What is at work now.
        items, items_done: The job's items, and how many have succeeded.
        frames_planned, frames_done, frames_reused: Frames of the items opened so far. Done frames include
            those reused from earlier runs.
        frames_per_second, seconds_left: The speed, and the time left for the planned frames.
        errors: The message of each failed item, by name.

    Example:
        >>> import vinbatch
        >>> result = vinbatch.run("reel.mkv", "clean.mkv", box="20,16,10,8@0-3", workers=0)
        >>> progress = vinbatch.status(result.work_dir)
        >>> progress.frames_done, progress.frames_planned
        (12, 12)
    """

    state: State
    run_id: str | None = None
    updated_at: str | None = None
    seconds: float = 0.0
    workers: int = 0
    running_tasks: int = 0
    items: int = 0
    items_done: int = 0
    frames_planned: int = 0
    frames_done: int = 0
    frames_reused: int = 0
    frames_per_second: float | None = None
    seconds_left: float | None = None
    errors: dict[str, str] | None = None


def read_status(work: WorkDir) -> JobStatus:
    """Return the progress of a work directory's latest run, from its progress file and its lock."""
    locked = is_locked(work)  # first, so that a run that ends between the two reads is not taken for killed
    progress = load(work.progress, Progress)
    if progress is None:
        if not (locked or work.timings.is_dir()):
            work.record()
        return JobStatus("starting" if locked else "unknown")
    state = _job_state(progress, locked)
    seconds = (progress.updated_at - progress.started_at).total_seconds()
    made, left = progress.frames_done - progress.frames_reused, progress.frames_planned - progress.frames_done
    pace = made / seconds if made > 0 and seconds > 0 else None
    return JobStatus(
        **progress.model_dump(exclude={"version", "state", "started_at", "updated_at", "running_tasks"}),
        state=state,
        updated_at=progress.updated_at.isoformat(timespec="seconds"),
        seconds=seconds,
        running_tasks=progress.running_tasks if locked else 0,
        frames_per_second=pace,
        seconds_left=left / pace if pace and state == "running" else None,
    )


def _job_state(progress: Progress, locked: bool) -> State:
    """Return the state to show. A run that says "running" without holding the lock was interrupted.

    A finished run with errors has failed. A running or stopping one whose lock is free was interrupted.
    """
    if progress.state in ("running", "stopping"):
        return progress.state if locked else "interrupted"
    if progress.state == "finished" and progress.errors:
        return "failed"
    return progress.state
