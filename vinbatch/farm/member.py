"""One actor as the driver sees it: its orders, its pulse and its end."""

import pickle
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayTaskError

from vinbatch.farm.actor import Pulse, SegmentWorker
from vinbatch.farm.faults import Fault, fault_of
from vinbatch.farm.mailbox import Mailbox
from vinbatch.farm.pool import Listener, Order, Report, Slot
from vinbatch.farm.seats import Seat
from vinbatch.job.records import Outcome

NODE_LABEL = "ray.io/node-id"
_START_SECONDS = 30


class Member:
    """Starts an actor on a seat. Once `ended`, it has accounted for every order and hears nothing more."""

    def __init__(self, seat: Seat, listener: Listener, mailbox: Mailbox, *, reserve: bool) -> None:
        """Without `reserve` it asks Ray for no cores: nobody else is there to take them."""
        self.seat = seat
        self.slot: Slot | None = None
        self.retiring = self.ended = False
        self._busy_since = time.monotonic()
        self._listener = listener
        self._mailbox = mailbox
        self._tickets: list[int] = []
        self._pulse: Pulse | None = None
        self._asked_pulse = False
        self._quiet_seconds: float | None = None  # None if it has shown life since it was last watched
        self._actor = SegmentWorker.options(  # type: ignore[attr-defined]
            num_cpus=seat.cores if reserve else 0,
            num_gpus=seat.gpus,
            memory=seat.memory or None,
            label_selector={NODE_LABEL: seat.node},
        ).remote()

    @property
    def idle_seconds(self) -> float:
        return 0.0 if self._tickets else time.monotonic() - self._busy_since

    @property
    def starting(self) -> bool:
        """One that takes longer is probably waiting for a seat that another job has."""
        return self.slot is None and self.idle_seconds < _START_SECONDS

    def start(self, run_id: str, started: Callable[["Member", BaseException | None], None]) -> None:
        def hear(reply: Any) -> None:
            if self.ended:
                return
            if isinstance(reply, BaseException):
                self.end()
                return started(self, reply)
            self.slot = Slot(self.seat.node, *reply)
            self._busy_since = time.monotonic()
            started(self, None)
            self._listener.joined(self.slot)

        self._mailbox.expect(self._actor.start.remote(run_id, self.seat), hear)

    def send(self, order: Order) -> None:
        if not self._tickets:
            self._busy_since, self._quiet_seconds = time.monotonic(), None
        self._tickets.append(order.ticket)
        reply = self._actor.run.remote(pickle.dumps(order))
        self._mailbox.expect(reply, partial(self._hear_report, order.ticket))

    def watch(self, elapsed: float, stall_timeout: float) -> None:
        """Ask for the pulse, and end an actor whose order has shown no life for too long."""
        self._quiet_seconds = 0.0 if self._quiet_seconds is None else self._quiet_seconds + elapsed
        if self._tickets and self._quiet_seconds > stall_timeout:
            self.end("stalled", f"no progress for {stall_timeout:g} s (--stall-timeout)")
        elif self.slot and not self._asked_pulse:
            self._asked_pulse = True
            self._mailbox.expect(self._actor.pulse.remote(), self._hear_pulse)

    def retire(self) -> None:
        """Take no more orders, and end after the last."""
        self._leave()
        if not self._tickets:
            self.end()

    def end(self, outcome: Outcome | None = None, cause: str = "") -> None:
        """Kill the actor. With an `outcome`, that is the fate of its running order."""
        self._leave()
        self.kill()
        tickets, self._tickets = self._tickets, []
        if tickets and outcome:
            self._report_fault(tickets.pop(0), outcome, Fault("chance", cause))
        for ticket in tickets:
            self._listener.returned(ticket)

    def kill(self) -> None:
        if not self.ended:
            self.ended = True
            ray.kill(self._actor)

    def _leave(self) -> None:
        if self.slot and not self.retiring:
            self._listener.left(self.slot)
        self.retiring = True

    def _hear_report(self, ticket: int, reply: bytes | BaseException) -> None:
        if self.ended:
            return
        if isinstance(reply, BaseException) and not isinstance(reply, RayTaskError):
            return self.end("lost", cause_of_death(reply))
        self._tickets.remove(ticket)
        if isinstance(reply, RayTaskError):  # the order or its result did not survive pickling
            self._report_fault(ticket, "failed", fault_of(reply.cause))
        else:
            report: Report = pickle.loads(reply)
            if report.fault and report.fault.kind == "device":
                self._leave()  # a CUDA error can spoil the process for good
            self._listener.reported(report)
        self._busy_since, self._quiet_seconds = time.monotonic(), None
        if self.retiring:
            self.retire()

    def _hear_pulse(self, reply: Pulse | BaseException | None) -> None:
        self._asked_pulse = False
        if self.ended or reply == self._pulse:
            return
        if isinstance(reply, BaseException):
            if not self._tickets:  # or else their replies tell, in the right order
                self.end()
        elif reply:
            self._pulse, self._quiet_seconds = reply, None
            self._listener.progressed(reply[0], reply[2])

    def _report_fault(self, ticket: int, outcome: Outcome, fault: Fault) -> None:
        assert self.slot is not None
        seconds = time.monotonic() - self._busy_since
        started_at = datetime.now(UTC) - timedelta(seconds=seconds)
        self._listener.reported(Report(ticket, outcome, self.slot.place, started_at, seconds, fault=fault))


def cause_of_death(error: BaseException) -> str:
    if isinstance(error, RayTaskError):
        return fault_of(error.cause).cause
    if isinstance(error, OutOfMemoryError) or "low on memory" in str(error):
        return "its node ran out of memory; use fewer --workers"
    return "its worker process crashed, was killed or lost its node"
