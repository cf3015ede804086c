"""A pool of one worker: the calling thread."""

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from vinbatch.farm.interrupts import ABORT, InterruptHandler
from vinbatch.farm.pool import PoolListener, ResourceDemand, TaskAttempt, WorkerInfo, WorkerPool
from vinbatch.farm.progress import RunObserver
from vinbatch.farm.resources import uses_local_gpu
from vinbatch.farm.runner import TaskRunner
from vinbatch.job.options import RunOptions
from vinbatch.job.system import limit_library_threads, usable_cores
from vinbatch.kernels.backends import open_backend
from vinbatch.kernels.table import CPU


class InlinePool(WorkerPool):
    """Runs each attempt inside `wait`. A crash ends the run, and a stall is not detected."""

    def __init__(self, runner: TaskRunner, listener: PoolListener, interrupts: InterruptHandler) -> None:
        self._runner = runner
        self._listener = listener
        self._interrupts = interrupts
        self._attempts: deque[TaskAttempt] = deque()
        listener.worker_joined(WorkerInfo("here", runner.place, "gpu" if runner.place.gpus else None))

    def send(self, worker: WorkerInfo, attempt: TaskAttempt) -> None:
        """Queue an attempt for the next call of `wait`."""
        self._attempts.append(attempt)

    def wait(self, demand: ResourceDemand) -> None:
        """Run the next queued attempt on this thread and report its result."""
        if not self._attempts:
            time.sleep(0.05)  # the only tasks are pausing before a retry
            return
        attempt = self._attempts.popleft()

        def alive(frames: int) -> None:
            self._interrupts.check(ABORT)  # ends the task's other threads too
            self._listener.attempt_progressed(attempt.attempt_id, frames)

        with self._interrupts.interruptible(ABORT):
            report = self._runner.run(attempt, alive)
        self._listener.attempt_ended(report)


@contextmanager
def inline_pool(
    options: RunOptions,
    run_id: str,
    listener: PoolListener,
    observer: RunObserver,
    interrupts: InterruptHandler,
) -> Iterator[WorkerPool]:
    """Open the backend and yield a pool that runs tasks in this process, on all its cores."""
    with limit_library_threads():
        backend = open_backend(options.backend) if uses_local_gpu(options, observer) else CPU
        runner = TaskRunner(run_id, backend, cores=usable_cores(), gpus=float(backend is not CPU))
        yield InlinePool(runner, listener, interrupts)
