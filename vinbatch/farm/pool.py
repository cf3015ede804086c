"""The interface between the scheduler and a pool of workers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Protocol

from vinbatch.farm.failures import Failure
from vinbatch.job.errors import VinbatchError
from vinbatch.job.records import Outcome, WorkerLocation
from vinbatch.pipeline.task import Task


class PoolLostError(VinbatchError):
    """No worker is left and none can be started."""


@dataclass(frozen=True, eq=False)
class WorkerInfo:
    """Identifies a worker, which runs the attempts sent to it one after another."""

    node: str
    place: WorkerLocation
    gpu: str | None = None  # the GPU's id, unique within the pool


@dataclass(frozen=True)
class TaskAttempt:
    """One attempt at a task."""

    attempt_id: int  # unique within the run
    task: Task
    number: int  # counts from 1
    threads: int
    on_cpu: bool = False  # even if the worker has a GPU


@dataclass(frozen=True)
class AttemptReport:
    """How an attempt ended. `failure` is set unless the outcome is "done" or "cancelled"."""

    attempt_id: int
    outcome: Outcome
    place: WorkerLocation
    started_at: datetime
    seconds: float
    result: Any = None
    failure: Failure | None = None
    warnings: tuple[str, ...] = ()  # Python warnings that libraries raised, for the log


@dataclass(frozen=True)
class ResourceDemand:
    """How many tasks could run now, and the bytes that the largest of them needs."""

    tasks: int
    memory: int


class PoolListener(Protocol):
    """Receives a pool's events. Every attempt sent either ends or is returned, exactly once."""

    def worker_joined(self, worker: WorkerInfo) -> None:
        """Called when a worker is ready for attempts."""

    def worker_left(self, worker: WorkerInfo) -> None:
        """Called when a worker accepts no more attempts."""

    def attempt_progressed(self, attempt_id: int, frames: int) -> None:
        """Called, from any thread, with the total number of frames that an attempt has finished."""

    def attempt_ended(self, report: AttemptReport) -> None:
        """Called with the report of an attempt that succeeded or failed."""

    def attempt_returned(self, attempt_id: int) -> None:
        """Called for an attempt that never started, so that it can be queued again."""


class WorkerPool(ABC):
    """A changing set of workers that run task attempts."""

    def reserve_memory(self, demand: ResourceDemand) -> None:  # noqa: B027
        """Make sure that workers have the memory that `demand` names. Called before its tasks are sent."""

    @abstractmethod
    def send(self, worker: WorkerInfo, attempt: TaskAttempt) -> None:
        """Queue a task attempt at a worker."""

    @abstractmethod
    def wait(self, demand: ResourceDemand) -> None:
        """Resize the pool for `demand`, wait briefly for events and pass them to the listener."""
