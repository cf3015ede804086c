"""How far the latest run has come, as its driver last wrote it down."""

from datetime import datetime
from typing import Literal

from vinbatch.job.plan import Stored

RunState = Literal["running", "stopping", "finished", "interrupted"]


class Progress(Stored):
    """Rewritten every few seconds. A killed driver leaves "running" behind: ask the lock too."""

    run_id: str
    state: RunState
    started_at: datetime
    updated_at: datetime
    workers: int
    running_tasks: int
    items: int
    items_done: int
    frames_planned: int  # of the items opened so far
    frames_done: int  # reused ones included
    frames_reused: int
    errors: dict[str, str]  # by name of the failed or refused item
