"""A worker on Ray: the actor that runs tasks, and the driver's handle that monitors it."""

import pickle
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import ray
from ray.exceptions import OutOfMemoryError, RayTaskError

from vinbatch.farm.failures import Failure, classify_error
from vinbatch.farm.pool import AttemptReport, PoolListener, TaskAttempt, WorkerInfo
from vinbatch.farm.ray.compat import set_process_title
from vinbatch.farm.resources import WorkerResources
from vinbatch.job.errors import VinbatchError
from vinbatch.job.records import Outcome, WorkerLocation
from vinbatch.job.storage.client import add_traffic, take_traffic
from vinbatch.job.system import limit_library_threads

ReplyHandler = Callable[[Any], None]
_MAX_REPLIES_PER_POLL = 256  # so that idle workers are fed between bursts of replies


class ReplyQueue:
    """Collects the replies of Ray calls, so that the driver handles them on its own thread."""

    def __init__(self) -> None:
        self._replies: SimpleQueue[tuple[ReplyHandler, Future[Any]]] = SimpleQueue()

    def on_reply(self, reference: Any, handler: ReplyHandler) -> None:
        """Register `handler` for a Ray call. `poll` passes it the call's result or exception."""
        reference.future().add_done_callback(lambda future: self._replies.put((handler, future)))

    def poll(self, timeout: float) -> None:
        """Wait up to `timeout` seconds for a reply, then call the handlers of all that have arrived."""
        for count in range(_MAX_REPLIES_PER_POLL):
            try:
                handler, future = self._replies.get(block=count == 0, timeout=timeout)
            except Empty:
                return
            handler(future.exception() or future.result())


# The running attempt's id, the number of progress calls it has made, and the frames it has finished.
Heartbeat = tuple[int, int, int]


@ray.remote(concurrency_groups={"heartbeat": 1}, enable_task_events=False)  # type: ignore[call-overload]
class WorkerActor:
    """Runs one task attempt at a time, and answers heartbeat requests on a second thread."""

    def __init__(self) -> None:
        self._heartbeat: Heartbeat | None = None
        self._cleanup = ExitStack()

    def start(self, run_id: str, resources: WorkerResources) -> tuple[WorkerLocation, str | None]:
        """Open the CPU or GPU backend. Return the worker's description and its GPU's id, if it has one."""
        self._cleanup.enter_context(limit_library_threads())
        import vinbatch.pipeline.steps  # noqa: F401 (now, while other workers open the first item)
        from vinbatch.farm.runner import TaskRunner
        from vinbatch.kernels.backends import open_backend

        backend = open_backend("gpu", memory_share=resources.gpus) if resources.gpus else open_backend("cpu")
        self._runner = TaskRunner(run_id, backend, cores=resources.cores, gpus=resources.gpus)
        gpu = f"{resources.node}/{ray.get_gpu_ids()}" if resources.gpus else None
        return self._runner.place, gpu

    def run(self, pickled_attempt: bytes) -> bytes:
        """Run a pickled `TaskAttempt` and return its pickled `AttemptReport` and its traffic to buckets.

        Ray passes bytes much faster than it serialises objects.
        """
        attempt: TaskAttempt = pickle.loads(pickled_attempt)
        heartbeats = 0

        def alive(frames: int) -> None:
            nonlocal heartbeats
            heartbeats += 1
            self._heartbeat = attempt.attempt_id, heartbeats, frames

        alive(0)
        set_process_title(f"ray::vinbatch {attempt.task.kind}")  # for `top`; Ray sets it back after each call
        return pickle.dumps((self._runner.run(attempt, alive), dict(take_traffic())))

    @ray.method(concurrency_group="heartbeat")
    def heartbeat(self) -> Heartbeat | None:
        """Return the latest progress of the running attempt, or None before the first attempt."""
        return self._heartbeat


