"""The pool of Ray actors. It grows and shrinks with the nodes and the number of waiting tasks."""

import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ray.exceptions import RayTaskError

from vinbatch.farm.pool import (
    PoolListener,
    PoolLostError,
    ResourceDemand,
    TaskAttempt,
    WorkerInfo,
    WorkerPool,
)
from vinbatch.farm.progress import RunObserver
from vinbatch.farm.ray.nodes import AutoscalerRequest, NodeMonitor
from vinbatch.farm.ray.worker import ReplyQueue, StartTimeoutError, WorkerHandle, describe_worker_error
from vinbatch.farm.resources import WorkerResources, allocate_workers, worker_memory_request
from vinbatch.job.errors import RefusedError
from vinbatch.job.log import logger
from vinbatch.job.options import RunOptions

_WAIT_SECONDS = 0.05
_MONITOR_SECONDS = 0.5
_HEARTBEATS_PER_SECOND = 200  # a large pool is checked less often
_IDLE_SECONDS = 60  # then a worker gives its resources back to a cluster, which may shrink
_MAX_START_FAILURES = 8  # in a row, and a node is given up
_MIN_SCALE_UP = 16  # the autoscaler is asked to double the pool at most, or for this many workers


class ActorPool(WorkerPool):
    """Workers that are Ray actors. With `paths` None, the Ray is private: one node for this job alone."""

    def __init__(
        self,
        options: RunOptions,
        run_id: str,
        listener: PoolListener,
        observer: RunObserver,
        paths: Sequence[Path] | None,
    ) -> None:
        self._options = options
        self._run_id = run_id
        self._listener = listener
        self._observer = observer
        self._private = paths is None
        self._replies = ReplyQueue()
        self._nodes = NodeMonitor(self._replies, paths, max(options.stall_timeout, _IDLE_SECONDS))
        self._handles: list[WorkerHandle] = []
        self._by_worker: dict[WorkerInfo, WorkerHandle] = {}
        self._start_failures: Counter[str] = Counter()
        self._warned: set[str] = set()
        self._requests = {False: AutoscalerRequest(0), True: AutoscalerRequest(1 / options.actors_per_gpu)}
        self._memory = worker_memory_request(0)
        self._memory_needed_at = self._had_workers_at = time.monotonic()
        self._monitored_at = float("-inf")

    def check_nodes(self) -> None:
        """Refuse the job unless every node has this vinbatch, sees the files and suits --backend."""
        self._nodes.refresh()
        while self._nodes.checking:
            self._replies.poll(_MONITOR_SECONDS)
            self._nodes.refresh()
        if self._nodes.problems:
            raise RefusedError("\n".join(dict.fromkeys(self._nodes.problems.values())))
        if self._options.backend == "cpu" or self._has_gpus():
            return
        if self._options.backend == "gpu":
            self._wait_for_gpu()
        elif not self._private:
            self._observer.note("Using the CPU: the cluster has no node with a GPU")

    def _wait_for_gpu(self) -> None:
        """Ask for a GPU, and refuse the job if none comes. Ray does not say whether it can add one."""
        patience = 0 if self._private else self._options.stall_timeout
        if patience:
            self._observer.note(f"Waiting up to {patience:g} s for the cluster to add a node with a GPU")
        deadline = time.monotonic() + patience
        while not self._has_gpus():
            if time.monotonic() >= deadline:
                raise RefusedError(
                    "--backend gpu: Ray has no node with a GPU; add one, or use --backend auto"
                )
            self._requests[True].update(1, self._memory, self._nodes.problems)
            self._replies.poll(_MONITOR_SECONDS)
            self._nodes.refresh()
            self._warn_of_unused_nodes()
        self._requests[True].withdraw()

    def send(self, worker: WorkerInfo, attempt: TaskAttempt) -> None:
        """Queue a task attempt at the given worker's actor."""
        self._by_worker[worker].send(attempt)

    def wait(self, demand: ResourceDemand) -> None:
        """Check the workers' health and resize the pool when that is due, then handle replies from Ray."""
        interval = max(_MONITOR_SECONDS, len(self._handles) / _HEARTBEATS_PER_SECOND)
        elapsed = time.monotonic() - self._monitored_at
        if elapsed >= interval:
            self._monitored_at = time.monotonic()
            self._monitor(demand, min(elapsed, 2 * interval))  # a suspended driver must not count as a stall
        self._replies.poll(_WAIT_SECONDS)

    def reserve_memory(self, demand: ResourceDemand) -> None:
        """Resize the workers' memory for the waiting tasks: up at once, down after a minute."""
        memory = worker_memory_request(demand.memory)
        if memory >= self._memory:
            self._memory_needed_at = time.monotonic()
        if memory > self._memory or time.monotonic() - self._memory_needed_at > _IDLE_SECONDS:
            self._memory = memory
            self._scale(demand)

    def close(self) -> None:
        """Kill all actors and withdraw the autoscaler requests."""
        for request in self._requests.values():
            request.withdraw()
        for handle in self._handles:
            handle.kill()

    def _monitor(self, demand: ResourceDemand, elapsed: float) -> None:
        """End workers that have stalled or lost their node, warn of unusable nodes and resize the pool."""
        self._nodes.refresh()
        for handle in self._handles:
            if handle.resources.node not in self._nodes.alive:
                handle.end("lost", "its node was lost")
            elif not handle.ended:
                handle.check_health(elapsed, self._options.stall_timeout)
            if handle.suspect:
                handle.suspect = False
                self._nodes.recheck(handle.resources.node)
        self._warn_of_unused_nodes()
        self._scale(demand)
        self._check_has_workers()

    def _warn_of_unused_nodes(self) -> None:
        """Warn, once for each, of the nodes that failed a check."""
        for problem in self._nodes.problems.values():
            self._warn_once(f"not using {problem}")

    def _scale(self, demand: ResourceDemand) -> None:
        """Start actors on free resources for the waiting tasks, and ask the autoscaler for the rest."""
        free = Counter(
            resources
            for node in self._nodes.usable.values()
            for resources in allocate_workers(node, self._options, self._memory, private=self._private)
        )
        allocations = free.total()
        wanted = allocations if self._private else min(self._options.workers or demand.tasks, demand.tasks)
        lacking = max(0, wanted - self._retire_surplus_workers(free, wanted))
        vacant = sorted(free.elements(), key=lambda resources: not resources.gpus)[:lacking]
        for resources in vacant:
            self._handles.append(
                WorkerHandle(resources, self._listener, self._replies, reserve=not self._private)
            )
            self._handles[-1].start(self._run_id, self._on_worker_started)
        if not self._private:
            self._request_workers(min(lacking - len(vacant), max(allocations, _MIN_SCALE_UP)))

    def _retire_surplus_workers(self, free: Counter[WorkerResources], wanted: int) -> int:
        """Retire workers that are unneeded or no longer fit. Count the rest, and take them from `free`."""
        kept = 0
        for handle in sorted(self._handles, key=lambda handle: (handle.worker is None, handle.idle_seconds)):
            if handle.retiring:
                continue
            unneeded = kept >= wanted and handle.idle_seconds > _IDLE_SECONDS
            if unneeded or kept == self._options.workers or not free[handle.resources]:
                handle.retire()
            else:
                free[handle.resources] -= 1
                kept += handle.worker is not None or handle.starting
        self._handles = [handle for handle in self._handles if not handle.ended]
        self._by_worker = {handle.worker: handle for handle in self._handles if handle.worker}
        return kept

    def _request_workers(self, workers: int) -> None:
        """Ask the autoscaler for room for this many more CPU or GPU workers."""
        if workers and any(handle.starting for handle in self._handles):
            return  # the request would compete with them for resources
        backend = self._options.backend
        for with_gpu, asked in ((False, backend != "gpu"), (True, backend != "cpu")):
            count = workers if asked else 0
            self._requests[with_gpu].update(count, self._memory, self._nodes.problems)

    def _on_worker_started(self, handle: WorkerHandle, error: BaseException | None) -> None:
        """Register a started worker. After start failures, stop using the node's GPUs or the whole node."""
        node = self._nodes.usable.get(handle.resources.node)
        if error:
            logger.error("A worker did not start: %s", error)
        if handle.worker:
            self._by_worker[handle.worker] = handle
            self._start_failures[handle.resources.node] = 0
        elif error and node:
            # A timeout counts for half of the limit, so the second one in a row reaches it.
            self._start_failures[node.id] += (
                _MAX_START_FAILURES // 2 if isinstance(error, StartTimeoutError) else 1
            )
            # An exception from the worker's own code would come again; a killed process might not.
            if not isinstance(error, RayTaskError) and self._start_failures[node.id] < _MAX_START_FAILURES:
                return
            if handle.resources.gpus and self._options.backend == "auto":
                self._warn_once(f"node {node.host}: using the CPU: {describe_worker_error(error)}")
                self._nodes.forget_gpus(node.id)
                self._start_failures[node.id] = 0
            else:
                self._nodes.reject(node.id, f"a worker could not start: {describe_worker_error(error)}")

    def _check_has_workers(self) -> None:
        """Raise PoolLostError if no worker can be started. A cluster without nodes is waited for."""
        if self._by_worker:
            self._had_workers_at = time.monotonic()
            return
        problems = [problem for key, problem in self._nodes.problems.items() if key in self._nodes.alive]
        waited = time.monotonic() - self._had_workers_at
        may_return = self._nodes.cut_off and waited < self._options.stall_timeout
        if problems and not (self._handles or self._nodes.checking or may_return):
            raise PoolLostError(problems[0])
        if self._private and (not self._nodes.alive or waited > 3 * max(self._options.stall_timeout, 120)):
            raise PoolLostError("Ray has stopped; run the same command again to continue")
        if waited > _IDLE_SECONDS:
            self._warn_once("waiting for the cluster to have room for a worker")

    def _has_gpus(self) -> bool:
        """Return whether any usable node has a GPU."""
        return any(node.gpus for node in self._nodes.usable.values())

    def _warn_once(self, message: str) -> None:
        """Show a warning unless the same one was shown before."""
        if message not in self._warned:
            self._warned.add(message)
            self._observer.warn(message)
