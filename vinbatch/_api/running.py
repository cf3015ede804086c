"""Running a job."""

import time
import uuid
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Unpack

from vinbatch._api.request import JobRequest, read_request
from vinbatch._version import __version__
from vinbatch.farm.driver import run_job
from vinbatch.farm.progress import RunObserver
from vinbatch.farm.resources import check_backend, runs_on_cluster
from vinbatch.job.errors import BucketError, RefusedError
from vinbatch.job.files import nearest_existing
from vinbatch.job.lock import driver_lock
from vinbatch.job.log import job_log, logger
from vinbatch.job.options import Options, PathLike
from vinbatch.job.plan import JobRecord
from vinbatch.job.records import RunResult
from vinbatch.job.storage.path import S3Path
from vinbatch.job.workdir import load, save
from vinbatch.pipeline.opening import OpenResult
from vinbatch.pipeline.preflight import check_items, open_single_item
from vinbatch.pipeline.spec import ItemSpec, finished_delivery
from vinbatch.pipeline.steps import item_steps
from vinbatch.pipeline.task import ItemWork

# Up to this many frames to encode are done before Ray would have paid for its start.
_SMALL_JOB_FRAMES = 60


def run(
    input: PathLike,
    output: PathLike | None = None,
    *,
    progress: Callable[[int, int], object] | None = None,
    **options: Unpack[Options],
) -> RunResult:
    """Repair a source, or every item of a manifest, as `vinbatch run` does.

    The same call continues a job that was stopped.

    Args:
        input: A video, a folder or pattern of images, or a manifest.
        output: Where the result goes. A manifest names its own outputs.
        progress: Called with the frames done and the frames planned so far, possibly from another
            thread. Either number can decrease when a task is retried.
        **options: The long flags of `vinbatch run`, with `_` for `-`. See `Options`.

    Returns:
        The outcome of each item. An item that fails raises nothing, and `ok` is then false.

    Raises:
        RefusedError: The request is invalid, and no work was started.
        KeyboardInterrupt: The run was interrupted. Its finished segments are kept.

    Example:
        >>> import vinbatch
        >>> result = vinbatch.run("reel.mkv", "clean.mkv", box="20,16,10,8", workers=0)
        >>> result.ok, result.items[0].repaired_frames
        (True, 12)
    """
    result = run_request(
        read_request(input, output, options), _ProgressCallback(progress) if progress else RunObserver()
    )
    if any(item.status == "interrupted" for item in result.items):
        raise KeyboardInterrupt
    return result


class _ProgressCallback(RunObserver):
    """Forwards a run's frame counts to the caller's function."""

    def __init__(self, callback: Callable[[int, int], object]) -> None:
        self._callback = callback

    def on_progress(self, done: int, total: int) -> None:
        """Call the function with the frames done and the frames planned so far."""
        self._callback(done, total)


def run_request(request: JobRequest, observer: RunObserver) -> RunResult:
    """Check a job, lock its work directory, run all its items and return their results."""
    started, work, options = time.perf_counter(), request.work, request.options
    try:
        load(work.job, JobRecord)  # refuses a work directory of a newer format
    except BucketError as error:
        raise RefusedError(f"{work.root}: {error.strerror}") from None
    specs = _item_specs(request)
    check_items(specs, writing=True)
    check_backend(options)
    # Indexing reads the whole source. From a bucket, that should fill a worker's cache and not the head's.
    open_here = len(specs) == 1 and not (isinstance(specs[0].item.input, S3Path) and runs_on_cluster(options))
    opened = open_single_item(specs[0]) if open_here and not finished_delivery(specs[0]) else None
    run_id = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:6]}"
    steps = partial(item_steps, opened=opened, keep_segments=options.keep_segments, upgrade=options.upgrade)
    works = [ItemWork(spec.name, str(spec.output), partial(steps, spec)) for spec in specs]
    work.root.mkdir(parents=True, exist_ok=True)
    with driver_lock(work, observer.note) as lost, job_log(work.log, verbose=options.verbose):
        logger.info("Run %s of vinbatch %s: %d items", run_id, __version__, len(specs))
        for warning in request.warnings.values():
            logger.warning("%s", warning)
            observer.warn(warning)
        names, inputs = [spec.folder.name for spec in specs], [str(spec.item.input) for spec in specs]
        save(work.job, JobRecord(run_id=run_id, items=names, inputs=inputs))
        results = run_job(
            works,
            options,
            work,
            run_id,
            observer,
            paths=_shared_paths(specs),
            small=_is_small(opened),
            lease_lost=lost,
        )
    for number, warning in request.warnings.items():
        results[number] = replace(results[number], warnings=(warning, *results[number].warnings))
    items = tuple(replace(result, input=source) for result, source in zip(results, inputs, strict=True))
    return RunResult(run_id, str(work.root), time.perf_counter() - started, items)


def _item_specs(request: JobRequest) -> list[ItemSpec]:
    """Pair each item with its output and the work directory. Refuse items that name no output."""
    if lacking := [item.input for item in request.items if item.output is None]:
        raise RefusedError("\n".join(f"{source}: no output is named; give one with -o" for source in lacking))
    return [ItemSpec(item, item.output, request.work) for item in request.items if item.output]


def _shared_paths(specs: list[ItemSpec]) -> list[Path]:
    """Return the files and folders that every node must see. One source stands for all of its bucket."""
    read = {path for spec in specs for path in (spec.item.input, *spec.mask_paths)}
    in_buckets = {path.bucket: path for path in sorted(read) if isinstance(path, S3Path)}
    read = {path for path in read if not isinstance(path, S3Path)}
    folders = {
        path.parent for path in (*read, *(spec.output for spec in specs)) if not isinstance(path, S3Path)
    }
    return sorted({specs[0].work.root, *read, *in_buckets.values(), *map(nearest_existing, folders)})


def _is_small(opened: OpenResult | None) -> bool:
    """Return whether the job is one item with so few frames to encode that starting Ray would not pay."""
    return opened is not None and opened.frames_to_encode <= _SMALL_JOB_FRAMES
