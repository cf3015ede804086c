"""Counting what a run has done, for the observer and for `vinbatch status`."""

import threading
from collections import Counter, deque
from datetime import UTC, datetime

from vinbatch.farm.observer import Observer
from vinbatch.job.progress import Progress, RunState
from vinbatch.job.records import AttemptRecord
from vinbatch.job.results import ItemResult


class Tally(Observer):
    """Keeps the run's figures and passes news on to the observer. Any thread may use it."""

    def __init__(self, run_id: str, items: int, observer: Observer) -> None:
        self.run_id = run_id
        self.state: RunState = "running"
        self.workers = 0
        self.running_tasks = 0
        self.attempts: deque[AttemptRecord] = deque()  # those not yet written
        self._items = items
        self._observer = observer
        self._started_at = datetime.now(UTC)
        self._counts: Counter[str] = Counter()
        self._errors: dict[str, str] = {}
        self._lock = threading.RLock()

    def count_frames(self, *, planned: int = 0, done: int = 0, reused: int = 0) -> None:
        """Add to the counts. Reused frames are both planned and done."""
        if not (planned or done or reused):
            return
        with self._lock:
            self._counts.update(planned=planned + reused, done=done + reused, reused=reused)
            self._observer.advanced(self._counts["done"], self._counts["planned"])

    def count_item(self, name: str, result: ItemResult) -> None:
        with self._lock:
            self._counts["items"] += result.status == "done"
            if result.error:
                self._errors[name] = result.error
            self._observer.finished(result)

    def note(self, message: str) -> None:
        with self._lock:
            self._observer.note(message)

    def warn(self, message: str) -> None:
        with self._lock:
            self._observer.warn(message)

    def progress(self) -> Progress:
        with self._lock:
            return Progress(
                run_id=self.run_id,
                state=self.state,
                started_at=self._started_at,
                updated_at=datetime.now(UTC),
                workers=self.workers,
                running_tasks=self.running_tasks,
                items=self._items,
                items_done=self._counts["items"],
                frames_planned=self._counts["planned"],
                frames_done=self._counts["done"],
                frames_reused=self._counts["reused"],
                errors=dict(self._errors),
            )
