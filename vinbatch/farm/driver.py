"""Running a job from start to end."""

import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from vinbatch.farm.interrupts import ABORT, FINISH, InterruptHandler
from vinbatch.farm.pool import PoolLostError, WorkerPool
from vinbatch.farm.progress import ProgressTracker, RunObserver, record_progress
from vinbatch.farm.resources import runs_on_cluster
from vinbatch.farm.scheduler import Scheduler
from vinbatch.farm.starter import BackgroundStarter
from vinbatch.job.options import RunOptions
from vinbatch.job.records import ItemResult
from vinbatch.job.storage.path import S3Path
from vinbatch.job.workdir import WorkDir
from vinbatch.pipeline.task import ItemWork


def run_job(
    items: Sequence[ItemWork],
    options: RunOptions,
    work: WorkDir,
    run_id: str,
    observer: RunObserver,
    *,
    paths: Sequence[Path] = (),
    small: bool = False,
    lease_lost: threading.Event | None = None,
) -> list[ItemResult]:
    """Run every item and return the results in order. Workers start when a task first needs one.

    `paths` are what every node of a cluster must see. A `small` job is not worth starting Ray for.
    A cluster that cannot do the job is refused with RefusedError. Once `lease_lost` is set, the unfinished
    items fail.
    """
    progress = ProgressTracker(run_id, len(items), observer)
    cached = runs_on_cluster(options) and any(isinstance(path, S3Path) for path in paths)
    starter = BackgroundStarter(items, options.retries)
    scheduler = Scheduler(items, options, progress, starter, node_affinity=cached)
    interrupts = InterruptHandler()

    def open_pool() -> AbstractContextManager[WorkerPool]:
        if options.workers == 0 or (small and options.workers is None and not runs_on_cluster(options)):
            from vinbatch.farm.inline import inline_pool

            return inline_pool(options, run_id, scheduler, progress, interrupts)
        from vinbatch.farm.ray.connect import ray_pool

        return ray_pool(options, run_id, scheduler, progress, work, paths)

    def announce() -> None:
        progress.state = "stopping"
        progress.note("Finishing the running segments; interrupt again to stop at once")

    def check_lease() -> None:
        if lease_lost and lease_lost.is_set():
            raise PoolLostError(f"{work.root}: another run took over while this one could not reach it")

    with record_progress(work, progress):
        error = None
        try:
            with interrupts.installed(announce):
                _run_scheduler(scheduler, open_pool, interrupts, check_lease)
        except KeyboardInterrupt:
            pass
        except PoolLostError as lost:
            error = str(lost)
        finally:
            results = scheduler.close(error)
            stopped = any(result.status == "interrupted" for result in results)
            progress.state = "interrupted" if stopped else "finished"
    return results


def _run_scheduler(
    scheduler: Scheduler,
    open_pool: Callable[[], AbstractContextManager[WorkerPool]],
    interrupts: InterruptHandler,
    check_lease: Callable[[], None],
) -> None:
    """Run the scheduler until the job ends, opening the worker pool only if a task needs it."""
    while not (scheduler.finished or scheduler.needs_workers):
        interrupts.check(FINISH)
        scheduler.open_items()
    if scheduler.finished:
        return
    with ExitStack() as stack:
        with interrupts.interruptible(FINISH):
            pool = stack.enter_context(open_pool())
        while not scheduler.finished:
            interrupts.check(ABORT)
            check_lease()
            scheduler.stopping = interrupts.count >= FINISH
            scheduler.step(pool)
