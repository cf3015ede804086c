"""Taking each item's first step on background threads, ahead of its turn.

That step asks whether the item is already finished, for which it reads the size and time of every file: a
minute's work for a long sequence on a network. Meanwhile the scheduler must keep its workers busy.
"""

import threading
from collections.abc import Sequence
from concurrent.futures import Future, wait
from queue import SimpleQueue

from vinbatch.farm.failures import backoff_seconds, classify_error
from vinbatch.job.log import logger
from vinbatch.job.records import ItemResult
from vinbatch.pipeline.task import ItemSteps, ItemWork, TaskBatch

_THREADS = 4
_ITEMS_AHEAD = 64

# An item's generator with its first batch, or the result of an item that needs no task.
FirstStep = tuple[ItemSteps, TaskBatch] | ItemResult


class ItemStarter:
    """Starts items on the calling thread, each when it is asked for."""

    def __init__(self, items: Sequence[ItemWork]) -> None:
        self._items = items

    def is_ready(self, number: int, timeout: float) -> bool:
        """Return whether `start` would return at once for this item, after at most `timeout` seconds."""
        return True

    def start(self, number: int) -> FirstStep:
        """Return the first step of the item at this position in the job, or raise what it raised."""
        steps = self._items[number].steps()
        try:
            return steps, next(steps)
        except StopIteration as stop:
            result: ItemResult = stop.value
            return result

    def close(self) -> None:
        """Start no more items."""


class BackgroundStarter(ItemStarter):
    """Starts items on threads, in order, and tries again up to `retries` times while storage is away."""

    def __init__(self, items: Sequence[ItemWork], retries: int) -> None:
        super().__init__(items)
        self._retries = retries
        self._futures: dict[int, Future[FirstStep]] = {}
        self._requested = 0
        self._requests: SimpleQueue[tuple[int, Future[FirstStep]] | None] = SimpleQueue()
        self._closed = threading.Event()
        # Not a ThreadPoolExecutor: a thread that hangs on a dead mount would keep Python from exiting.
        for _ in range(_THREADS):
            threading.Thread(target=self._serve, name="vinbatch-starter", daemon=True).start()

    def is_ready(self, number: int, timeout: float) -> bool:
        """Have this item and the next ones started, and wait up to `timeout` seconds for this one."""
        while self._requested < min(number + _ITEMS_AHEAD, len(self._items)):
            future = self._futures[self._requested] = Future()
            self._requests.put((self._requested, future))
            self._requested += 1
        return bool(wait([self._futures[number]], timeout).done)

    def start(self, number: int) -> FirstStep:
        """Return the first step of an item that is ready, or raise what it raised."""
        return self._futures.pop(number).result()

    def close(self) -> None:
        """Let the threads end."""
        self._closed.set()
        for _ in range(_THREADS):
            self._requests.put(None)

    def _serve(self) -> None:
        """Start the requested items until the starter is closed."""
        while (request := self._requests.get()) and not self._closed.is_set():
            number, future = request
            try:
                future.set_result(self._start_with_retries(number))
            except BaseException as error:
                future.set_exception(error)

    def _start_with_retries(self, number: int) -> FirstStep:
        """Take an item's first step, and repeat it after a pause if storage is away."""
        for attempt in range(1, self._retries + 1):
            try:
                return super().start(number)
            except Exception as error:
                failure = classify_error(error)
                if failure.kind != "storage":
                    raise
                logger.warning("%s: %s; trying again", self._items[number].name, failure.cause)
                if self._closed.wait(backoff_seconds(attempt)):
                    raise
        return super().start(number)
