"""Leading each item through its steps, a few items at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from vinbatch.farm.dispatch import Dispatcher, Entry
from vinbatch.farm.faults import Fault, fault_of
from vinbatch.farm.tally import Tally
from vinbatch.job.results import ItemResult
from vinbatch.pipeline.task import Batch, Steps, Work


@dataclass
class _OpenItem:
    work: Work
    steps: Steps | None = None
    results: list[Any] | None = None  # of the current batch
    outstanding: int = 0
    frames_left: int = 0
    reused: int = 0
    memory: int = 0
    failure: ItemResult | None = None


class Items:
    """The job's items. The tasks of open ones go to the dispatcher, and their results come back here."""

    def __init__(self, works: Sequence[Work], dispatcher: Dispatcher, tally: Tally) -> None:
        self._works = works
        self._dispatcher = dispatcher
        self._tally = tally
        self._open: dict[int, _OpenItem] = {}
        self._ended: dict[int, ItemResult] = {}
        self._opened = 0
        self._by_memory: Counter[int] = Counter()  # open items

    @property
    def unopened(self) -> int:
        return len(self._works) - self._opened

    @property
    def all_ended(self) -> bool:
        return len(self._ended) == len(self._works)

    @property
    def memory(self) -> int:
        """The most that a task of an open item has asked for."""
        return max(self._by_memory, default=0)

    def name(self, number: int) -> str:
        return self._works[number].name

    def has_failed(self, number: int) -> bool:
        return self._open[number].failure is not None

    def open_next(self) -> None:
        number = self._opened
        self._opened += 1
        self._open[number] = _OpenItem(self._works[number])
        self._advance(number)

    def settle(self, entry: Entry, result: Any) -> None:
        """Take a task's result, and go on if it was the last of its batch."""
        item = self._open[entry.item]
        assert item.results is not None
        item.results[entry.index] = result
        item.frames_left -= repair_frames(entry)
        self.drop(entry)

    def fail(self, entry: Entry, fault: Fault) -> None:
        """Start no more of the entry's item. It ends when its running tasks have, whose work is kept."""
        item = self._open[entry.item]
        item.failure = item.failure or _failed(item.work, fault)
        item.outstanding -= self._dispatcher.withdraw(entry.item)
        self.drop(entry)

    def drop(self, entry: Entry) -> None:
        """Stop waiting for a task."""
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
        status: Literal["failed", "interrupted"] = "failed" if error else "interrupted"

        def cut_short(work: Work) -> ItemResult:
            return ItemResult(work.name, work.output, status, error=error)

        for number, item in list(self._open.items()):
            self._end(number, item.failure or cut_short(item.work))
        return [self._ended.get(number) or cut_short(work) for number, work in enumerate(self._works)]

    def _advance(self, number: int) -> None:
        item = self._open[number]
        while not item.outstanding:
            try:
                item.steps = item.steps or item.work.steps()
                batch = next(item.steps) if item.results is None else item.steps.send(item.results)
            except StopIteration as stop:
                return self._end(number, stop.value)
            except Exception as error:
                return self._end(number, _failed(item.work, fault_of(error)))
            self._queue(number, item, batch)

    def _queue(self, number: int, item: _OpenItem, batch: Batch) -> None:
        entries = [Entry(number, index, task) for index, task in enumerate(batch.tasks)]
        item.results = [None] * len(entries)
        item.outstanding = len(entries)
        item.frames_left = sum(map(repair_frames, entries))
        self._set_memory(item, max([item.memory, *(task.memory for task in batch.tasks)]))
        for entry in entries:
            self._dispatcher.add(entry)
        if all(task.kind == "repair" for task in batch.tasks):
            item.reused += batch.reused
            self._tally.count_frames(reused=batch.reused)
        self._tally.count_frames(planned=item.frames_left)

    def _set_memory(self, item: _OpenItem, memory: int) -> None:
        self._by_memory[item.memory] -= 1
        self._by_memory[memory] += 1
        self._by_memory = +self._by_memory
        item.memory = memory

    def _end(self, number: int, result: ItemResult) -> None:
        item = self._open.pop(number)
        self._set_memory(item, 0)
        if item.steps is not None:
            item.steps.close()
        if result.status != "interrupted":
            self._tally.count_frames(planned=-item.frames_left)
        self._tally.count_frames(reused=max(0, result.reused_frames - item.reused))  # it was finished before
        self._ended[number] = result
        self._tally.count_item(item.work.name, result)


def repair_frames(entry: Entry) -> int:
    """Count the frames by which a task advances the job."""
    return entry.task.frames if entry.task.kind == "repair" else 0


def _failed(work: Work, fault: Fault) -> ItemResult:
    status: Literal["refused", "failed"] = "refused" if fault.kind == "refused" else "failed"
    named = fault.kind == "refused" or work.name in fault.cause
    return ItemResult(
        work.name, work.output, status, error=fault.cause if named else f"{work.name}: {fault.cause}"
    )
