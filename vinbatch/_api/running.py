"""Running a job."""

import time
import uuid
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from vinbatch._api.request import PathLike, Request, read_request
from vinbatch.farm.backend_check import check_backend
from vinbatch.farm.driver import run_job
from vinbatch.farm.observer import Observer
from vinbatch.job.errors import RefusedError
from vinbatch.job.files import nearest_existing
from vinbatch.job.lock import driver_lock
from vinbatch.job.plan import JobRecord
from vinbatch.job.results import RunResult
from vinbatch.job.workdir import load, save
from vinbatch.pipeline.delivery import finished
from vinbatch.pipeline.opening import Opened
from vinbatch.pipeline.order import Order
from vinbatch.pipeline.preflight import check_orders, open_lone_item
from vinbatch.pipeline.steps import item_steps
from vinbatch.pipeline.task import Work

# Up to this many frames to encode are done before Ray would have paid for its start.
_SMALL_JOB_FRAMES = 60


def run(input: PathLike, output: PathLike | None = None, **options: object) -> RunResult:
    """Repair a source, or every item of a manifest, as `vinbatch run` does.

    Keywords are the long flags with `_` for `-`. A request that cannot be started raises
    `RefusedError`; an item that fails later is reported in the result, whose `ok` is then false.
    """
    result = carry_out(read_request(input, output, options), Observer())
    if any(item.status == "interrupted" for item in result.items):
        raise KeyboardInterrupt
    return result


def carry_out(request: Request, observer: Observer) -> RunResult:
    started, work, options = time.perf_counter(), request.work, request.options
    load(work.job, JobRecord)  # refuses a work directory of a newer format
    orders = _orders(request)
    check_orders(orders, writing=True)
    check_backend(options)
    opened = open_lone_item(orders[0]) if len(orders) == 1 and not finished(orders[0]) else None
    run_id = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:6]}"
    steps = partial(item_steps, opened=opened, keep_segments=options.keep_segments)
    works = [Work(order.name, str(order.output), partial(steps, order)) for order in orders]
    work.root.mkdir(parents=True, exist_ok=True)
    with driver_lock(work):
        names, inputs = [order.folder.name for order in orders], [str(order.item.input) for order in orders]
        save(work.job, JobRecord(run_id=run_id, items=names, inputs=inputs))
        results = run_job(
            works, options, work, run_id, observer, paths=_places(orders), small=_is_small(opened)
        )
    items = tuple(replace(result, input=source) for result, source in zip(results, inputs, strict=True))
    return RunResult(run_id, str(work.root), time.perf_counter() - started, items)


def _orders(request: Request) -> list[Order]:
    if lacking := [item.input for item in request.items if item.output is None]:
        raise RefusedError("\n".join(f"{source}: no output is named; give one with -o" for source in lacking))
    return [Order(item, item.output, request.work) for item in request.items if item.output]


def _places(orders: list[Order]) -> list[Path]:
    """Return the files and folders that every node must see."""
    read = {path for order in orders for path in (order.item.input, *order.mask_paths)}
    paths = {*read, *(order.output for order in orders)}
    return sorted({orders[0].work.root, *read, *map(nearest_existing, {p.parent for p in paths})})


def _is_small(opened: Opened | None) -> bool:
    return opened is not None and opened.frames_to_encode <= _SMALL_JOB_FRAMES
