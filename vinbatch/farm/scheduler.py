"""Sending tasks to a pool, hearing how they ended and trying again."""

import itertools
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

from vinbatch.farm.dispatch import Dispatcher, Entry
from vinbatch.farm.faults import Fault, describe
from vinbatch.farm.items import Items, repair_frames
from vinbatch.farm.pool import Demand, Order, Pool, Report, Slot
from vinbatch.farm.tally import Tally
from vinbatch.job.options import RunOptions
from vinbatch.job.records import AttemptRecord
from vinbatch.job.results import ItemResult
from vinbatch.pipeline.task import Work

_OPENED_PER_TURN = 64  # so that a long run of finished items does not keep workers waiting
_GPU_ATTEMPTS = 2  # after these, `auto` repairs a segment on the CPU


@dataclass
class _Sent:
    entry: Entry
    slot: Slot
    frames: int = 0  # counted as done so far
    at: float = field(default_factory=time.time)


class Scheduler:
    """Runs a job on any pool, whose listener it is. It has no clock or thread of its own."""

    def __init__(self, works: Sequence[Work], options: RunOptions, tally: Tally) -> None:
        self._options = options
        self._tally = tally
        # A crash can take with it the result of the task before, so that one needs a retry to spare.
        self._dispatcher = Dispatcher(send_ahead=options.retries > 0)
        self._items = Items(works, self._dispatcher, tally)
        self._sent: dict[int, _Sent] = {}
        self._tickets = itertools.count()
        self.stopping = False  # start nothing more

    @property
    def finished(self) -> bool:
        return not self._sent if self.stopping else self._items.all_ended

    @property
    def needs_workers(self) -> bool:
        return self._dispatcher.ready > 0

    def open_items(self) -> None:
        """Open items until every worker has a task waiting. This bounds the work in flight."""
        for _ in range(min(self._items.unopened, _OPENED_PER_TURN)):
            if self._dispatcher.ready >= max(self._dispatcher.workers, 1):
                return
            self._items.open_next()

    def turn(self, pool: Pool) -> None:
        """Send what can be sent, then wait for news."""
        if not self.stopping:
            self.open_items()
        waiting = 0 if self.stopping else self._dispatcher.ready + self._items.unopened
        demand = Demand(len(self._sent) + waiting, self._items.memory)
        if waiting:
            pool.admit(demand)
            for slot, entry in self._dispatcher.assign():
                self._send(pool, slot, entry)
        self._tally.running_tasks = len(self._sent)
        if self._sent or (waiting and self.needs_workers):
            pool.wait(demand)

    def close(self, error: str | None = None) -> list[ItemResult]:
        """Give up what still runs, and return the items' results in order."""
        for ticket, sent in list(self._sent.items()):
            started_at = datetime.fromtimestamp(sent.at, UTC)
            report = Report(ticket, "cancelled", sent.slot.place, started_at, time.time() - sent.at)
            self._record(self._take_back(ticket).entry, report)
        self._tally.running_tasks = self._tally.workers = 0
        return self._items.close(error)

    def joined(self, slot: Slot) -> None:
        self._dispatcher.join(slot)
        self._tally.workers += 1

    def left(self, slot: Slot) -> None:
        self._dispatcher.leave(slot)
        self._tally.workers -= 1

    def progressed(self, ticket: int, frames: int) -> None:
        if sent := self._sent.get(ticket):
            before, sent.frames = sent.frames, min(frames, repair_frames(sent.entry))
            self._tally.count_frames(done=sent.frames - before)

    def returned(self, ticket: int) -> None:
        self._requeue(self._take_back(ticket).entry)

    def reported(self, report: Report) -> None:
        sent = self._take_back(report.ticket, done=report.fault is None)
        self._record(sent.entry, report)
        if report.fault is None:
            self._items.settle(sent.entry, report.result)
        else:
            self._retry_or_fail(sent, report.fault)

    def _send(self, pool: Pool, slot: Slot, entry: Entry) -> None:
        ticket = next(self._tickets)
        self._sent[ticket] = _Sent(entry, slot)
        on_cpu = self._options.backend == "auto" and (
            slot.gpu in entry.failed_gpus or len(entry.failed_gpus) >= _GPU_ATTEMPTS
        )
        pool.send(slot, Order(ticket, entry.task, entry.attempt, entry.threads, on_cpu))

    def _take_back(self, ticket: int, *, done: bool = False) -> _Sent:
        sent = self._sent.pop(ticket)
        self._dispatcher.release(sent.slot, sent.entry)
        self._tally.count_frames(done=(repair_frames(sent.entry) if done else 0) - sent.frames)
        return sent

    def _retry_or_fail(self, sent: _Sent, fault: Fault) -> None:
        entry = sent.entry
        if fault.kind == "device" and sent.slot.gpu:
            entry.failed_gpus.append(sent.slot.gpu)
        else:
            entry.failed_nodes.add(sent.slot.node)
        what = describe(entry.task)
        if fault.kind in ("refused", "lasting"):
            in_segment = entry.task.kind == "repair" and fault.kind == "lasting"
            self._items.fail(entry, Fault("lasting", f"{what}: {fault.cause}") if in_segment else fault)
        elif entry.attempt >= self._attempts_allowed(entry):
            times = f" {entry.attempt} times" if entry.attempt > 1 else ""
            self._items.fail(entry, Fault("lasting", f"{what} failed{times}: {fault.cause}"))
        else:
            again = "elsewhere" if fault.kind == "device" else "again"
            message = f"{what} on {sent.slot.place.worker}: {fault.cause}; trying {again}"
            self._tally.warn(f"{self._items.name(entry.item)}: {message}")
            entry.attempt += 1
            entry.alone = True
            self._requeue(entry)

    def _attempts_allowed(self, entry: Entry) -> int:
        """Under `auto` a failing GPU uses up no retries: the CPU always gets its turn."""
        forgiven = min(len(entry.failed_gpus), _GPU_ATTEMPTS) if self._options.backend == "auto" else 0
        return 1 + self._options.retries + forgiven

    def _requeue(self, entry: Entry) -> None:
        if self._items.has_failed(entry.item):
            self._items.drop(entry)
        else:
            self._dispatcher.add(entry)

    def _record(self, entry: Entry, report: Report) -> None:
        self._tally.attempts.append(
            AttemptRecord(
                run_id=self._tally.run_id,
                item=self._items.name(entry.item),
                kind=entry.task.kind,
                segment=entry.task.segment,
                frames=entry.task.frames,
                attempt=entry.attempt,
                outcome=report.outcome,
                error=report.fault.cause if report.fault else None,
                place=report.place,
                started_at=report.started_at,
                seconds=report.seconds,
            )
        )
