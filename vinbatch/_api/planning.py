"""Planning a job without repairing anything."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from vinbatch._api.request import PathLike, Request, read_request
from vinbatch.farm.cores import library_threads, usable_cores
from vinbatch.farm.driver import run_job
from vinbatch.farm.observer import Observer
from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import nearest_existing
from vinbatch.job.item import Item
from vinbatch.job.options import RunOptions
from vinbatch.job.results import ItemResult
from vinbatch.job.workdir import WorkDir
from vinbatch.media.sources import probe
from vinbatch.pipeline.estimate import Estimate, estimate
from vinbatch.pipeline.order import Order
from vinbatch.pipeline.planning import PlannedItem, planning_steps
from vinbatch.pipeline.preflight import check_orders
from vinbatch.pipeline.task import Steps, Work


@dataclass(frozen=True)
class ItemPlan:
    """One item's split. Each range is `[start, end]`, the end excluded."""

    input: str
    frames: int
    shots: list[list[int]]
    segments: list[list[int]]
    warnings: list[str]


@dataclass(frozen=True)
class JobPlan:
    items: list[ItemPlan]


def plan(input: PathLike, output: PathLike | None = None, **options: object) -> JobPlan:
    """Return the shots and segments that `run` would use with the same arguments. Nothing is kept."""
    with planned(read_request(input, output, options)) as items:
        return summarise(items)


def summarise(items: list[PlannedItem]) -> JobPlan:
    return JobPlan(
        [
            ItemPlan(
                input=str(item.plan.item.input),
                frames=item.plan.frames,
                shots=[list(shot) for shot in item.plan.shots],
                segments=[[segment.start, segment.end] for segment in item.plan.segments],
                warnings=item.plan.warnings,
            )
            for item in items
        ]
    )


def forecast_for(
    items: list[PlannedItem], options: RunOptions, rates: Path | None, timings: Sequence[Path]
) -> Estimate:
    """Predict what running the planned items would take. Call it while they are still planned."""
    cores = usable_cores()
    with library_threads():
        return estimate(
            items, workers=options.workers, backend=options.backend, rates=rates, timings=timings, cores=cores
        )


@contextmanager
def planned(request: Request) -> Iterator[list[PlannedItem]]:
    """Plan every item, in a work directory that lasts as long as the block."""
    on_cluster = request.options.address is not None
    shared = nearest_existing(request.work.root.parent) if on_cluster else None
    with tempfile.TemporaryDirectory(prefix=".vinbatch-plan-", dir=shared) as scratch:
        work = WorkDir(Path(scratch))
        orders = [
            Order(item, item.output or _stand_in(item, work.root / str(number)), work)
            for number, item in enumerate(request.items)
        ]
        check_orders(orders, writing=False)
        found: dict[int, PlannedItem] = {}

        def steps(number: int) -> Steps:
            found[number] = yield from planning_steps(orders[number])
            return ItemResult(str(orders[number].item.input), str(orders[number].output), "done")

        works = [Work(order.name, str(order.output), partial(steps, n)) for n, order in enumerate(orders)]
        here = {} if on_cluster else {"workers": 0}
        options = request.options.model_copy(update={"backend": "cpu", **here})
        results = run_job(works, options, work, "plan", Observer(), paths=[work.root])
        if any(result.status == "interrupted" for result in results):
            raise KeyboardInterrupt
        if errors := [result.error for result in results if result.error]:
            raise RefusedError("\n".join(errors))
        yield [found[number] for number in range(len(orders))]


def _stand_in(item: Item, name: Path) -> Path:
    """Return an output for an item that has none, in a format that holds its samples."""
    try:
        is_float = probe(item.input, fps=item.fps).layout.is_float
    except MediaError:
        is_float = False  # opening the item says what is wrong
    return name / "%07d.exr" if is_float else name.with_suffix(".mkv")
