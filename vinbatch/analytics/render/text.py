"""The report as plain text: a summary for the terminal, and one table as CSV."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

from rich.cells import cell_len

from vinbatch.analytics.database import Row
from vinbatch.analytics.render.formats import plain
from vinbatch.analytics.render.tables import TextTable, cost_table, format_table, stage_rows, summary_table
from vinbatch.analytics.report import JobReport
from vinbatch.job.files import atomic

_MAX_ROWS = 10


def summary_lines(jobs: Sequence[JobReport]) -> Iterator[str]:
    """Yield the lines of the report's summary for a terminal."""
    yield from table_lines(summary_table(jobs))
    for job in jobs:
        yield ""
        yield f"{plain(job.name)}: {job.limit}" if len(jobs) > 1 else job.limit
        sections = {
            "Time by stage": format_table(stage_rows(job), len(job.stage_seconds)),
            "Cost": cost_table(job),
            "Failed attempts": format_table(job.timeline.failures, _MAX_ROWS),
            "Shots to review first": format_table(job.review[:_MAX_ROWS], _MAX_ROWS),
            "Shots signed off": format_table(job.sign_offs, _MAX_ROWS),
            "Least sure mark of each shot": format_table(job.detection, _MAX_ROWS),
            "Gaze": format_table(job.gaze, len(job.gaze)),
        }
        for title, table in sections.items():
            if table.rows:
                yield from ("", title, *(f"  {line}" for line in table_lines(table)))


def table_lines(table: TextTable) -> Iterator[str]:
    """Yield a table's lines with aligned columns. Names are never shortened."""
    rows = [table.headings, *table.rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, widths, table.is_text, strict=True)
        yield "  ".join(_pad_cell(*cell) for cell in cells).rstrip()


def _pad_cell(text: str, width: int, is_text: bool) -> str:
    """Pad a cell to `width` terminal columns: text on the left, numbers on the right."""
    padding = " " * (width - cell_len(text))
    return text + padding if is_text else padding + text


def write_csv(path: Path, jobs: Sequence[JobReport], table: str) -> None:
    """Write one of the report's tables for all jobs as a CSV file."""
    rows = [{"job": job.name, **row} for job in jobs for row in _table_rows(job, table)]
    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        # Quoting keeps a name in one cell in a spreadsheet that splits at semicolons, too.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(rows[0] if rows else ["job"])
        writer.writerows(map(_escape_csv_cell, row.values()) for row in rows)


def is_report_csv(path: Path) -> bool:
    """Say whether a file is empty or an earlier report, and so may be replaced."""
    with path.open("rb") as file:
        return file.read(5) in (b"", b'"job"')


def _table_rows(job: JobReport, table: str) -> list[Row]:
    """Return the rows of the job's table with this name."""
    costs = [{**row, "currency": job.cost.currency} for row in job.item_costs]
    tables = {"review": job.review, "sign_offs": job.sign_offs, "cost": costs}
    return (tables | {str(name): rows for name, rows in job.by.items()})[table]


def _escape_csv_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    text = plain(value)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) else text
