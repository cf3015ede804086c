"""`vinbatch status`."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vinbatch.cli.options import Json
from vinbatch.cli.output import console, print_json, printable

if TYPE_CHECKING:
    from vinbatch.analytics.status import Status


def status(
    job: Annotated[str, typer.Argument(metavar="WORK_DIR", help="Or a submitted job's id, with --address.")],
    address: Annotated[str | None, typer.Option(metavar="URL", help="The cluster that has the job.")] = None,
    json: Json = False,
) -> None:
    """Show how far a job has come. It can be running in another terminal."""
    if address:
        _submitted(address, job, json)
        return
    from vinbatch.analytics.status import read_status
    from vinbatch.job.workdir import WorkDir

    found = read_status(WorkDir(Path(job)))
    if json:
        print_json(found)
    else:
        console.print("\n".join(_describe(found)))


def _submitted(address: str, job_id: str, json: bool) -> None:
    from vinbatch.farm.jobs import job_status

    found = job_status(address, job_id)
    if json:
        print_json(found)
        return
    console.print(printable(f"{found.id}: {found.state}" + (f": {found.message}" if found.message else "")))
    if found.work_dir:
        console.print(printable(f"For its frames, run: vinbatch status {shlex.quote(str(found.work_dir))}"))


def _describe(found: "Status") -> Iterator[str]:
    from vinbatch.analytics.render.words import duration, number, plain

    if found.run_id is None:
        yield f"{found.state}: no progress has been recorded"
        return
    share = f" ({100 * found.frames_done // found.frames_planned}%)" if found.frames_planned else ""
    yield (
        f"{found.state}: {found.frames_done:,}/{found.frames_planned:,} frames{share}, "
        f"{found.items_done:,}/{found.items:,} items, in {duration(found.seconds)}"
    )
    if found.frames_reused:
        yield f"{found.frames_reused:,} frames are from earlier runs"
    if found.state in ("running", "stopping"):
        pace = f", {number(found.frames_per_second)} frames/s" if found.frames_per_second else ""
        left = f", about {duration(found.seconds_left)} left" if found.seconds_left else ""
        yield f"{found.running_tasks:,} tasks on {found.workers:,} workers{pace}{left}"
    for name, error in (found.errors or {}).items():
        yield plain(f"failed: {name}: {error}")
    if found.state in ("interrupted", "failed"):
        yield "Run the same command again to continue; finished segments are kept."
