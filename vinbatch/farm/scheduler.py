"""Sending tasks to a worker pool, collecting their results and retrying failures."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from vinbatch.farm.dispatcher import Dispatcher, QueuedTask
from vinbatch.farm.failures import Failure, backoff_seconds, describe_task
from vinbatch.farm.items import ItemTracker, count_repair_frames
from vinbatch.farm.pool import AttemptReport, ResourceDemand, TaskAttempt, WorkerInfo, WorkerPool
from vinbatch.farm.progress import ProgressTracker
from vinbatch.farm.starter import ItemStarter
from vinbatch.job.log import logger
from vinbatch.job.options import RunOptions
from vinbatch.job.records import AttemptRecord, ItemResult
from vinbatch.pipeline.task import ItemWork

_ITEMS_OPENED_PER_STEP = 64  # so that a long run of finished items does not keep workers waiting
_OPEN_WAIT_SECONDS = 0.05  # for an item's first step, when there is nothing else to wait for
_GPU_ATTEMPTS = 2  # after these, `auto` repairs a segment on the CPU


@dataclass
class _RunningAttempt:
    """An attempt that was sent to a worker and has not ended."""

    entry: QueuedTask
    worker: WorkerInfo
    frames: int = 0  # counted as done so far
    at: float = field(default_factory=time.time)


class Scheduler:
    """Runs a job's tasks on any `WorkerPool`, and is that pool's listener. It has no thread of its own."""

    def __init__(
        self,
        items: Sequence[ItemWork],
        options: RunOptions,
        progress: ProgressTracker,
        starter: ItemStarter,
        clock: Callable[[], float] = time.monotonic,
        *,
        node_affinity: bool = False,
    ) -> None:
        self._clock = clock
        self._options = options
        self._progress = progress
        # A crash can also lose the previous task's result, so tasks are sent ahead only if retries exist.
        self._dispatcher = Dispatcher(send_ahead=options.retries > 0, node_affinity=node_affinity)
        self._items = ItemTracker(items, starter, self._dispatcher, progress)
        self._sent: dict[int, _RunningAttempt] = {}
        self._attempt_ids = itertools.count()
        self.stopping = False  # start nothing more

    @property
    def finished(self) -> bool:
        """Whether all items have ended or, after an interrupt, all running attempts have."""
        return not self._sent if self.stopping else self._items.all_ended

    @property
    def needs_workers(self) -> bool:
        """Whether any task is waiting for a worker."""
        return self._dispatcher.waiting_tasks > 0

    def open_items(self) -> None:
        """Open items until every worker has a task waiting. This bounds the work in flight."""
        for _ in range(min(self._items.unopened, _ITEMS_OPENED_PER_STEP)):
            if not self._dispatcher.wants_item:
                return
            if not self._items.open_next(0 if self._sent or self.needs_workers else _OPEN_WAIT_SECONDS):
                return

    def step(self, pool: WorkerPool) -> None:
        """Open items, send waiting tasks to available workers, then wait briefly for the pool's events."""
        if not self.stopping:
            self.open_items()
        waiting = 0 if self.stopping else self._dispatcher.waiting_tasks + self._items.unopened
        demand = ResourceDemand(len(self._sent) + waiting, self._items.memory)
        if waiting:
            pool.reserve_memory(demand)
            self._dispatcher.resume(self._clock())
            for worker, entry in self._dispatcher.assign():
                self._send(pool, worker, entry)
        self._progress.running_tasks = len(self._sent)
        if self._sent or (waiting and self.needs_workers):
            pool.wait(demand)

    def close(self, error: str | None = None) -> list[ItemResult]:
        """Record the running attempts as cancelled, and return the items' results in order."""
        for attempt_id, sent in list(self._sent.items()):
            started_at = datetime.fromtimestamp(sent.at, UTC)
            report = AttemptReport(
                attempt_id, "cancelled", sent.worker.place, started_at, time.time() - sent.at
            )
            self._record(self._remove_attempt(attempt_id).entry, report)
        self._progress.running_tasks = self._progress.workers = 0
        return self._items.close(error)

    def worker_joined(self, worker: WorkerInfo) -> None:
        """Make a new worker available for tasks."""
        self._dispatcher.join(worker)
        self._progress.workers += 1

    def worker_left(self, worker: WorkerInfo) -> None:
        """Stop sending tasks to a worker."""
        self._dispatcher.leave(worker)
        self._progress.workers -= 1

    def attempt_progressed(self, attempt_id: int, frames: int) -> None:
        """Update the job's progress with the frames that a running attempt has finished."""
        if sent := self._sent.get(attempt_id):
            before, sent.frames = sent.frames, min(frames, count_repair_frames(sent.entry))
            self._progress.count_frames(done=sent.frames - before)

    def attempt_returned(self, attempt_id: int) -> None:
        """Queue the task of an attempt that never started again."""
        self._requeue(self._remove_attempt(attempt_id).entry)

    def attempt_ended(self, report: AttemptReport) -> None:
        """Record an attempt. Pass its result to its item, or retry or fail the task."""
        sent = self._remove_attempt(report.attempt_id, done=report.failure is None)
        self._record(sent.entry, report)
        if report.failure is None:
            self._items.complete_task(sent.entry, report.result)
        else:
            self._retry_or_fail(sent, report.failure)

    def _send(self, pool: WorkerPool, worker: WorkerInfo, entry: QueuedTask) -> None:
        """Send a task to a worker as a new attempt, on the CPU if GPUs have already failed it."""
        attempt_id = next(self._attempt_ids)
        self._sent[attempt_id] = _RunningAttempt(entry, worker)
        on_cpu = self._options.backend == "auto" and (
            worker.gpu in entry.failed_gpus or len(entry.failed_gpus) >= _GPU_ATTEMPTS
        )
        pool.send(worker, TaskAttempt(attempt_id, entry.task, entry.attempt, entry.threads, on_cpu))

    def _remove_attempt(self, attempt_id: int, *, done: bool = False) -> _RunningAttempt:
        """Forget a running attempt, free its worker, and keep its frames in the progress only if `done`."""
        sent = self._sent.pop(attempt_id)
        self._dispatcher.release(sent.worker, sent.entry)
        self._progress.count_frames(done=(count_repair_frames(sent.entry) if done else 0) - sent.frames)
        return sent

    def _retry_or_fail(self, sent: _RunningAttempt, failure: Failure) -> None:
        """Queue a failed task again with a warning, or fail its item if no useful retry is left."""
        entry = sent.entry
        if failure.kind == "device" and sent.worker.gpu:
            entry.failed_gpus.append(sent.worker.gpu)
        else:
            entry.failed_nodes.add(sent.worker.node)
        what = describe_task(entry.task)
        if failure.kind in ("refused", "permanent"):
            in_segment = entry.task.kind == "repair" and failure.kind == "permanent"
            self._items.fail(
                entry, Failure("permanent", f"{what}: {failure.cause}") if in_segment else failure
            )
        elif entry.attempt >= self._attempts_allowed(entry):
            times = f" {entry.attempt} times" if entry.attempt > 1 else ""
            self._items.fail(entry, Failure("permanent", f"{what} failed{times}: {failure.cause}"))
        else:
            pause = backoff_seconds(entry.attempt) if failure.kind == "storage" else 0
            again = "elsewhere" if failure.kind == "device" else f"again in {pause:g} s" if pause else "again"
            message = f"{what} on {sent.worker.place.worker}: {failure.cause}; trying {again}"
            self._progress.warn(f"{self._items.name(entry.item)}: {message}")
            entry.attempt += 1
            entry.alone = True
            self._requeue(entry, pause)

    def _attempts_allowed(self, entry: QueuedTask) -> int:
        """Return how many attempts a task may have. Under `auto`, up to two GPU failures do not count."""
        free_attempts = min(len(entry.failed_gpus), _GPU_ATTEMPTS) if self._options.backend == "auto" else 0
        return 1 + self._options.retries + free_attempts

    def _requeue(self, entry: QueuedTask, pause: float = 0) -> None:
        """Put a task back in the queue after `pause` seconds, unless its item has failed."""
        if self._items.has_failed(entry.item):
            self._items.drop(entry)
        elif pause:
            self._dispatcher.pause(entry, self._clock() + pause)
        else:
            self._dispatcher.add(entry)

    def _record(self, entry: QueuedTask, report: AttemptReport) -> None:
        """Log an ended attempt, and add its row to those waiting to be written to `attempts/`."""
        task = f"{self._items.name(entry.item)}: {describe_task(entry.task)}, attempt {entry.attempt}"
        logger.info("%s on %s: %s in %.2f s", task, report.place.worker, report.outcome, report.seconds)
        for warning in report.warnings:
            logger.warning("%s: %s", task, warning)
        if report.failure:
            logger.error("%s: %s", task, report.failure.traceback or report.failure.cause)
        self._progress.attempts.append(
            AttemptRecord(
                run_id=self._progress.run_id,
                item=self._items.name(entry.item),
                kind=entry.task.kind,
                segment=entry.task.segment,
                frames=entry.task.frames,
                attempt=entry.attempt,
                outcome=report.outcome,
                error=report.failure.cause if report.failure else None,
                place=report.place,
                started_at=report.started_at,
                seconds=report.seconds,
            )
        )
