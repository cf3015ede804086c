"""The scheduling policy: which task goes to which worker, when, and with how many threads."""

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from vinbatch.farm.pool import WorkerInfo
from vinbatch.pipeline.task import Task

# A worker that is about to finish is sent its next tasks ahead of time, so that it never waits for the
# driver. Behind a long task that would gain nothing, and could keep work from a worker that falls idle.
_PREFETCH_SECONDS = 0.5
_PREFETCH_TASKS = 4


@dataclass(eq=False)
class QueuedTask:
    """A task in the queue, with what its earlier attempts have shown."""

    item: int  # the item's position in the job
    index: int  # the task's position in its batch
    task: Task
    attempt: int = 1
    alone: bool = False  # run with nothing queued behind it, so that a crash is attributed to it
    failed_gpus: list[str] = field(default_factory=list)
    failed_nodes: set[str] = field(default_factory=set)
    threads: int = 1

    def failed_at(self, worker: WorkerInfo) -> bool:
        """Return whether the task has already failed on this worker's GPU or node."""
        return worker.gpu in self.failed_gpus or worker.node in self.failed_nodes


class Dispatcher:
    """A priority queue of tasks: earlier items first, and within an item the longest task first.

    With `node_affinity`, for nodes that cache what they read, an item belongs to the node that took its
    first task. A worker takes its node's items, then a new item, and only then helps with another node's.
    """

    def __init__(self, *, send_ahead: bool, node_affinity: bool = False) -> None:
        self._send_ahead = send_ahead and not node_affinity
        self._node_affinity = node_affinity
        self._item_nodes: dict[int, str] = {}
        self._ready: list[tuple[int, float, int, QueuedTask]] = []
        self._paused: list[tuple[float, QueuedTask]] = []  # with the time at which each may run again
        self._sent: dict[WorkerInfo, list[QueuedTask]] = {}
        # Dictionaries serve as ordered sets. Idle workers are kept apart by whether they have a GPU.
        self._idle: dict[bool, dict[WorkerInfo, None]] = {False: {}, True: {}}
        self._nearly_idle: dict[WorkerInfo, None] = {}
        self._node_cores: defaultdict[str, float] = defaultdict(float)
        self._node_threads: Counter[str] = Counter()

    @property
    def waiting_tasks(self) -> int:
        """The number of tasks that wait for a worker, or for the end of their pause."""
        return len(self._ready) + len(self._paused)

    @property
    def workers(self) -> int:
        """The number of workers that accept tasks."""
        return len(self._sent)

    @property
    def wants_item(self) -> bool:
        """Whether to open another item: to keep a task waiting for each worker, or an item for each node."""
        if self.waiting_tasks < max(self.workers, 1):
            return True
        if not (self._node_affinity and (idle := self._idle_nodes())):
            return False
        supplied = {self._item_nodes.get(item) for item in {queued[0] for queued in self._ready}}
        return bool(self._ready) and None not in supplied and not idle <= supplied

    def add(self, entry: QueuedTask) -> None:
        """Put a task in the queue."""
        heapq.heappush(self._ready, (entry.item, -entry.task.cost, entry.index, entry))

    def pause(self, entry: QueuedTask, until: float) -> None:
        """Keep a task out of the queue until `resume` is called with this time or a later one."""
        self._paused.append((until, entry))

    def resume(self, now: float) -> None:
        """Queue the paused tasks whose time has come."""
        for until, entry in self._paused:
            if until <= now:
                self.add(entry)
        self._paused = [paused for paused in self._paused if paused[0] > now]

    def withdraw(self, item: int) -> int:
        """Remove an item's waiting tasks from the queue, and return how many there were."""
        before = self.waiting_tasks
        self._ready = [queued for queued in self._ready if queued[0] != item]
        heapq.heapify(self._ready)
        self._paused = [paused for paused in self._paused if paused[1].item != item]
        return before - self.waiting_tasks

    def join(self, worker: WorkerInfo) -> None:
        """Register a new, idle worker."""
        self._sent[worker] = []
        self._node_cores[worker.node] += worker.place.cores
        self._update_availability(worker)

    def leave(self, worker: WorkerInfo) -> None:
        """Stop assigning tasks to a worker."""
        self._mark_unavailable(worker)
        self._node_cores[worker.node] -= worker.place.cores
        del self._sent[worker]
        if self._item_nodes and self._node_cores[worker.node] < worker.place.cores / 2:  # it was the last
            self._item_nodes = {item: node for item, node in self._item_nodes.items() if node != worker.node}

    def release(self, worker: WorkerInfo, entry: QueuedTask) -> None:
        """Record that a task is no longer at a worker, which frees the worker and the task's threads."""
        self._node_threads[worker.node] -= entry.threads
        if worker in self._sent:
            self._sent[worker].remove(entry)
            self._update_availability(worker)

    def assign(self) -> list[tuple[WorkerInfo, QueuedTask]]:
        """Take tasks from the queue for all available workers, and return the (worker, task) pairs."""
        assigned, deferred = self._assign_by_node() if self._node_affinity else [], []
        while self._ready and (self._idle[False] or self._idle[True] or self._may_send_ahead()):
            entry = heapq.heappop(self._ready)[-1]
            worker = self._choose_worker(entry)
            if worker is None:
                deferred.append(entry)
                self._nearly_idle.clear()  # let workers become idle, or this task might wait for ever
                continue
            assigned.append(self._hand_over(worker, entry))
        for entry in deferred:
            self.add(entry)
        self._nearly_idle.clear()  # until they report again: a silent worker may have hung
        self._assign_threads(assigned)
        return assigned

    def _assign_by_node(self) -> list[tuple[WorkerInfo, QueuedTask]]:
        """Give idle workers the tasks of their node's items, and then those of items that have no node."""
        assigned, idle = [], self._idle_nodes()
        if not idle:
            return []
        left = {queued[-1]: queued for queued in sorted(self._ready)}
        for owned in (True, False):
            for entry in list(left):
                node = self._item_nodes.get(entry.item)
                suits = node in idle if node else idle and not owned
                if suits and (worker := self._choose_worker(entry, node)):
                    self._item_nodes[entry.item] = worker.node
                    assigned.append(self._hand_over(worker, entry))
                    idle = self._idle_nodes()
                    del left[entry]
        self._ready = list(left.values())  # a sorted list is a heap
        return assigned

    def _idle_nodes(self) -> set[str]:
        """Return the nodes that have an idle worker."""
        return {worker.node for group in self._idle.values() for worker in group}

    def _hand_over(self, worker: WorkerInfo, entry: QueuedTask) -> tuple[WorkerInfo, QueuedTask]:
        """Record that a task is at a worker, and return the pair."""
        self._sent[worker].append(entry)
        self._update_availability(worker)
        return worker, entry

    def _may_send_ahead(self) -> bool:
        """Return whether to queue tasks at busy workers: only while there are more tasks than workers."""
        return bool(self._nearly_idle) and self.waiting_tasks > self.workers > 1

    def _choose_worker(self, entry: QueuedTask, node: str | None = None) -> WorkerInfo | None:
        """Return an available worker, of `node` if given, or None. A retry avoids where it failed."""
        anywhere = all(map(entry.failed_at, self._sent))
        wants_gpu = entry.task.kind == "repair"
        groups = [self._idle[wants_gpu], self._idle[not wants_gpu]]
        if not entry.alone:
            groups.append(self._nearly_idle)
        workers = (worker for group in groups for worker in group if node in (None, worker.node))
        return next((worker for worker in workers if anywhere or not entry.failed_at(worker)), None)

    def _assign_threads(self, assigned: list[tuple[WorkerInfo, QueuedTask]]) -> None:
        """Set each task's thread count: its worker's cores, plus idle cores when few tasks are left."""
        for worker, entry in assigned:
            entry.threads = max(1, int(worker.place.cores))
            self._node_threads[worker.node] += entry.threads
        if self.waiting_tasks >= self.workers:
            return
        starting = Counter(worker.node for worker, _ in assigned)
        for worker, entry in assigned:
            cores = round(self._node_cores[worker.node])
            spare = 0 if self._ready else (cores - self._node_threads[worker.node]) // starting[worker.node]
            # Even with none spare yet, a neighbour will fall idle before the last tasks end.
            extra = max(0, min(max(spare, entry.threads), cores - entry.threads))
            entry.threads += extra
            self._node_threads[worker.node] += extra
            starting[worker.node] -= 1

    def _update_availability(self, worker: WorkerInfo) -> None:
        """List the worker as idle, nearly idle or neither, from the tasks that it holds."""
        self._mark_unavailable(worker)
        sent = self._sent[worker]
        if not sent:
            self._idle[worker.gpu is not None][worker] = None
        elif (
            self._send_ahead
            and len(sent) < _PREFETCH_TASKS
            and all(entry.task.kind == "repair" and not entry.alone for entry in sent)
            and sum(entry.task.cost for entry in sent) < _PREFETCH_SECONDS
        ):
            self._nearly_idle[worker] = None

    def _mark_unavailable(self, worker: WorkerInfo) -> None:
        """Remove the worker from the lists of idle and nearly idle workers."""
        self._idle[worker.gpu is not None].pop(worker, None)
        self._nearly_idle.pop(worker, None)
