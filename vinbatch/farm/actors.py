"""The pool of Ray actors, which follows the nodes and the backlog."""

import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ray.exceptions import RayTaskError

from vinbatch.farm.autoscale import Request
from vinbatch.farm.mailbox import Mailbox
from vinbatch.farm.member import Member, cause_of_death
from vinbatch.farm.nodes import Nodes, gpus_can_be_added
from vinbatch.farm.observer import Observer
from vinbatch.farm.pool import Demand, Listener, Order, Pool, PoolLostError, Slot
from vinbatch.farm.seats import Seat, divide, worker_memory
from vinbatch.job.errors import RefusedError
from vinbatch.job.options import RunOptions

_WAIT_SECONDS = 0.05
_TEND_SECONDS = 0.5
_PULSES_PER_SECOND = 200  # a large pool is tended less often
_IDLE_SECONDS = 60  # then a worker gives its seat back to a cluster, which may shrink
_START_FAILURES = 8  # in a row, and a node is given up
_LEAST_GROWTH = 16  # the autoscaler is asked to double the pool at most, or for this many workers


class ActorPool(Pool):
    """Without `paths` to check, the Ray is private: one node that serves this job alone."""

    def __init__(
        self,
        options: RunOptions,
        run_id: str,
        listener: Listener,
        observer: Observer,
        paths: Sequence[Path] | None,
    ) -> None:
        self._options = options
        self._run_id = run_id
        self._listener = listener
        self._observer = observer
        self._private = paths is None
        self._mailbox = Mailbox()
        self._nodes = Nodes(self._mailbox, paths, max(options.stall_timeout, _IDLE_SECONDS))
        self._members: list[Member] = []
        self._by_slot: dict[Slot, Member] = {}
        self._start_failures: Counter[str] = Counter()
        self._told: set[str] = set()
        self._requests = {False: Request(0), True: Request(1 / options.actors_per_gpu)}
        self._memory = worker_memory(0)
        self._memory_needed_at = self._staffed_at = time.monotonic()
        self._tended_at = float("-inf")

    def check_nodes(self) -> None:
        """Refuse the job unless every node that is there now can do it."""
        self._nodes.refresh()
        while self._nodes.checking:
            self._mailbox.deliver(_TEND_SECONDS)
            self._nodes.refresh()
        if self._nodes.problems:
            raise RefusedError("\n".join(dict.fromkeys(self._nodes.problems.values())))
        if self._options.backend == "cpu" or self._has_gpus() or gpus_can_be_added():
            return
        if self._options.backend == "gpu":
            raise RefusedError("--backend gpu: Ray has no node with a GPU; add one, or use --backend auto")
        if not self._private:
            self._observer.note("Using the CPU: the cluster has no node with a GPU")

    def send(self, slot: Slot, order: Order) -> None:
        self._by_slot[slot].send(order)

    def wait(self, demand: Demand) -> None:
        interval = max(_TEND_SECONDS, len(self._members) / _PULSES_PER_SECOND)
        elapsed = time.monotonic() - self._tended_at
        if elapsed >= interval:
            self._tended_at = time.monotonic()
            self._tend(demand, min(elapsed, 2 * interval))  # time that the driver slept is no stall
        self._mailbox.deliver(_WAIT_SECONDS)

    def admit(self, demand: Demand) -> None:
        memory = worker_memory(demand.memory)
        if memory >= self._memory:
            self._memory_needed_at = time.monotonic()
        if memory > self._memory or time.monotonic() - self._memory_needed_at > _IDLE_SECONDS:
            self._memory = memory
            self._fit(demand)

    def close(self) -> None:
        for request in self._requests.values():
            request.withdraw()
        for member in self._members:
            member.kill()

    def _tend(self, demand: Demand, elapsed: float) -> None:
        self._nodes.refresh()
        for member in self._members:
            if member.seat.node not in self._nodes.alive:
                member.end("lost", "its node was lost")
            elif not member.ended:
                member.watch(elapsed, self._options.stall_timeout)
        for problem in self._nodes.problems.values():
            self._warn_once(f"not using {problem}")
        self._fit(demand)
        self._check_staffed()

    def _fit(self, demand: Demand) -> None:
        """Fill free seats for the backlog, and ask for more where they do not suffice."""
        free = Counter(
            seat
            for node in self._nodes.usable.values()
            for seat in divide(node, self._options, self._memory, private=self._private)
        )
        seats = free.total()
        wanted = seats if self._private else min(self._options.workers or demand.tasks, demand.tasks)
        lacking = max(0, wanted - self._seat_members(free, wanted))
        vacant = sorted(free.elements(), key=lambda seat: not seat.gpus)[:lacking]
        for seat in vacant:
            self._members.append(Member(seat, self._listener, self._mailbox, reserve=not self._private))
            self._members[-1].start(self._run_id, self._started)
        if not self._private:
            self._ask_for(min(lacking - len(vacant), max(seats, _LEAST_GROWTH)))

    def _seat_members(self, free: Counter[Seat], wanted: int) -> int:
        """Take the members' seats from `free`, retire those with no seat or no work, and count the rest."""
        staff = 0
        for member in sorted(self._members, key=lambda member: (member.slot is None, member.idle_seconds)):
            if member.retiring:
                continue
            unneeded = staff >= wanted and member.idle_seconds > _IDLE_SECONDS
            if unneeded or staff == self._options.workers or not free[member.seat]:
                member.retire()
            else:
                free[member.seat] -= 1
                staff += member.slot is not None or member.starting
        self._members = [member for member in self._members if not member.ended]
        self._by_slot = {member.slot: member for member in self._members if member.slot}
        return staff

    def _ask_for(self, workers: int) -> None:
        if workers and any(member.starting for member in self._members):
            return  # the request would race them for their seats
        backend = self._options.backend
        gpus = workers > 0 and backend != "cpu" and (backend == "gpu" or gpus_can_be_added())
        for with_gpu, asked in ((False, backend != "gpu"), (True, gpus)):
            count = workers if asked else 0
            self._requests[with_gpu].update(count, self._memory, self._nodes.problems)

    def _started(self, member: Member, error: BaseException | None) -> None:
        node = self._nodes.usable.get(member.seat.node)
        if member.slot:
            self._by_slot[member.slot] = member
            self._start_failures[member.seat.node] = 0
        elif error and node:
            self._start_failures[node.id] += 1
            # An exception from the worker's own code would come again; a killed process might not.
            if not isinstance(error, RayTaskError) and self._start_failures[node.id] < _START_FAILURES:
                return
            if member.seat.gpus and self._options.backend == "auto":
                self._warn_once(f"node {node.host}: using the CPU: {cause_of_death(error)}")
                self._nodes.forget_gpus(node.id)
                self._start_failures[node.id] = 0
            else:
                self._nodes.reject(node.id, f"a worker could not start: {cause_of_death(error)}")

    def _check_staffed(self) -> None:
        """Give up if no worker can be had. On a cluster whose nodes are merely gone, wait for others."""
        if self._by_slot:
            self._staffed_at = time.monotonic()
            return
        problems = [problem for key, problem in self._nodes.problems.items() if key in self._nodes.alive]
        waited = time.monotonic() - self._staffed_at
        if problems and not (self._members or self._nodes.checking):
            raise PoolLostError(problems[0])
        if self._private and (not self._nodes.alive or waited > max(self._options.stall_timeout, 300)):
            raise PoolLostError("Ray has stopped; run the same command again to continue")
        if waited > _IDLE_SECONDS:
            self._warn_once("waiting for the cluster to have room for a worker")

    def _has_gpus(self) -> bool:
        return any(node.gpus for node in self._nodes.usable.values())

    def _warn_once(self, message: str) -> None:
        if message not in self._told:
            self._told.add(message)
            self._observer.warn(message)
