"""Planning a job without repairing anything."""

import tempfile
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Unpack

from vinbatch._api.request import JobRequest, read_request
from vinbatch.farm.driver import run_job
from vinbatch.farm.progress import RunObserver
from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import nearest_existing, remove_folder
from vinbatch.job.item import Item
from vinbatch.job.log import job_log
from vinbatch.job.options import Options, PathLike, RunOptions
from vinbatch.job.records import ItemResult
from vinbatch.job.storage.path import S3Path
from vinbatch.job.system import limit_library_threads, usable_cores
from vinbatch.job.workdir import WorkDir
from vinbatch.media.files import probe
from vinbatch.pipeline.estimate import Estimate, estimate
from vinbatch.pipeline.planning import PlannedItem, planning_steps
from vinbatch.pipeline.preflight import check_items
from vinbatch.pipeline.spec import ItemSpec
from vinbatch.pipeline.task import ItemSteps, ItemWork


@dataclass(frozen=True)
class ItemPlan:
    """How one item is split.

    Attributes:
        input: The source's path.
        frames: Its number of frames.
        shots, segments: Frame ranges as `[start, end]`, the end excluded.
        warnings: What the output could not keep.

    Example:
        >>> import vinbatch
        >>> vinbatch.plan("reel.mkv").items[0].shots
        [[0, 12]]
    """

    input: str
    frames: int
    shots: list[list[int]]
    segments: list[list[int]]
    warnings: list[str]


@dataclass(frozen=True)
class JobPlan:
    """What `plan` returns: `items` has an `ItemPlan` for each item, in the manifest's order.

    Example:
        >>> import vinbatch
        >>> [item.frames for item in vinbatch.plan("reel.mkv").items]
        [12]
    """

    items: list[ItemPlan]


def plan(input: PathLike, output: PathLike | None = None, **options: Unpack[Options]) -> JobPlan:
    """Return the shots and segments that `run` would use with the same arguments. No file is kept.

    Args:
        input: A video, a folder or pattern of images, or a manifest.
        output: Where the result would go. It may be left out.
        **options: As for `run`.

    Returns:
        Each item's frame count, shots, segments and warnings.

    Raises:
        RefusedError: The request is invalid, or a source cannot be read.

    Example:
        >>> import vinbatch
        >>> vinbatch.plan("reel.mkv", box="20,16,10,8", max_segment_frames=6).items[0].segments
        [[0, 6], [6, 12]]
    """
    request = read_request(input, output, options)
    with plan_items(request) as items:
        return summarise_plans(items, request)


def summarise_plans(items: list[PlannedItem], request: JobRequest) -> JobPlan:
    """Convert planned items to the public `JobPlan`, with only their shots, segments and warnings."""
    return JobPlan(
        [
            ItemPlan(
                input=str(item.plan.item.input),
                frames=item.plan.frames,
                shots=[list(shot) for shot in item.plan.shots],
                segments=[[segment.start, segment.end] for segment in item.plan.segments],
                warnings=[*filter(None, [request.warnings.get(number)]), *item.plan.warnings],
            )
            for number, item in enumerate(items)
        ]
    )


def estimate_job(
    items: list[PlannedItem], options: RunOptions, rates: Path | None, timings: Sequence[Path]
) -> Estimate:
    """Predict the time, cost and disk space of running the items. Call it inside `plan_items`."""
    cores = usable_cores()
    with limit_library_threads():
        return estimate(
            items, workers=options.workers, backend=options.backend, rates=rates, timings=timings, cores=cores
        )


@contextmanager
def plan_items(request: JobRequest) -> Iterator[list[PlannedItem]]:
    """Plan every item in a temporary work directory, which lasts as long as the block."""
    on_cluster = request.options.address is not None
    with _temporary_work_dir(request.work.root.parent if on_cluster else None) as work:
        specs = [
            ItemSpec(item, item.output or _placeholder_output(item, work.root / str(number)), work)
            for number, item in enumerate(request.items)
        ]
        check_items(specs, writing=False)
        found: dict[int, PlannedItem] = {}

        def steps(number: int) -> ItemSteps:
            found[number] = yield from planning_steps(specs[number])
            return ItemResult(str(specs[number].item.input), str(specs[number].output), "done")

        works = [ItemWork(spec.name, str(spec.output), partial(steps, n)) for n, spec in enumerate(specs)]
        here = {} if on_cluster else {"workers": 0}
        options = request.options.model_copy(update={"backend": "cpu", **here})
        with job_log(work.log, verbose=options.verbose):
            results = run_job(works, options, work, "plan", RunObserver(), paths=[work.root])
        if any(result.status == "interrupted" for result in results):
            raise KeyboardInterrupt
        if errors := [result.error for result in results if result.error]:
            raise RefusedError("\n".join(errors))
        yield [found[number] for number in range(len(specs))]


@contextmanager
def _temporary_work_dir(shared: Path | None) -> Iterator[WorkDir]:
    """Yield a work directory that is deleted after the block, in or above the folder `shared` if given."""
    if isinstance(shared, S3Path):
        root: Path = shared / f".vinbatch-plan-{uuid.uuid4().hex}"
    else:
        root = Path(tempfile.mkdtemp(prefix=".vinbatch-plan-", dir=shared and nearest_existing(shared)))
    try:
        yield WorkDir(root)
    finally:
        remove_folder(root)


def _placeholder_output(item: Item, name: Path) -> Path:
    """Return an output for an item that has none, in a format that holds its samples."""
    try:
        is_float = probe(item.input, fps=item.fps).layout.is_float
    except MediaError:
        is_float = False  # opening the item says what is wrong
    return name / "%07d.exr" if is_float else name.with_suffix(".mkv")