NODE_LABEL = "ray.io/node-id"
_EXPECTED_START_SECONDS = 30
MIN_START_TIMEOUT_SECONDS = 120.0  # a first start imports libraries and may compile kernels


class StartTimeoutError(VinbatchError):
    """An actor had a process but did not become ready in time."""


class WorkerHandle:
    """The driver's side of one actor. Once `ended`, it has reported or returned all its attempts."""

    def __init__(
        self, resources: WorkerResources, listener: PoolListener, replies: ReplyQueue, *, reserve: bool
    ) -> None:
        """Create the actor. Without `reserve` it asks Ray for no cores, which suits a private Ray."""
        self.resources = resources
        self.worker: WorkerInfo | None = None
        self.retiring = self.ended = False
        self.suspect = False  # an attempt failed or stalled, and the pool has yet to check the node's mounts
        self._busy_since = time.monotonic()
        self._listener = listener
        self._replies = replies
        self._attempt_ids: list[int] = []
        self._heartbeat: Heartbeat | None = None
        self._heartbeat_pending = False
        self._has_process = not reserve  # on a cluster, the actor may first wait for free resources
        self._quiet_seconds: float | None = None  # None if it made progress since the last check
        self._actor = WorkerActor.options(  # type: ignore[attr-defined]
            num_cpus=resources.cores if reserve else 0,
            num_gpus=resources.gpus,
            memory=resources.memory or None,
            label_selector={NODE_LABEL: resources.node},
        ).remote()

    @property
    def idle_seconds(self) -> float:
        """Seconds since the worker last had a task, or 0 while it has one."""
        return 0.0 if self._attempt_ids else time.monotonic() - self._busy_since

    @property
    def starting(self) -> bool:
        """Whether the actor is still starting. After 30 s it is taken to wait for another job's resources."""
        return self.worker is None and self.idle_seconds < _EXPECTED_START_SECONDS

    def start(self, run_id: str, started: Callable[["WorkerHandle", BaseException | None], None]) -> None:
        """Ask the actor to open its backend. `started` is called with None or the error when it has."""

        def on_reply(reply: Any) -> None:
            if self.ended:
                return
            if isinstance(reply, BaseException):
                self.end()
                return started(self, reply)
            self.worker = WorkerInfo(self.resources.node, *reply)
            self._busy_since = time.monotonic()
            started(self, None)
            self._listener.worker_joined(self.worker)

        self._on_started = started
        self._replies.on_reply(self._actor.heartbeat.remote(), self._on_first_reply)
        self._replies.on_reply(self._actor.start.remote(run_id, self.resources), on_reply)

    def send(self, attempt: TaskAttempt) -> None:
        """Queue a task attempt at the actor."""
        if not self._attempt_ids:
            self._busy_since, self._quiet_seconds = time.monotonic(), None
        self._attempt_ids.append(attempt.attempt_id)
        reply = self._actor.run.remote(pickle.dumps(attempt))
        self._replies.on_reply(reply, partial(self._on_report, attempt.attempt_id))

    def check_health(self, elapsed: float, stall_timeout: float) -> None:
        """Request a heartbeat, and kill the actor if its start or its task has stalled."""
        self._quiet_seconds = 0.0 if self._quiet_seconds is None else self._quiet_seconds + elapsed
        if self.worker is None:
            self._check_start(max(stall_timeout, MIN_START_TIMEOUT_SECONDS))
        elif self._attempt_ids and self._quiet_seconds > stall_timeout:
            self.suspect = True
            self.end("stalled", f"no progress for {stall_timeout:g} s (--stall-timeout)")
        elif not self._heartbeat_pending:
            self._heartbeat_pending = True
            self._replies.on_reply(self._actor.heartbeat.remote(), self._on_heartbeat)

    def _check_start(self, timeout: float) -> None:
        """Kill an actor that has not started within `timeout` seconds. Report it if it had a process."""
        if self._quiet_seconds and self._quiet_seconds > timeout:
            self.end()
            # Without a process it was waiting for another job's resources, and is simply requested again.
            error = StartTimeoutError(
                f"it was not ready after {timeout:g} s; check the node's mounts and GPU"
            )
            self._on_started(self, error if self._has_process else None)

    def _on_first_reply(self, reply: object) -> None:
        """Note that Ray has given the actor a process, and restart the start timer from now."""
        if not (self._has_process or isinstance(reply, BaseException)):
            self._has_process, self._quiet_seconds = True, None

    def retire(self) -> None:
        """Accept no more attempts, and kill the actor once those it has are finished."""
        self._leave()
        if not self._attempt_ids:
            self.end()

    def end(self, outcome: Outcome | None = None, cause: str = "") -> None:
        """Kill the actor. Report its running attempt with `outcome`, if given, and return its queued ones."""
        self._leave()
        self.kill()
        attempt_ids, self._attempt_ids = self._attempt_ids, []
        if attempt_ids and outcome:
            self._report_failure(attempt_ids.pop(0), outcome, Failure("transient", cause))
        for attempt_id in attempt_ids:
            self._listener.attempt_returned(attempt_id)

    def kill(self) -> None:
        """Kill the Ray actor without notifying the scheduler."""
        if not self.ended:
            self.ended = True
            ray.kill(self._actor)

    def _leave(self) -> None:
        """Tell the scheduler, once, that this worker takes no more attempts."""
        if self.worker and not self.retiring:
            self._listener.worker_left(self.worker)
        self.retiring = True

    def _on_report(self, attempt_id: int, reply: bytes | BaseException) -> None:
        """Pass an attempt's report, or the actor's death during it, on to the scheduler."""
        if self.ended:
            return
        if isinstance(reply, BaseException) and not isinstance(reply, RayTaskError):
            return self.end("lost", describe_worker_error(reply))
        self._attempt_ids.remove(attempt_id)
        if isinstance(reply, RayTaskError):  # the task or its result did not survive pickling
            self._report_failure(attempt_id, "failed", classify_error(reply.cause))
        else:
            report, traffic = pickle.loads(reply)
            add_traffic(traffic)
            self.suspect |= report.failure is not None
            if report.failure and report.failure.kind == "device":
                self._leave()  # a CUDA error can leave the process unusable
            self._listener.attempt_ended(report)
        self._busy_since, self._quiet_seconds = time.monotonic(), None
        if self.retiring:
            self.retire()

    def _on_heartbeat(self, reply: Heartbeat | BaseException | None) -> None:
        """Reset the stall timer if the heartbeat shows progress. End an idle actor that has died."""
        self._heartbeat_pending = False
        if self.ended or reply == self._heartbeat:
            return
        if isinstance(reply, BaseException):
            if not self._attempt_ids:  # otherwise the attempts' own replies report the death
                self.end()
        elif reply:
            self._heartbeat, self._quiet_seconds = reply, None
            self._listener.attempt_progressed(reply[0], reply[2])

    def _report_failure(self, attempt_id: int, outcome: Outcome, failure: Failure) -> None:
        """Report an attempt as failed on behalf of an actor that could not report it."""
        assert self.worker is not None
        seconds = time.monotonic() - self._busy_since
        started_at = datetime.now(UTC) - timedelta(seconds=seconds)
        self._listener.attempt_ended(
            AttemptReport(attempt_id, outcome, self.worker.place, started_at, seconds, failure=failure)
        )


def describe_worker_error(error: BaseException) -> str:
    """Return a message for the user about why a Ray call failed: exception, out of memory or crash."""
    if isinstance(error, RayTaskError):
        return classify_error(error.cause).cause
    if isinstance(error, StartTimeoutError):
        return str(error)
    if isinstance(error, OutOfMemoryError) or "low on memory" in str(error):
        return "its node ran out of memory; use fewer --workers"
    return "its worker process crashed, was killed or lost its node"
