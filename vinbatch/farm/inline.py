"""A pool of one worker: the calling thread."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from vinbatch.farm.backend_check import uses_local_gpu
from vinbatch.farm.cores import library_threads, usable_cores
from vinbatch.farm.interrupts import ABANDON, Interrupts
from vinbatch.farm.observer import Observer
from vinbatch.farm.pool import Demand, Listener, Order, Pool, Slot
from vinbatch.farm.runner import Runner
from vinbatch.job.options import RunOptions
from vinbatch.kernels.backends import open_backend
from vinbatch.kernels.table import CPU


class InlinePool(Pool):
    """Runs an order when it is waited for. Nothing here outlives a crash or ends a stall."""

    def __init__(self, runner: Runner, listener: Listener, interrupts: Interrupts) -> None:
        self._runner = runner
        self._listener = listener
        self._interrupts = interrupts
        self._orders: deque[Order] = deque()
        listener.joined(Slot("here", runner.place, "gpu" if runner.place.gpus else None))

    def send(self, slot: Slot, order: Order) -> None:
        self._orders.append(order)

    def wait(self, demand: Demand) -> None:
        if not self._orders:
            return
        order = self._orders.popleft()

        def alive(frames: int) -> None:
            self._interrupts.check(ABANDON)  # ends the task's other threads too
            self._listener.progressed(order.ticket, frames)

        with self._interrupts.breaking(ABANDON):
            report = self._runner.run(order, alive)
        self._listener.reported(report)


@contextmanager
def inline_pool(
    options: RunOptions, run_id: str, listener: Listener, observer: Observer, interrupts: Interrupts
) -> Iterator[Pool]:
    with library_threads():
        backend = open_backend(options.backend) if uses_local_gpu(options, observer) else CPU
        runner = Runner(run_id, backend, cores=usable_cores(), gpus=float(backend is not CPU))
        yield InlinePool(runner, listener, interrupts)
