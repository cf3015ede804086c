"""Running a job from start to end."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path

from vinbatch.farm.backend_check import on_cluster
from vinbatch.farm.interrupts import ABANDON, FINISH, Interrupts
from vinbatch.farm.journal import journal
from vinbatch.farm.observer import Observer
from vinbatch.farm.pool import Pool, PoolLostError
from vinbatch.farm.scheduler import Scheduler
from vinbatch.farm.tally import Tally
from vinbatch.job.options import RunOptions
from vinbatch.job.results import ItemResult
from vinbatch.job.workdir import WorkDir
from vinbatch.pipeline.task import Work


def run_job(
    works: Sequence[Work],
    options: RunOptions,
    work: WorkDir,
    run_id: str,
    observer: Observer,
    *,
    paths: Sequence[Path] = (),
    small: bool = False,
) -> list[ItemResult]:
    """Run every item and return the results in order. Workers start when a task first needs one.

    `paths` are what every node of a cluster must see. A `small` job is not worth starting Ray for.
    A cluster that cannot do the job is refused with RefusedError.
    """
    tally = Tally(run_id, len(works), observer)
    scheduler = Scheduler(works, options, tally)
    interrupts = Interrupts()

    def open_pool() -> AbstractContextManager[Pool]:
        if options.workers == 0 or (small and options.workers is None and not on_cluster(options)):
            from vinbatch.farm.inline import inline_pool

            return inline_pool(options, run_id, scheduler, tally, interrupts)
        from vinbatch.farm.connect import ray_pool

        return ray_pool(options, run_id, scheduler, tally, work, paths)

    def announce() -> None:
        tally.state = "stopping"
        tally.note("Finishing the running segments; interrupt again to stop at once")

    with journal(work, tally):
        error = None
        try:
            with interrupts.caught(announce):
                _drive(scheduler, open_pool, interrupts)
        except KeyboardInterrupt:
            pass
        except PoolLostError as lost:
            error = str(lost)
        finally:
            results = scheduler.close(error)
            stopped = any(result.status == "interrupted" for result in results)
            tally.state = "interrupted" if stopped else "finished"
    return results


def _drive(
    scheduler: Scheduler, open_pool: Callable[[], AbstractContextManager[Pool]], interrupts: Interrupts
) -> None:
    while not (scheduler.finished or scheduler.needs_workers):
        interrupts.check(FINISH)
        scheduler.open_items()
    if scheduler.finished:
        return
    with ExitStack() as stack:
        with interrupts.breaking(FINISH):
            pool = stack.enter_context(open_pool())
        while not scheduler.finished:
            interrupts.check(ABANDON)
            scheduler.stopping = interrupts.count >= FINISH
            scheduler.turn(pool)
