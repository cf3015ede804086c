"""How far a job has come, read from outside it."""

from dataclasses import dataclass
from typing import Literal

from vinbatch.job.lock import is_locked
from vinbatch.job.progress import Progress
from vinbatch.job.workdir import WorkDir, load

State = Literal["starting", "running", "stopping", "finished", "failed", "interrupted", "unknown"]


@dataclass(frozen=True)
class Status:
    """The latest run. `frames_planned`, and so `seconds_left`, cover the items opened so far."""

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


def read_status(work: WorkDir) -> Status:
    locked = is_locked(work)  # first, so that a run that ends between the two reads is not taken for killed
    progress = load(work.progress, Progress)
    if progress is None:
        if not (locked or work.timings.is_dir()):
            work.record()
        return Status("starting" if locked else "unknown")
    state = _state(progress, locked)
    seconds = (progress.updated_at - progress.started_at).total_seconds()
    made, left = progress.frames_done - progress.frames_reused, progress.frames_planned - progress.frames_done
    pace = made / seconds if made > 0 and seconds > 0 else None
    return Status(
        **progress.model_dump(exclude={"version", "state", "started_at", "updated_at", "running_tasks"}),
        state=state,
        updated_at=progress.updated_at.isoformat(timespec="seconds"),
        seconds=seconds,
        running_tasks=progress.running_tasks if locked else 0,
        frames_per_second=pace,
        seconds_left=left / pace if pace and state == "running" else None,
    )


def _state(progress: Progress, locked: bool) -> State:
    if progress.state in ("running", "stopping"):
        return progress.state if locked else "interrupted"
    if progress.state == "finished" and progress.errors:
        return "failed"
    return progress.state
