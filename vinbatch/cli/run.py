"""`vinbatch run`."""

from collections import Counter
from contextlib import closing
from dataclasses import asdict

import typer

from vinbatch.cli.options import Json, Output, Source, with_job_flags
from vinbatch.cli.output import console, print_error, print_json, printable
from vinbatch.job.results import RunResult


@with_job_flags
def run(source: Source, output: Output = None, json: Json = False, **flags: object) -> None:
    """Repair a video or a manifest of many. The same command continues an unfinished job."""
    from vinbatch._api.request import read_request
    from vinbatch._api.running import carry_out
    from vinbatch.cli.progress import ProgressDisplay

    request = read_request(source, output, flags)
    with closing(ProgressDisplay(len(request.items))) as display:
        result = carry_out(request, display)
    for item in result.items:
        if item.error and item.status != "interrupted":
            print_error(item.error)
    if json:
        print_json({"ok": result.ok, **asdict(result)})
    else:
        console.print(printable(_summary(result)))
    raise typer.Exit(_exit_status(result))


def _summary(result: RunResult) -> str:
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
        lines.append("Finished work is kept: run the same command again to continue.")
    return "\n".join(lines)


def _exit_status(result: RunResult) -> int:
    statuses = {item.status for item in result.items}
    if "interrupted" in statuses:
        return 130
    return 2 if statuses == {"refused"} else int(not result.ok)
