"""Showing a run's progress: a bar on a terminal, plain lines elsewhere."""

import time
from datetime import timedelta

from rich.progress import BarColumn, Progress, TextColumn

from vinbatch.cli.output import log, printable
from vinbatch.farm.progress import RunObserver
from vinbatch.job.records import ItemResult

_SECONDS_BETWEEN_LINES = 5.0


class ProgressDisplay(RunObserver):
    """Prints a run's progress, notes and warnings to stderr."""

    def __init__(self, items: int) -> None:
        self._items = items
        self._finished = 0
        self._shown: set[str] = set()
        self._first: tuple[float, int] | None = None
        self._last_line = (float("-inf"), "")
        self._bar = Progress(
            BarColumn(bar_width=24),
            TextColumn("{task.description}", markup=False),
            console=log,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("planning", total=None)
        if log.is_terminal:
            self._bar.start()

    def close(self) -> None:
        """Remove the progress bar from the terminal."""
        if log.is_terminal:
            self._bar.stop()

    def on_progress(self, done: int, total: int) -> None:
        """Update the progress bar or, if stderr is no terminal, print a line every few seconds."""
        if not total:
            return
        now = time.monotonic()
        count = f"{done:,}/{total:,} frames"
        text = count + self._pace(now, done, total)
        if self._items > 1:
            text += f", {self._finished:,}/{self._items:,} items"
        self._bar.update(self._task, completed=done, total=total, description=text)
        printed_at, printed = self._last_line
        due = now - printed_at >= _SECONDS_BETWEEN_LINES or (done == total and self._items == 1)
        if due and count != printed and not log.is_terminal:
            log.print(text)
            self._last_line = now, count

    def on_item_finished(self, result: ItemResult) -> None:
        """Print an item's warnings and, in a batch, its outcome."""
        self._finished += 1
        for warning in result.warnings:
            if warning not in self._shown:
                self.warn(warning)
        if self._items > 1 and result.status != "interrupted":
            log.print(printable(f"{result.status}: {result.output}"))

    def note(self, message: str) -> None:
        """Print an informational message to stderr."""
        log.print(printable(message), style="dim")

    def warn(self, message: str) -> None:
        """Print a warning to stderr."""
        self._shown.add(message)
        log.print(printable(f"warning: {message}"), style="yellow")

    def _pace(self, now: float, done: int, total: int) -> str:
        """Return text with the frames a second and the time left, not counting start-up and reused frames."""
        if not done:
            return ""
        self._first = since, before = self._first or (now, done)
        if done <= before or now <= since:
            return ""
        rate = (done - before) / (now - since)
        return f", {rate:.1f} frames/s, {timedelta(seconds=round((total - done) / rate))} left"
