"""The Ray actor: a long-lived worker."""

import pickle
from contextlib import ExitStack

import ray
from ray._raylet import setproctitle  # type: ignore[attr-defined]

from vinbatch.farm.cores import library_threads
from vinbatch.farm.pool import Order
from vinbatch.farm.seats import Seat
from vinbatch.job.records import Place

# The ticket of the running order, its signs of life so far, and the frames it has finished.
Pulse = tuple[int, int, int]


@ray.remote(concurrency_groups={"pulse": 1}, enable_task_events=False)  # type: ignore[call-overload]
class SegmentWorker:
    """Runs one order at a time, and says on another thread how far it has come."""

    def __init__(self) -> None:
        self._pulse: Pulse | None = None
        self._for_life = ExitStack()

    def start(self, run_id: str, seat: Seat) -> tuple[Place, str | None]:
        """Open the backend, which checks a GPU, and return the place and the GPU's name in the pool."""
        self._for_life.enter_context(library_threads())
        import vinbatch.pipeline.steps  # noqa: F401 (now, while other workers open the first item)
        from vinbatch.farm.runner import Runner
        from vinbatch.kernels.backends import open_backend

        backend = open_backend("gpu", memory_share=seat.gpus) if seat.gpus else open_backend("cpu")
        self._runner = Runner(run_id, backend, cores=seat.cores, gpus=seat.gpus)
        gpu = f"{seat.node}/{ray.get_gpu_ids()}" if seat.gpus else None
        return self._runner.place, gpu

    def run(self, pickled_order: bytes) -> bytes:
        """Return the pickled report. Ray passes bytes on for far less than its own pickling costs."""
        order: Order = pickle.loads(pickled_order)
        signs = 0

        def alive(frames: int) -> None:
            nonlocal signs
            signs += 1
            self._pulse = order.ticket, signs, frames

        alive(0)
        setproctitle(f"ray::vinbatch {order.task.kind}")  # for `top`; Ray sets it back after each call
        return pickle.dumps(self._runner.run(order, alive))

    @ray.method(concurrency_group="pulse")
    def pulse(self) -> Pulse | None:
        return self._pulse
