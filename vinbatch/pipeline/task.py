"""The interface between the pipeline, which says what is to be done, and the farm, which does it.

A task's estimated cost and memory only order and place it. They decide nothing about its result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from vinbatch.job.records import ItemResult, TaskKind, WorkerLocation
from vinbatch.kernels.table import Backend
from vinbatch.media.reel import Header


@dataclass(frozen=True)
class TaskContext:
    """What a running task gets from its worker: the backend, its threads and a way to report progress."""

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
    def run(self, context: TaskContext) -> Any:
        """Do the work and return a small, picklable result."""


@dataclass(frozen=True)
class TaskBatch:
    """Tasks that may run in parallel. `reused` counts frames that earlier runs finished."""

    tasks: Sequence[Task]
    reused: int = 0
    warnings: Sequence[str] = ()  # shown to the user before the tasks start


# The stages of one item, as a generator. It yields batches and is sent each one's results in order.
# It does almost no work between batches, so the driver can run many of them.
ItemSteps: TypeAlias = Generator[TaskBatch, list[Any], ItemResult]


@dataclass(frozen=True)
class ItemWork:
    """One item as the farm sees it: its name, and a function that starts its steps."""

    name: str  # the `item` column of the timings
    output: str
    steps: Callable[[], ItemSteps]


_SECONDS_PER_PIXEL = {"decode": 3e-8, "encode": 6e-8, "repair": 8e-8, "detect": 1.5e-7, "copy": 1e-9}
_PROCESS_BYTES = 400 << 20
_WORKING_BYTES_PER_PIXEL = 40


def estimate_seconds(header: Header, **frames: int) -> float:
    """Return rough core-seconds for these numbers of frames to decode, encode, repair, detect or copy."""
    return header.width * header.height * sum(_SECONDS_PER_PIXEL[kind] * n for kind, n in frames.items())


def estimate_memory(header: Header, pictures: int) -> int:
    """Return the bytes that a task needs while it holds this many pictures and their masks."""
    layout = header.layout
    samples = 1 + header.has_alpha + (layout.channels - 1) / 2 ** sum(layout.chroma_shift)
    per_pixel = pictures * (samples * -(-layout.depth // 8) + 2) + _WORKING_BYTES_PER_PIXEL
    return _PROCESS_BYTES + int(header.width * header.height * per_pixel)
