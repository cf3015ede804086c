"""`vinbatch plan`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from vinbatch.cli.options import Json, Output, Source, with_job_flags
from vinbatch.cli.output import console, log, print_json, printable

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
    from vinbatch._api.planning import forecast_for, planned, summarise
    from vinbatch._api.request import read_request

    request, forecast = read_request(source, output, flags), None
    with planned(request) as items:
        split = summarise(items)
        if estimate or rates or timings:
            forecast = forecast_for(items, request.options, rates, timings or ())
    for warning in (warning for item in split.items for warning in item.warnings):
        log.print(printable(f"warning: {warning}"), style="yellow")
    if json:
        print_json(asdict(split) | ({"estimate": asdict(forecast)} if forecast else {}))
        return
    lines = [line for item in split.items for line in _describe(item)]
    console.print(printable("\n".join([*lines, *(forecast.lines() if forecast else ())])))


def _describe(item: "ItemPlan") -> list[str]:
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
