"""Advancing each item through its batches of tasks, a few items at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from vinbatch.farm.dispatcher import Dispatcher, QueuedTask
from vinbatch.farm.failures import Failure, classify_error
from vinbatch.farm.progress import ProgressTracker
from vinbatch.farm.starter import ItemStarter
from vinbatch.job.log import format_error, logger
from vinbatch.job.records import ItemResult
from vinbatch.pipeline.task import ItemSteps, ItemWork, TaskBatch


@dataclass
class _ActiveItem:
    """An item that has started and not yet ended."""

    work: ItemWork
    steps: ItemSteps | None = None
    results: list[Any] | None = None  # of the current batch
    outstanding: int = 0
    frames_left: int = 0
    reused: int = 0
    memory: int = 0
    failure: ItemResult | None = None


class ItemTracker:
    """The job's items. The tasks of open ones go to the dispatcher, and their results come back here."""

    def __init__(
        self,
        items: Sequence[ItemWork],
        starter: ItemStarter,
        dispatcher: Dispatcher,
        progress: ProgressTracker,
    ) -> None:
        self._starter = starter
        self._works = items
        self._dispatcher = dispatcher
        self._progress = progress
        self._open: dict[int, _ActiveItem] = {}
        self._ended: dict[int, ItemResult] = {}
        self._opened = 0
        self._by_memory: Counter[int] = Counter()  # open items

    @property
    def unopened(self) -> int:
        """The number of items not yet started."""
        return len(self._works) - self._opened

    @property
    def all_ended(self) -> bool:
        """Whether every item has a result."""
        return len(self._ended) == len(self._works)

    @property
    def memory(self) -> int:
        """The largest memory need, in bytes, among the tasks of active items."""
        return max(self._by_memory, default=0)

    def name(self, number: int) -> str:
        """Return the name of the item at this position in the job."""
        return self._works[number].name

    def has_failed(self, number: int) -> bool:
        """Return whether a task of this active item has failed for good."""
        return self._open[number].failure is not None

    def open_next(self, timeout: float) -> bool:
        """Queue the next item's first batch of tasks. Return False if it is not known after `timeout` s."""
        number = self._opened
        if not self._starter.is_ready(number, timeout):
            return False
        self._opened += 1
        item = self._open[number] = _ActiveItem(self._works[number])
        try:
            first = self._starter.start(number)
        except Exception as error:
            first = _result_of_error(item.work, error)
        if isinstance(first, ItemResult):
            self._end(number, first)
        else:
            item.steps, batch = first
            self._queue(number, item, batch)
            self._advance(number)
        return True

    def complete_task(self, entry: QueuedTask, result: Any) -> None:
        """Store a task's result. If it was the last of its batch, queue the item's next batch."""
        item = self._open[entry.item]
        assert item.results is not None
        item.results[entry.index] = result
        item.frames_left -= count_repair_frames(entry)
        self.drop(entry)

    def fail(self, entry: QueuedTask, failure: Failure) -> None:
        """Mark the task's item as failed and drop its waiting tasks. Running ones finish and are kept."""
        item = self._open[entry.item]
        item.failure = item.failure or _failed_result(item.work, failure)
        item.outstanding -= self._dispatcher.withdraw(entry.item)
        self.drop(entry)

    def drop(self, entry: QueuedTask) -> None:
        """Stop waiting for a task. After its batch's last task, advance or end the item."""
        item = self._open[entry.item]
        item.outstanding -= 1
        if item.outstanding:
            return
        if item.failure:
            self._end(entry.item, item.failure)
        else:
            self._advance(entry.item)

    def close(self, error: str | None = None) -> list[ItemResult]:
        """End what has not ended, as failed with `error` or else as interrupted, and return all results."""
        self._starter.close()
        status: Literal["failed", "interrupted"] = "failed" if error else "interrupted"

        def unfinished_result(work: ItemWork) -> ItemResult:
            return ItemResult(work.name, work.output, status, error=error)

        for number, item in list(self._open.items()):
            self._end(number, item.failure or unfinished_result(item.work))
        return [self._ended.get(number) or unfinished_result(work) for number, work in enumerate(self._works)]

    def _advance(self, number: int) -> None:
        """Send the batch's results to the item's generator and queue the next batch, or end the item."""
        item = self._open[number]
        while not item.outstanding:
            assert item.steps is not None
            assert item.results is not None
            try:
                batch = item.steps.send(item.results)
            except StopIteration as stop:
                return self._end(number, stop.value)
            except Exception as error:
                return self._end(number, _result_of_error(item.work, error))
            self._queue(number, item, batch)

    def _queue(self, number: int, item: _ActiveItem, batch: TaskBatch) -> None:
        """Add a batch's tasks to the dispatcher, and its frames to the planned total."""
        for warning in batch.warnings:
            self._progress.warn(warning)
        entries = [QueuedTask(number, index, task) for index, task in enumerate(batch.tasks)]
        item.results = [None] * len(entries)
        item.outstanding = len(entries)
        item.frames_left = sum(map(count_repair_frames, entries))
        self._set_memory(item, max([item.memory, *(task.memory for task in batch.tasks)]))
        for entry in entries:
            self._dispatcher.add(entry)
        if all(task.kind == "repair" for task in batch.tasks):
            item.reused += batch.reused
            self._progress.count_frames(reused=batch.reused)
        self._progress.count_frames(planned=item.frames_left)

    def _set_memory(self, item: _ActiveItem, memory: int) -> None:
        """Update an active item's memory need, in bytes."""
        self._by_memory[item.memory] -= 1
        self._by_memory[memory] += 1
        self._by_memory = +self._by_memory
        item.memory = memory

    def _end(self, number: int, result: ItemResult) -> None:
        """Store an item's result, correct the frame counts and notify the observer."""
        item = self._open.pop(number)
        self._set_memory(item, 0)
        if item.steps is not None:
            item.steps.close()
        if result.status != "interrupted":
            self._progress.count_frames(planned=-item.frames_left)
        self._progress.count_frames(
            reused=max(0, result.reused_frames - item.reused)
        )  # it was finished before
        self._ended[number] = result
        self._progress.count_item(item.work.name, result)


def count_repair_frames(entry: QueuedTask) -> int:
    """Return the frames that a task adds to the job's progress: its own for a repair, otherwise 0."""
    return entry.task.frames if entry.task.kind == "repair" else 0


def _result_of_error(work: ItemWork, error: Exception) -> ItemResult:
    """Log an exception that an item's own steps raised, and return the item's result."""
    logger.error("%s: %s", work.name, format_error(error))
    return _failed_result(work, classify_error(error))


def _failed_result(work: ItemWork, failure: Failure) -> ItemResult:
    """Return the result of a failed or refused item, with the item's name in its error message."""
    status: Literal["refused", "failed"] = "refused" if failure.kind == "refused" else "failed"
    named = failure.kind == "refused" or work.name in failure.cause
    return ItemResult(
        work.name, work.output, status, error=failure.cause if named else f"{work.name}: {failure.cause}"
    )
