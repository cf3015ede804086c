"""Running orders in the process of a worker."""

import os
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime

import cv2

from vinbatch.farm.faults import fault_of
from vinbatch.farm.pool import Order, Report
from vinbatch.job.records import Place
from vinbatch.kernels.table import CPU, Backend
from vinbatch.pipeline.task import Worker


class Runner:
    """Gives tasks a backend and threads, and turns whatever they raise into a report."""

    def __init__(self, run_id: str, backend: Backend, *, cores: float, gpus: float) -> None:
        self._run_id = run_id
        self._backend = backend
        host = socket.gethostname()
        self.place = Place(backend.name, backend.device, host, f"{host}:{os.getpid()}", cores, gpus)

    def run(self, order: Order, alive: Callable[[int], None]) -> Report:
        """`alive` hears of each sign of life, with the frames finished so far."""
        backend = CPU if order.on_cpu else self._backend
        place = replace(self.place, backend=backend.name, device=backend.device)
        worker = Worker(self._run_id, order.attempt, place, backend, order.threads, _adding_up(alive))
        if cv2.getNumThreads() != order.threads:
            cv2.setNumThreads(order.threads)
        started_at, start = datetime.now(UTC), time.perf_counter()
        result = fault = None
        try:
            result = order.task.run(worker)
        except Exception as error:
            fault = fault_of(error)
        seconds = time.perf_counter() - start
        return Report(order.ticket, "failed" if fault else "done", place, started_at, seconds, result, fault)


def _adding_up(alive: Callable[[int], None]) -> Callable[[int], None]:
    lock = threading.Lock()
    total = 0

    def tick(frames: int) -> None:
        nonlocal total
        with lock:
            total += frames
            alive(total)

    return tick
