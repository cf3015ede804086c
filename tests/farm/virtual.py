"""A pool of workers on a virtual clock, for testing and simulating the real scheduler."""

import heapq
import itertools
from dataclasses import dataclass
from datetime import UTC, datetime

from vinbatch.farm.pool import AttemptReport, TaskAttempt, WorkerInfo, WorkerPool
from vinbatch.farm.progress import ProgressTracker, RunObserver
from vinbatch.farm.scheduler import Scheduler
from vinbatch.farm.starter import ItemStarter
from vinbatch.job.options import RunOptions
from vinbatch.job.records import WorkerLocation

_EPOCH = datetime.fromtimestamp(0, UTC)


def worker(name, *, node="node", cores=1, gpu=None):
    backend = "gpu" if gpu else "cpu"
    return WorkerInfo(node, WorkerLocation(backend, backend, node, str(name), cores, int(bool(gpu))), gpu)


def slots(count):
    return [worker(number) for number in range(count)]


@dataclass(frozen=True)
class Run:
    attempt: TaskAttempt
    worker: WorkerInfo
    start: float
    end: float


class VirtualPool(WorkerPool):
    """An attempt takes `seconds(task)` and fails with `failure(attempt, worker)`, if that is not None.

    Attempts and reports each travel for `latency`, and the driver spends `handling` on every report.
    """

    def __init__(
        self,
        items,
        workers,
        *,
        seconds=lambda task: task.cost,
        failure=lambda attempt, worker: None,
        latency=0.0,
        handling=0.0,
        observer=None,
        node_affinity=False,
        **options,
    ):
        self.progress = ProgressTracker("run", len(items), observer or RunObserver())
        self.scheduler = Scheduler(
            items,
            RunOptions(**options),
            self.progress,
            ItemStarter(items),
            lambda: self.now,
            node_affinity=node_affinity,
        )
        self.now = 0.0
        self.runs = []
        self.demands = []
        self._seconds, self._failure, self._latency, self._handling = seconds, failure, latency, handling
        self._free_at = dict.fromkeys(workers, 0.0)
        self._arrivals = []
        self._count = itertools.count()
        for worker in workers:
            self.scheduler.worker_joined(worker)

    def run(self):
        while not self.scheduler.finished:
            self.scheduler.step(self)
        return self.scheduler.close()

    @property
    def efficiency(self):
        return sum(run.end - run.start for run in self.runs) / (self.now * len(self._free_at))

    def send(self, worker, attempt):
        start = max(self.now + self._latency, self._free_at[worker])
        run = Run(attempt, worker, start, start + self._seconds(attempt.task))
        self._free_at[worker] = run.end
        self.runs.append(run)
        heapq.heappush(self._arrivals, (run.end + self._latency, next(self._count), run))

    def wait(self, demand):
        self.demands.append(demand)
        if not self._arrivals:  # every task is pausing before a retry
            self.now += 0.5
            return
        arrival, _, run = heapq.heappop(self._arrivals)
        self.now = max(self.now, arrival) + self._handling
        attempt, failure = run.attempt, self._failure(run.attempt, run.worker)
        self.scheduler.attempt_progressed(attempt.attempt_id, attempt.task.frames // 2)
        outcome = "failed" if failure else "done"
        self.scheduler.attempt_ended(
            AttemptReport(
                attempt.attempt_id,
                outcome,
                run.worker.place,
                _EPOCH,
                run.end - run.start,
                attempt.task.segment,
                failure,
            )
        )
