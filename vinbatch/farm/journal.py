"""Writing a run's progress and attempts to the work directory, without holding up the scheduler."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from vinbatch.farm.tally import Tally
from vinbatch.job.workdir import WorkDir, save

_PROGRESS_SECONDS = 2.0
# Each flush of attempts makes a file, so flushes grow rarer as a run goes on.
_FIRST_FLUSH_SECONDS, _LONGEST_FLUSH_SECONDS = 4.0, 60.0


class _Journal:
    def __init__(self, work: WorkDir, tally: Tally) -> None:
        self._work = work
        self._tally = tally
        self._warned = False

    def keep(self, ended: threading.Event) -> None:
        start = flushed = time.monotonic()
        self.write(attempts=False)
        while not ended.wait(_PROGRESS_SECONDS):
            now = time.monotonic()
            due = now - flushed >= min(_FIRST_FLUSH_SECONDS + (now - start) / 60, _LONGEST_FLUSH_SECONDS)
            flushed = now if due else flushed
            self.write(attempts=due)

    def write(self, *, attempts: bool) -> None:
        """A full disk does not end the job: what could not be written is kept for the next time."""
        try:
            if attempts and self._tally.attempts:
                self._flush_attempts()
            save(self._work.progress, self._tally.progress())
        except OSError as error:
            if not self._warned:
                self._tally.warn(f"{self._work.root}: cannot record progress: {error.strerror or error}")
            self._warned = True

    def _flush_attempts(self) -> None:
        from vinbatch.analytics.tables import write_attempts

        waiting = self._tally.attempts
        records = [waiting.popleft() for _ in range(len(waiting))]
        try:
            write_attempts(self._work, records)
        except OSError:
            waiting.extend(records)
            raise


@contextmanager
def journal(work: WorkDir, tally: Tally) -> Iterator[None]:
    """Keep the work directory up to date during the block and at its end."""
    writer, ended = _Journal(work, tally), threading.Event()
    thread = threading.Thread(target=writer.keep, args=(ended,), name="vinbatch-journal", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        writer.write(attempts=True)
