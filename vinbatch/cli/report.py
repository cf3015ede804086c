"""`vinbatch report`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from vinbatch.cli.options import Json
from vinbatch.cli.output import console, log, print_json, printable
from vinbatch.job.errors import RefusedError

Table = Literal["item", "shot", "method", "backend", "host", "run", "cost", "review"]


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
    from vinbatch.analytics.render.page import write_page
    from vinbatch.analytics.render.sheet import is_sheet, write_sheet
    from vinbatch.analytics.render.terminal import summary_lines
    from vinbatch.analytics.report import as_document, build_report

    _check_output(output, "-o", (".html", ".htm"), read=(rates, gaze))
    _check_output(csv, "--csv", (".csv",), read=(rates, gaze))
    if csv and csv.exists() and not is_sheet(csv):
        raise RefusedError(f"{csv}: exists and is no report; give --csv another name")
    jobs = build_report(work_dirs, rates, gaze)
    if output:
        write_page(output, jobs)
    if csv:
        write_sheet(csv, jobs, table)
    if json:
        print_json(as_document(jobs))
    else:
        console.print("\n".join(summary_lines(jobs)))
    for path in filter(None, (output, csv)):
        log.print(printable(f"Wrote {path}"), style="dim")


def _check_output(
    path: Path | None, flag: str, suffixes: tuple[str, ...], read: tuple[Path | None, ...]
) -> None:
    """Keep a slip of the hand from replacing footage or the report's own input."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise RefusedError(
            f"{path}: {flag} needs the name of a {suffixes[0]} file (-o writes HTML, --csv CSV)"
        )
    if path.resolve() in [other.resolve() for other in read if other]:
        raise RefusedError(f"{path}: the report reads this file; give {flag} another name")
