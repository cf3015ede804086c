"""Stopping in two stages: the first Ctrl-C or SIGTERM lets running tasks finish, the second does not."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue

FINISH, ABANDON = 1, 2

_ECHO_SECONDS = 0.025  # wrappers such as `timeout` deliver one signal twice


class Interrupts:
    """Counts signals. They raise KeyboardInterrupt only where that has been declared safe."""

    def __init__(self) -> None:
        self.count = 0
        self._raise_at: int | None = None
        self._latest = (0, 0.0)
        self._heard: SimpleQueue[bool] = SimpleQueue()  # a signal handler may use this, unlike a lock

    @contextmanager
    def caught(self, announce: Callable[[], None]) -> Iterator[None]:
        """Take over the signals for the block, unless they are ignored or this is not the main thread.

        `announce` is called at the first, on a thread of its own.
        """
        announcer = threading.Thread(target=self._await_first, args=(announce,), daemon=True)
        announcer.start()
        main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if main else ()
        before = {
            number: signal.signal(number, self._handle)
            for number in numbers
            if signal.getsignal(number) not in (signal.SIG_IGN, None)
        }
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
            self._heard.put(False)
            announcer.join()

    @contextmanager
    def breaking(self, stage: int) -> Iterator[None]:
        """Let the signal that reaches `stage` break out of the block."""
        self._raise_at = stage
        try:
            self.check(stage)
            yield
        finally:
            self._raise_at = None

    def check(self, stage: int) -> None:
        if self.count >= stage:
            raise KeyboardInterrupt

    def _await_first(self, announce: Callable[[], None]) -> None:
        if self._heard.get():
            announce()

    def _handle(self, number: int, _: object) -> None:
        (last_number, last_time), self._latest = self._latest, (number, time.monotonic())
        if number == last_number and time.monotonic() - last_time < _ECHO_SECONDS:
            return
        self.count += 1
        self._heard.put(True)
        if self._raise_at is not None:
            self.check(self._raise_at)
