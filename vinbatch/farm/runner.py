"""Running task attempts inside a worker's process."""

import os
import socket
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

import cv2

from vinbatch.farm.failures import classify_error
from vinbatch.farm.pool import AttemptReport, TaskAttempt
from vinbatch.job.records import WorkerLocation
from vinbatch.kernels.table import CPU, Backend
from vinbatch.pipeline.task import TaskContext


class TaskRunner:
    """Gives a task its backend and threads, runs it, and turns any exception into a report."""

    def __init__(self, run_id: str, backend: Backend, *, cores: float, gpus: float) -> None:
        self._run_id = run_id
        self._backend = backend
        host = socket.gethostname()
        self.place = WorkerLocation(backend.name, backend.device, host, f"{host}:{os.getpid()}", cores, gpus)

    def run(self, attempt: TaskAttempt, on_progress: Callable[[int], None]) -> AttemptReport:
        """Run one attempt and return its report. `on_progress` is called with the frames finished so far."""
        backend = CPU if attempt.on_cpu else self._backend
        place = replace(self.place, backend=backend.name, device=backend.device)
        worker = TaskContext(
            self._run_id, attempt.number, place, backend, attempt.threads, _accumulate_frames(on_progress)
        )
        if cv2.getNumThreads() != attempt.threads:
            cv2.setNumThreads(attempt.threads)
        started_at, start = datetime.now(UTC), time.perf_counter()
        result = failure = None
        with warnings.catch_warnings(record=True) as caught:
            try:
                result = attempt.task.run(worker)
            except Exception as error:
                failure = classify_error(error)
        raised = tuple(
            dict.fromkeys(f"{w.filename}:{w.lineno}: {w.category.__name__}: {w.message}" for w in caught)
        )
        seconds = time.perf_counter() - start
        return AttemptReport(
            attempt.attempt_id,
            "failed" if failure else "done",
            place,
            started_at,
            seconds,
            result,
            failure,
            raised,
        )


def _accumulate_frames(on_progress: Callable[[int], None]) -> Callable[[int], None]:
    """Return a thread-safe callback that adds up frame counts and passes the total to `on_progress`."""
    lock = threading.Lock()
    total = 0

    def tick(frames: int) -> None:
        nonlocal total
        with lock:
            total += frames
            on_progress(total)

    return tick
