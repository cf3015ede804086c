"""The interface between the scheduler and a pool of workers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Protocol

from vinbatch.farm.faults import Fault
from vinbatch.job.errors import VinbatchError
from vinbatch.job.records import Outcome, Place
from vinbatch.pipeline.task import Task


class PoolLostError(VinbatchError):
    """No worker can be had any more."""


@dataclass(frozen=True, eq=False)
class Slot:
    """A worker, which runs the orders sent to it one after another."""

    node: str
    place: Place
    gpu: str | None = None  # tells its GPU from all others in the pool


@dataclass(frozen=True)
class Order:
    """One attempt at a task."""

    ticket: int
    task: Task
    attempt: int
    threads: int
    on_cpu: bool = False  # even if the worker has a GPU


@dataclass(frozen=True)
class Report:
    """How an order ended. There is a `fault` unless the outcome is "done"."""

    ticket: int
    outcome: Outcome
    place: Place
    started_at: datetime
    seconds: float
    result: Any = None
    fault: Fault | None = None


@dataclass(frozen=True)
class Demand:
    """How many tasks could run now, and the bytes that the largest of them needs."""

    tasks: int
    memory: int


class Listener(Protocol):
    """Hears from a pool. Every order sent is either reported or returned, once."""

    def joined(self, slot: Slot) -> None: ...

    def left(self, slot: Slot) -> None:
        """The worker takes no more orders."""

    def progressed(self, ticket: int, frames: int) -> None:
        """The order has finished `frames` in all. This alone may be called from any thread."""

    def reported(self, report: Report) -> None: ...

    def returned(self, ticket: int) -> None:
        """The order was never started."""


class Pool(ABC):
    """Workers that come and go."""

    def admit(self, demand: Demand) -> None:  # noqa: B027
        """Make room for the demand's memory. Called before its tasks are sent."""

    @abstractmethod
    def send(self, slot: Slot, order: Order) -> None:
        """Queue an order at a worker."""

    @abstractmethod
    def wait(self, demand: Demand) -> None:
        """Fit the pool to the demand, wait briefly for news and tell it to the listener."""
