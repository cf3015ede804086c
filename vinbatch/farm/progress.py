"""Counting a run's progress, reporting it to an observer and saving it in the work directory."""

import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from vinbatch.job.errors import STORAGE_ERRORS
from vinbatch.job.log import logger
from vinbatch.job.plan import Progress, RunState, Traffic
from vinbatch.job.records import AttemptRecord, ItemResult
from vinbatch.job.storage.client import take_traffic
from vinbatch.job.workdir import WorkDir, save


class RunObserver:
    """Receives a run's events and ignores them: override what you need.

    Calls may come from any thread, one at a time.
    """

    def on_progress(self, done: int, total: int) -> None:
        """Called with the frames repaired or reused, and the `total` planned so far. Either may decrease."""

    def on_item_finished(self, result: ItemResult) -> None:
        """Called when an item has ended, successfully or not."""

    def note(self, message: str) -> None:
        """Called with an informational message for the user."""

    def warn(self, message: str) -> None:
        """Called with a warning for the user. The job continues."""


class ProgressTracker(RunObserver):
    """Counts a run's frames and items, and forwards events to the observer. It is thread-safe."""

    def __init__(self, run_id: str, items: int, observer: RunObserver) -> None:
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
        """Add to the frame counts and notify the observer. Reused frames count as planned and done."""
        if not (planned or done or reused):
            return
        with self._lock:
            self._counts.update(planned=planned + reused, done=done + reused, reused=reused)
            self._observer.on_progress(self._counts["done"], self._counts["planned"])

    def count_item(self, name: str, result: ItemResult) -> None:
        """Record an ended item and its error, if any, and notify the observer."""
        with self._lock:
            self._counts["items"] += result.status == "done"
            if result.error:
                self._errors[name] = result.error
            logger.info("%s: %s", name, result.error or result.status)
            self._observer.on_item_finished(result)

    def note(self, message: str) -> None:
        """Forward an informational message to the observer."""
        with self._lock:
            logger.info("%s", message)
            self._observer.note(message)

    def warn(self, message: str) -> None:
        """Forward a warning to the observer."""
        with self._lock:
            logger.warning("%s", message)
            self._observer.warn(message)

    def snapshot(self) -> Progress:
        """Return the current counts as the document that `vinbatch status` reads."""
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


_PROGRESS_SECONDS = 2.0
# Each flush of attempts makes a file, so flushes grow rarer as a run goes on.
_FIRST_FLUSH_SECONDS, _LONGEST_FLUSH_SECONDS = 4.0, 60.0


class _ProgressWriter:
    """Writes progress.json, the attempts table and the traffic, on a thread apart from the scheduler."""

    def __init__(self, work: WorkDir, progress: ProgressTracker) -> None:
        self._work = work
        self._progress = progress
        self._warned = False
        self._traffic: Counter[str] = Counter()

    def write_periodically(self, ended: threading.Event) -> None:
        """Save the progress every two seconds, and the attempts less often, until `ended` is set."""
        start = flushed = time.monotonic()
        self.write(attempts=False)
        while not ended.wait(_PROGRESS_SECONDS):
            now = time.monotonic()
            due = now - flushed >= min(_FIRST_FLUSH_SECONDS + (now - start) / 60, _LONGEST_FLUSH_SECONDS)
            flushed = now if due else flushed
            self.write(attempts=due)

    def write(self, *, attempts: bool) -> None:
        """Save the progress and, if asked, the new attempts. A write error causes one warning and a later
        retry.
        """
        try:
            if attempts and self._progress.attempts:
                self._flush_attempts()
            save(self._work.progress, self._progress.snapshot())
            self._traffic += take_traffic()
            if attempts and self._traffic:
                save(
                    self._work.traffic / f"{self._progress.run_id}.json",
                    Traffic.model_validate(self._traffic),
                )
        except STORAGE_ERRORS as error:
            if not self._warned:
                self._progress.warn(f"{self._work.root}: cannot record progress: {error.strerror or error}")
            self._warned = True

    def _flush_attempts(self) -> None:
        """Write the unsaved attempt records to a new Parquet file. They stay queued if that fails."""
        from vinbatch.analytics.tables import write_attempts

        waiting = self._progress.attempts
        records = [waiting.popleft() for _ in range(len(waiting))]
        try:
            write_attempts(self._work, records)
        except STORAGE_ERRORS:
            waiting.extend(records)
            raise


@contextmanager
def record_progress(work: WorkDir, progress: ProgressTracker) -> Iterator[None]:
    """Save the run's progress and attempts in the work directory, during the block and at its end."""
    writer, ended = _ProgressWriter(work, progress), threading.Event()
    thread = threading.Thread(
        target=writer.write_periodically, args=(ended,), name="vinbatch-journal", daemon=True
    )
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        writer.write(attempts=True)
