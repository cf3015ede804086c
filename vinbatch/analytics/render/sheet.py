"""One of the report's tables as a CSV file."""

import csv
from collections.abc import Sequence
from pathlib import Path

from vinbatch.analytics.database import Row
from vinbatch.analytics.render.words import plain
from vinbatch.analytics.report import JobReport
from vinbatch.job.files import atomic


def write_sheet(path: Path, jobs: Sequence[JobReport], table: str) -> None:
    """Write `review`, `cost` or one of the groupings, with the rows of all jobs."""
    rows = [{"job": job.name, **row} for job in jobs for row in _rows(job, table)]
    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        # Quoting keeps a name in one cell in a spreadsheet that splits at semicolons, too.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(rows[0] if rows else ["job"])
        writer.writerows(map(_cell, row.values()) for row in rows)


def is_sheet(path: Path) -> bool:
    """Say whether a file is empty or an earlier report, and so may be replaced."""
    with path.open("rb") as file:
        return file.read(5) in (b"", b'"job"')


def _rows(job: JobReport, table: str) -> list[Row]:
    costs = [{**row, "currency": job.cost.currency} for row in job.item_costs]
    tables = {"review": job.review, "cost": costs} | {str(name): rows for name, rows in job.by.items()}
    return tables[table]


def _cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(value, str):
        return value
    text = plain(value)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@\uff1d\uff0b\uff0d\uff20")) else text
