"""A pool of workers on a virtual clock, for testing and simulating the real scheduler."""

import heapq
import itertools
from dataclasses import dataclass
from datetime import UTC, datetime

from vinbatch.farm.observer import Observer
from vinbatch.farm.pool import Order, Pool, Report, Slot
from vinbatch.farm.scheduler import Scheduler
from vinbatch.farm.tally import Tally
from vinbatch.job.options import RunOptions
from vinbatch.job.records import Place

_EPOCH = datetime.fromtimestamp(0, UTC)


def slot(name, *, node="node", cores=1, gpu=None):
    backend = "gpu" if gpu else "cpu"
    return Slot(node, Place(backend, backend, node, str(name), cores, int(bool(gpu))), gpu)


def slots(count):
    return [slot(number) for number in range(count)]


@dataclass(frozen=True)
class Run:
    order: Order
    slot: Slot
    start: float
    end: float


class VirtualPool(Pool):
    """An order takes `seconds(task)` and fails with `fault(order, slot)`, if that is not None.

    Orders and reports each travel for `latency`, and the driver spends `handling` on every report.
    """

    def __init__(
        self,
        works,
        workers,
        *,
        seconds=lambda task: task.cost,
        fault=lambda order, slot: None,
        latency=0.0,
        handling=0.0,
        observer=None,
        **options,
    ):
        self.tally = Tally("run", len(works), observer or Observer())
        self.scheduler = Scheduler(works, RunOptions(**options), self.tally)
        self.now = 0.0
        self.runs = []
        self.demands = []
        self._seconds, self._fault, self._latency, self._handling = seconds, fault, latency, handling
        self._free_at = dict.fromkeys(workers, 0.0)
        self._arrivals = []
        self._count = itertools.count()
        for worker in workers:
            self.scheduler.joined(worker)

    def run(self):
        while not self.scheduler.finished:
            self.scheduler.turn(self)
        return self.scheduler.close()

    @property
    def efficiency(self):
        return sum(run.end - run.start for run in self.runs) / (self.now * len(self._free_at))

    def send(self, slot, order):
        start = max(self.now + self._latency, self._free_at[slot])
        run = Run(order, slot, start, start + self._seconds(order.task))
        self._free_at[slot] = run.end
        self.runs.append(run)
        heapq.heappush(self._arrivals, (run.end + self._latency, next(self._count), run))

    def wait(self, demand):
        self.demands.append(demand)
        arrival, _, run = heapq.heappop(self._arrivals)
        self.now = max(self.now, arrival) + self._handling
        order, fault = run.order, self._fault(run.order, run.slot)
        self.scheduler.progressed(order.ticket, order.task.frames // 2)
        outcome = "failed" if fault else "done"
        self.scheduler.reported(
            Report(
                order.ticket, outcome, run.slot.place, _EPOCH, run.end - run.start, order.task.segment, fault
            )
        )
