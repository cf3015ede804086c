"""The scheduling policy: which task goes to which worker, when, and with how many threads."""

import heapq
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from vinbatch.farm.pool import Slot
from vinbatch.pipeline.task import Task

# A worker that is about to finish is sent its next tasks ahead of time, so that it never waits for the
# driver. Behind a long task that would gain nothing, and could keep work from a worker that falls idle.
_AHEAD_SECONDS = 0.5
_AHEAD_TASKS = 4


@dataclass(eq=False)
class Entry:
    """A task on its way through the queue, over all its attempts."""

    item: int  # place in the job
    index: int  # place in the batch
    task: Task
    attempt: int = 1
    alone: bool = False  # with no other order at its worker, so that a crash is known to be its own
    failed_gpus: list[str] = field(default_factory=list)
    failed_nodes: set[str] = field(default_factory=set)
    threads: int = 1

    def failed_at(self, slot: Slot) -> bool:
        return slot.gpu in self.failed_gpus or slot.node in self.failed_nodes


class Dispatcher:
    """Earlier items go first, and within an item the longest task."""

    def __init__(self, *, send_ahead: bool) -> None:
        self._send_ahead = send_ahead
        self._ready: list[tuple[int, float, int, Entry]] = []
        self._sent: dict[Slot, list[Entry]] = {}
        # Dictionaries serve as ordered sets. Idle workers are kept apart by whether they have a GPU.
        self._idle: dict[bool, dict[Slot, None]] = {False: {}, True: {}}
        self._nearly_idle: dict[Slot, None] = {}
        self._node_cores: defaultdict[str, float] = defaultdict(float)
        self._node_threads: Counter[str] = Counter()

    @property
    def ready(self) -> int:
        return len(self._ready)

    @property
    def workers(self) -> int:
        return len(self._sent)

    def add(self, entry: Entry) -> None:
        heapq.heappush(self._ready, (entry.item, -entry.task.cost, entry.index, entry))

    def withdraw(self, item: int) -> int:
        """Drop an item's waiting tasks, and count them."""
        before = self.ready
        self._ready = [queued for queued in self._ready if queued[0] != item]
        heapq.heapify(self._ready)
        return before - self.ready

    def join(self, slot: Slot) -> None:
        self._sent[slot] = []
        self._node_cores[slot.node] += slot.place.cores
        self._file(slot)

    def leave(self, slot: Slot) -> None:
        self._unfile(slot)
        self._node_cores[slot.node] -= slot.place.cores
        del self._sent[slot]

    def release(self, slot: Slot, entry: Entry) -> None:
        """The entry is no longer at that worker."""
        self._node_threads[slot.node] -= entry.threads
        if slot in self._sent:
            self._sent[slot].remove(entry)
            self._file(slot)

    def assign(self) -> list[tuple[Slot, Entry]]:
        """Hand out what can be sent now."""
        assigned, passed_over = [], []
        while self._ready and (self._idle[False] or self._idle[True] or self._may_send_ahead()):
            entry = heapq.heappop(self._ready)[-1]
            slot = self._choose(entry)
            if slot is None:
                passed_over.append(entry)
                self._nearly_idle.clear()  # let them run dry, or this task might wait for ever
                continue
            self._sent[slot].append(entry)
            self._file(slot)
            assigned.append((slot, entry))
        for entry in passed_over:
            self.add(entry)
        self._nearly_idle.clear()  # until they report again: one that has fallen silent may hang
        self._share_threads(assigned)
        return assigned

    def _may_send_ahead(self) -> bool:
        return bool(self._nearly_idle) and self.ready > self.workers > 1

    def _choose(self, entry: Entry) -> Slot | None:
        """A retry waits for another GPU or node than the one that failed it, if there is another."""
        anywhere = all(map(entry.failed_at, self._sent))
        wants_gpu = entry.task.kind == "repair"
        groups = [self._idle[wants_gpu], self._idle[not wants_gpu]]
        if not entry.alone:
            groups.append(self._nearly_idle)
        return next(
            (slot for group in groups for slot in group if anywhere or not entry.failed_at(slot)), None
        )

    def _share_threads(self, assigned: list[tuple[Slot, Entry]]) -> None:
        """Give each task its worker's cores and, as the backlog ends, those that nobody else will use."""
        for slot, entry in assigned:
            entry.threads = max(1, int(slot.place.cores))
            self._node_threads[slot.node] += entry.threads
        if self.ready >= self.workers:
            return
        starting = Counter(slot.node for slot, _ in assigned)
        for slot, entry in assigned:
            cores = round(self._node_cores[slot.node])
            spare = 0 if self._ready else (cores - self._node_threads[slot.node]) // starting[slot.node]
            # Even with none spare yet, a neighbour will fall idle before the last tasks end.
            extra = max(0, min(max(spare, entry.threads), cores - entry.threads))
            entry.threads += extra
            self._node_threads[slot.node] += extra
            starting[slot.node] -= 1

    def _file(self, slot: Slot) -> None:
        self._unfile(slot)
        sent = self._sent[slot]
        if not sent:
            self._idle[slot.gpu is not None][slot] = None
        elif (
            self._send_ahead
            and len(sent) < _AHEAD_TASKS
            and all(entry.task.kind == "repair" and not entry.alone for entry in sent)
            and sum(entry.task.cost for entry in sent) < _AHEAD_SECONDS
        ):
            self._nearly_idle[slot] = None

    def _unfile(self, slot: Slot) -> None:
        self._idle[slot.gpu is not None].pop(slot, None)
        self._nearly_idle.pop(slot, None)
