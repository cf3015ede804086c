"""Tasks and items that stand in for the pipeline's."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

from vinbatch.farm.driver import run_job
from vinbatch.farm.progress import RunObserver
from vinbatch.job.options import RunOptions
from vinbatch.job.records import ItemResult
from vinbatch.job.workdir import WorkDir
from vinbatch.pipeline.task import ItemWork, Task, TaskBatch


@dataclass(frozen=True, kw_only=True)
class Segment(Task):
    """Returns the context it was given, without the parts that cannot be pickled."""

    kind = "repair"
    segment: int = 0
    frames: int = 10

    def run(self, context):
        self.act(context)
        context.tick(self.frames)
        return {
            "segment": self.segment,
            "attempt": context.attempt,
            "threads": context.threads,
            **vars(context.place),
        }

    def act(self, context):
        pass


@dataclass(frozen=True, kw_only=True)
class Raising(Segment):
    error: Exception
    times: int = 1000

    def act(self, context):
        if context.attempt <= self.times:
            context.tick(3)
            raise self.error


@dataclass(frozen=True, kw_only=True)
class Signalling(Segment):
    """Sends a signal to its own process: SIGKILL for a crash, SIGSTOP for a hang."""

    number: int = signal.SIGKILL
    times: int = 1000

    def act(self, context):
        if context.attempt <= self.times:
            os.kill(os.getpid(), self.number)


@dataclass(frozen=True, kw_only=True)
class Held(Segment):
    """Writes its process id to `folder`, then stays alive until `folder/go` exists."""

    folder: Path

    def act(self, context):
        (self.folder / f"started-{self.segment}-{os.getpid()}").touch()
        while not (self.folder / "go").exists():
            context.tick(0)
            time.sleep(0.01)
        (self.folder / f"finished-{self.segment}").touch()


def item(name, *batches, results=None):
    """Return an item of these batches. What their tasks return is appended to `results`."""

    def steps():
        for batch in batches:
            returned = yield batch if isinstance(batch, TaskBatch) else TaskBatch(batch)
            if results is not None:
                results.extend(returned)
        return ItemResult(name, f"{name}.out", "done")

    return ItemWork(name, f"{name}.out", steps)


class Recorder(RunObserver):
    def __init__(self):
        self.counts, self.results, self.notes, self.warnings = [], [], [], []

    def on_progress(self, done, total):
        self.counts.append((done, total))

    def on_item_finished(self, result):
        self.results.append(result)

    def note(self, message):
        self.notes.append(message)

    def warn(self, message):
        self.warnings.append(message)


def run(folder, items, observer=None, *, paths=(), small=False, **options):
    observer = observer or RunObserver()
    return run_job(items, RunOptions(**options), WorkDir(folder), "run", observer, paths=paths, small=small)
