"""Hearing Ray's replies on the driver's thread, at a cost that does not grow with the pool."""

from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any

Handler = Callable[[Any], None]
_MOST_AT_ONCE = 256  # so that idle workers are fed between bursts of replies


class Mailbox:
    def __init__(self) -> None:
        self._replies: SimpleQueue[tuple[Handler, Future[Any]]] = SimpleQueue()

    def expect(self, reference: Any, handler: Handler) -> None:
        """Have `deliver` pass the call's result, or the exception that it ended with, to `handler`."""
        reference.future().add_done_callback(lambda future: self._replies.put((handler, future)))

    def deliver(self, timeout: float) -> None:
        """Handle the replies that have come, waiting for the first."""
        for count in range(_MOST_AT_ONCE):
            try:
                handler, future = self._replies.get(block=count == 0, timeout=timeout)
            except Empty:
                return
            handler(future.exception() or future.result())
