"""The interface between the pipeline, which says what is to be done, and the farm, which does it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from vinbatch.job.records import ItemResult, TaskKind, WorkerLocation
from vinbatch.kernels.table import Backend


@dataclass(frozen=True)
class Worker:
    """What a task is given by whoever runs it."""

    run_id: str
    attempt: int  # counts from 1
    place: WorkerLocation
    backend: Backend
    threads: int
    # A sign of life, with the number of output frames finished since the last call. It is cheap,
    # may be called from any thread, and may raise to abandon the task.
    tick: Callable[[int], None]


@dataclass(frozen=True, kw_only=True)
class Task(ABC):
    """A small, picklable description of work. Running it twice, even at once, does no harm."""

    kind: ClassVar[TaskKind]
    segment: int | None = None
    first_frame: int = 0
    frames: int = 0
    cost: float = 0.0  # rough core-seconds, to start the longest first
    memory: int = 0  # bytes of host memory that it needs at most

    @abstractmethod
    def run(self, worker: Worker) -> Any:
        """Do the work and return a small, picklable result."""


@dataclass(frozen=True)
class Batch:
    """Tasks that may run side by side. `reused` counts frames that earlier runs finished."""

    tasks: Sequence[Task]
    reused: int = 0
    warnings: Sequence[str] = ()  # shown to the user before the tasks start


# One item's way through the pipeline. It yields batches and is sent each one's results in order.
# Between batches it does next to nothing, so the driver can keep many going.
Steps: TypeAlias = Generator[Batch, list[Any], ItemResult]


@dataclass(frozen=True)
class Work:
    """One item, not yet opened."""

    name: str  # the `item` column of the timings
    output: str
    steps: Callable[[], Steps]
