"""`vinbatch run` and `vinbatch plan`."""

from collections import Counter
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vinbatch.cli.options import Json, Output, Source, with_job_flags
from vinbatch.cli.output import console, log, print_error, print_json, printable
from vinbatch.job.records import RunResult
from vinbatch.job.storage.path import as_path


@with_job_flags
def run(source: Source, output: Output = None, json: Json = False, **flags: object) -> None:
    """Repair a video or a manifest of many. The same command continues an unfinished job."""
    from vinbatch._api.request import read_request
    from vinbatch._api.running import run_request
    from vinbatch.cli.progress import ProgressDisplay

    request = read_request(source, output, flags)
    with closing(ProgressDisplay(len(request.items))) as display:
        result = run_request(request, display)
    for item in result.items:
        if item.error and item.status != "interrupted":
            print_error(item.error)
    if json:
        print_json({"ok": result.ok, **asdict(result)})
    else:
        console.print(printable(_summary(result)))
    raise typer.Exit(_exit_status(result))


def _summary(result: RunResult) -> str:
    """Return the lines printed after a run: item outcomes, frame counts, time and the work directory."""
    from vinbatch.job.workdir import WorkDir

    done = [item for item in result.items if item.status == "done"]
    counts = Counter(item.status for item in result.items)
    outcome = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    if len(result.items) == 1:
        outcome = f"{result.items[0].status.capitalize()}: {result.items[0].output}"
    lines = [outcome if len(result.items) == 1 else f"{len(result.items):,} items: {outcome}"]
    if done:
        frames, reused = sum(item.frames for item in done), sum(item.reused_frames for item in done)
        repaired = sum(item.repaired_frames for item in done)
        earlier = f"; {reused:,} were finished earlier" if reused else ""
        lines.append(f"{frames:,} frames, {repaired:,} repaired, in {result.seconds:.1f} s{earlier}")
    lines.append(f"Timings and receipts: {result.work_dir}")
    if not result.ok:
        lines.append(f"Log: {WorkDir(as_path(result.work_dir)).log}")
        lines.append("Finished work is kept: run the same command again to continue.")
    return "\n".join(lines)


def _exit_status(result: RunResult) -> int:
    """Return 0 if all items are done, 130 if interrupted, 2 if all were refused, and otherwise 1."""
    statuses = {item.status for item in result.items}
    if "interrupted" in statuses:
        return 130
    return 2 if statuses == {"refused"} else int(not result.ok)


if TYPE_CHECKING:
    from vinbatch._api.planning import ItemPlan


@with_job_flags
def plan(
    source: Source,
    output: Output = None,
    json: Json = False,
    estimate: Annotated[bool, typer.Option("--estimate", help="Predict time, cost and disk space.")] = False,
    rates: Annotated[Path | None, typer.Option(metavar="FILE", help="Prices for the estimate.")] = None,
    timings: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="WORK_DIR", help="Estimate from an earlier job instead of a sample. Repeatable."
        ),
    ] = None,
    **flags: object,
) -> None:
    """Show the shots and segments that run would use. Nothing is written."""
    from vinbatch._api.planning import estimate_job, plan_items, summarise_plans
    from vinbatch._api.request import read_request

    request, forecast = read_request(source, output, flags), None
    with plan_items(request) as items:
        split = summarise_plans(items, request)
        if estimate or rates or timings:
            forecast = estimate_job(
                items, request.options, rates and as_path(rates), [*map(as_path, timings or ())]
            )
    for warning in (warning for item in split.items for warning in item.warnings):
        log.print(printable(f"warning: {warning}"), style="yellow")
    if json:
        print_json(asdict(split) | ({"estimate": asdict(forecast)} if forecast else {}))
        return
    lines = [line for item in split.items for line in _describe_plan(item)]
    console.print(printable("\n".join([*lines, *(forecast.lines() if forecast else ())])))


def _describe_plan(item: "ItemPlan") -> list[str]:
    """Return lines of text that list an item's shots and their segments."""
    lines = [
        f"{item.input}: {item.frames:,} frames, {len(item.shots):,} shots, {len(item.segments):,} segments"
    ]
    segments = iter(item.segments)
    for number, (start, end) in enumerate(item.shots):
        parts = [next(segments)]
        while parts[-1][1] < end:
            parts.append(next(segments))
        split = ", ".join(f"{first}-{stop - 1}" for first, stop in parts)
        lines.append(
            f"  shot {number}: frames {start}-{end - 1}" + (f" in {split}" if len(parts) > 1 else "")
        )
    return lines
