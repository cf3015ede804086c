"""Threads that decode ahead of a repair and encode behind it."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from vinbatch.job.timer import StageTimer

T = TypeVar("T")

_DEPTH = 3  # pictures under way in each direction


@contextmanager
def _thread(name: str) -> Iterator[ThreadPoolExecutor]:
    thread = ThreadPoolExecutor(1, name)
    try:
        yield thread
    finally:
        thread.shutdown(cancel_futures=True)


@contextmanager
def ahead(values: Iterator[T], clock: StageTimer) -> Iterator[Iterator[T]]:
    """Draw values on another thread, a few in advance. Errors surface at the value they concern."""

    def drawn() -> Iterator[T]:
        pending = deque(thread.submit(next, values, None) for _ in range(_DEPTH))
        while True:
            with clock.stage(None):
                value = pending.popleft().result()
            if value is None:
                return
            pending.append(thread.submit(next, values, None))
            yield value

    with _thread("decode") as thread:
        yield drawn()


@contextmanager
def behind(clock: StageTimer) -> Iterator[Callable[[Callable[[], None]], None]]:
    """Yield a function that runs actions in order on another thread, a few behind the caller."""
    pending: deque[Future[None]] = deque()

    def wait_until_left(count: int) -> None:
        with clock.stage(None):
            while len(pending) > count:
                pending.popleft().result()

    def later(action: Callable[[], None]) -> None:
        pending.append(thread.submit(action))
        wait_until_left(_DEPTH)

    with _thread("encode") as thread:
        yield later
        wait_until_left(0)
