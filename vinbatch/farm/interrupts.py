"""Stopping in two stages: the first Ctrl-C or SIGTERM lets running tasks finish, the second does not."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from queue import SimpleQueue

FINISH, ABORT = 1, 2

_DUPLICATE_SIGNAL_SECONDS = 0.025  # wrappers such as `timeout` deliver one signal twice


class InterruptHandler:
    """Counts SIGINT and SIGTERM. KeyboardInterrupt is raised only in `check` and `interruptible`."""

    def __init__(self) -> None:
        self.count = 0
        self._raise_at: int | None = None
        self._latest = (0, 0.0)
        self._received: SimpleQueue[bool] = SimpleQueue()  # a signal handler may use this, unlike a lock

    @contextmanager
    def installed(self, announce: Callable[[], None]) -> Iterator[None]:
        """Handle the signals during the block, unless they are ignored or this is not the main thread.

        `announce` is called on another thread when the first signal arrives.
        """
        announcer = threading.Thread(target=self._wait_for_first_signal, args=(announce,), daemon=True)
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
            self._received.put(False)
            announcer.join()

    @contextmanager
    def interruptible(self, stage: int) -> Iterator[None]:
        """Raise KeyboardInterrupt inside the block as soon as `stage` signals have arrived."""
        self._raise_at = stage
        try:
            self.check(stage)
            yield
        finally:
            self._raise_at = None

    def check(self, stage: int) -> None:
        """Raise KeyboardInterrupt if `stage` signals have arrived."""
        if self.count >= stage:
            raise KeyboardInterrupt

    def _wait_for_first_signal(self, announce: Callable[[], None]) -> None:
        """Block until the first signal and call `announce`, or return when the handler is removed."""
        if self._received.get():
            announce()

    def _handle(self, number: int, _: object) -> None:
        """Count a signal, ignoring an immediate duplicate, and raise if inside `interruptible`."""
        (last_number, last_time), self._latest = self._latest, (number, time.monotonic())
        if number == last_number and time.monotonic() - last_time < _DUPLICATE_SIGNAL_SECONDS:
            return
        self.count += 1
        self._received.put(True)
        if self._raise_at is not None:
            self.check(self._raise_at)
