"""`vinbatch status`, `verify` and `report`: the commands that read a work directory."""

import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from vinbatch.cli.options import Json
from vinbatch.cli.output import console, log, print_error, print_json, printable
from vinbatch.job.errors import RefusedError
from vinbatch.job.storage.path import as_path

if TYPE_CHECKING:
    from vinbatch.analytics.status import JobStatus


def status(
    job: Annotated[str, typer.Argument(metavar="WORK_DIR", help="Or a submitted job's id, with --address.")],
    address: Annotated[str | None, typer.Option(metavar="URL", help="The cluster that has the job.")] = None,
    json: Json = False,
) -> None:
    """Show how far a job has come. It can be running in another terminal."""
    if address:
        _print_submitted_status(address, job, json)
        return
    from vinbatch.analytics.status import read_status
    from vinbatch.job.workdir import WorkDir

    found = read_status(WorkDir(as_path(job)))
    if json:
        print_json(found)
    else:
        console.print("\n".join(_describe_status(found)))


def _print_submitted_status(address: str, job_id: str, json: bool) -> None:
    """Print the state of a job that was submitted to the cluster at `address`."""
    from vinbatch.farm.ray.jobs import job_status

    found = job_status(address, job_id)
    if json:
        print_json(found)
        return
    console.print(printable(f"{found.id}: {found.state}" + (f": {found.message}" if found.message else "")))
    if found.work_dir:
        console.print(printable(f"For its frames, run: vinbatch status {shlex.quote(str(found.work_dir))}"))


def _describe_status(found: "JobStatus") -> Iterator[str]:
    """Yield lines of text about a job's state, progress, speed and failed items."""
    from vinbatch.analytics.render.formats import duration, number, plain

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


def verify(work_dir: Annotated[Path, typer.Argument(metavar="WORK_DIR")], json: Json = False) -> None:
    """Decode sources and outputs afresh, and prove that only the holes have changed."""
    from vinbatch.pipeline.verify import verify as check

    verdict = check(as_path(work_dir))
    for item in verdict.items:
        if item.fault:
            print_error(item.fault)
        elif not json:
            line = f"{item.output}: ok; {item.frames:,} frames with the source's times, tracks and tags"
            same = f"; {item.frames_compared:,} identical outside the mask" if item.frames_compared else ""
            console.print(printable(line + same))
            for note in item.notes:
                console.print(printable(f"note: {note}"))
    if json:
        print_json(verdict)
    if not verdict.ok:
        raise typer.Exit(1)


Table = Literal["item", "shot", "method", "backend", "host", "run", "cost", "review", "sign_offs"]


def report(
    work_dirs: Annotated[list[Path], typer.Argument(metavar="WORK_DIR...", help="Several go side by side.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.html", help="Write a self-contained page.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write one table.")] = None,
    table: Annotated[Table, typer.Option(help="The table that --csv writes.")] = "item",
    rates: Annotated[Path | None, typer.Option(metavar="FILE", help="Prices of cores and GPUs.")] = None,
    gaze: Annotated[Path | None, typer.Option(metavar="FILE.csv", help="An eye tracker's points.")] = None,
    json: Json = False,
) -> None:
    """Show where a job's time and money went, and which shots to review first."""
    from vinbatch._api.results import check_report_output
    from vinbatch.analytics.render.html import write_page
    from vinbatch.analytics.render.text import is_report_csv, summary_lines, write_csv
    from vinbatch.analytics.report import as_document, build_report

    output, csv, rates, gaze = (path and as_path(path) for path in (output, csv, rates, gaze))
    check_report_output(output, "-o", (".html", ".htm"), read=(rates, gaze))
    check_report_output(csv, "--csv", (".csv",), read=(rates, gaze))
    if csv and csv.exists() and not is_report_csv(csv):
        raise RefusedError(f"{csv}: exists and is no report; give --csv another name")
    jobs = build_report(list(map(as_path, work_dirs)), rates, gaze)
    if output:
        write_page(output, jobs)
    if csv:
        write_csv(csv, jobs, table)
    if json:
        print_json(as_document(jobs))
    else:
        console.print("\n".join(summary_lines(jobs)))
    for path in filter(None, (output, csv)):
        log.print(printable(f"Wrote {path}"), style="dim")
