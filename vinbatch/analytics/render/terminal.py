"""The report's summary for a terminal."""

from collections.abc import Iterator, Sequence

from rich.cells import cell_len

from vinbatch.analytics.render.grids import Grid, cost_grid, grid, stage_rows, summary
from vinbatch.analytics.render.words import plain
from vinbatch.analytics.report import JobReport

_MOST_ROWS = 10


def summary_lines(jobs: Sequence[JobReport]) -> Iterator[str]:
    yield from grid_lines(summary(jobs))
    for job in jobs:
        yield ""
        yield f"{plain(job.name)}: {job.limit}" if len(jobs) > 1 else job.limit
        sections = {
            "Time by stage": grid(stage_rows(job), len(job.stage_seconds)),
            "Cost": cost_grid(job),
            "Failed attempts": grid(job.timeline.failures, _MOST_ROWS),
            "Shots to review first": grid(job.review[:_MOST_ROWS], _MOST_ROWS),
            "Gaze": grid(job.gaze, len(job.gaze)),
        }
        for title, table in sections.items():
            if table.rows:
                yield from ("", title, *(f"  {line}" for line in grid_lines(table)))


def grid_lines(table: Grid) -> Iterator[str]:
    """Align the columns. No name is cut short, however narrow the terminal."""
    rows = [table.headings, *table.rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = zip(row, widths, table.is_text, strict=True)
        yield "  ".join(_padded(*cell) for cell in cells).rstrip()


def _padded(text: str, width: int, is_text: bool) -> str:
    padding = " " * (width - cell_len(text))
    return text + padding if is_text else padding + text
