"""Reading a work directory for the report: its Parquet files as DuckDB tables, and its items' plans."""

import os
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa

from vinbatch.analytics.tables import ATTEMPTS, STAGES, TIMINGS, as_utf8, check_version
from vinbatch.job.errors import RefusedError
from vinbatch.job.files import copy_file
from vinbatch.job.plan import Plan, Segment
from vinbatch.job.storage.path import S3Path
from vinbatch.job.storage.transfer import map_in_threads
from vinbatch.job.system import usable_cores
from vinbatch.job.workdir import ItemDir, WorkDir

Row = dict[str, Any]

_SETTINGS = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "enable_external_file_cache": False,
    "threads": min(usable_cores(), 8),  # each holds buffers of its own
    "preserve_insertion_order": False,
}

# The only pass over the frames. A part is those frames of one segment whose holes are within a factor
# of two in size.
_PARTS = f"""
CREATE TABLE parts AS
SELECT run_id, item, shot, segment, attempt, method, backend, device, host, worker,
    CASE WHEN action = 'repaired' THEN floor(log2(greatest(hole_pixels, 1)))::INT END AS hole_octave,
    count(*) AS frames,
    sum(hole_pixels)::BIGINT AS hole_pixels,
    sum(synthesised_pixels)::BIGINT AS synthesised_pixels,
    {", ".join(f"sum({stage}_ms) / 1000 AS {stage}_seconds" for stage in STAGES)},
    sum(total_ms) / 1000 AS seconds,
    list(total_ms) AS frame_ms,
    epoch(min(started_at)) AS start,
    max(visibility) AS visibility,
    arg_max(frame, visibility) AS frame
FROM timings GROUP BY ALL
"""

# A segment belongs to the attempt that its worker was running when it began; its number may have changed
# since. Timings are written before the driver records the attempt, and the driver may be killed in
# between: such a segment stands in for its own attempt.
_TASKS = """
CREATE TABLE tasks AS
WITH recorded AS MATERIALIZED (
    SELECT * EXCLUDE (started_at), epoch(started_at) AS start, row_number() OVER () AS id FROM attempts
),
segments AS MATERIALIZED (
    SELECT own.*, CASE WHEN own.start < repairs.start + repairs.seconds THEN id END AS id
    FROM (
        SELECT run_id, item, segment, attempt, backend, device, host, worker,
            sum(frames)::BIGINT AS frames, min(start) AS start, sum(seconds) AS seconds,
            sum(frames) FILTER (hole_octave IS NOT NULL) AS repaired_frames
        FROM parts GROUP BY ALL
    ) AS own
    ASOF LEFT JOIN (FROM recorded WHERE kind = 'repair') AS repairs USING (run_id, item, worker, start)
),
kept AS (SELECT id, true AS is_kept, sum(repaired_frames) AS repaired_frames FROM segments GROUP BY id),
seats AS (SELECT host, backend, max(cores) AS cores, max(gpus) AS gpus FROM recorded GROUP BY ALL)
SELECT recorded.*, repaired_frames,
    CASE WHEN outcome != 'done' THEN 'failed' WHEN is_kept OR kind != 'repair' THEN 'useful'
        ELSE 'superseded' END AS use
FROM recorded LEFT JOIN kept USING (id)
UNION ALL BY NAME
SELECT segments.*, 'repair' AS kind, 'done' AS outcome, 'useful' AS use,
    coalesce(cores, 1) AS cores, coalesce(gpus, (backend != 'cpu')::INT) AS gpus
FROM segments LEFT JOIN seats USING (host, backend) WHERE id IS NULL
"""

# `offset` lays the runs end to end, leaving out the time between them.
_RUNS = """
CREATE TABLE runs AS
SELECT *, sum(finish - start) OVER (ORDER BY start, run_id) - (finish - start) AS "offset"
FROM (SELECT run_id, min(start) AS start, max(start + seconds) AS finish FROM tasks GROUP BY ALL)
"""

# A worker is paid for from its host's first task to the end of the run, or until it is lost. One that
# first appears after a loss on its host is a replacement, and is paid for from then.
_WORKERS = """
CREATE TABLE workers AS
WITH seen AS (
    SELECT run_id, host, worker, max(cores) AS cores, max(gpus) AS gpus, arg_max(device, gpus) AS device,
        min(start) AS first_start, sum(seconds) AS busy, count(*) FILTER (use = 'failed') AS failures,
        CASE WHEN arg_max(outcome, start) IN ('lost', 'stalled') THEN max(start + seconds) END AS lost_at
    FROM tasks GROUP BY ALL
)
SELECT seen.*,
    CASE WHEN first_start >= min(lost_at) OVER same_host THEN first_start
        ELSE min(first_start) OVER same_host END AS joined,
    coalesce(lost_at, runs.finish) AS gone,
    greatest(gone - joined - busy, 0) AS idle
FROM seen JOIN runs USING (run_id) WINDOW same_host AS (PARTITION BY run_id, host)
"""


class TimingDatabase:
    """Holds the tables `parts`, `tasks`, `runs` and `workers`. Times are in seconds."""

    def __init__(self, connection: duckdb.DuckDBPyConnection) -> None:
        self._connection = connection

    def rows(self, query: str, *values: object) -> list[Row]:
        """Run an SQL query with these parameter values and return its rows as dictionaries."""
        result = self._connection.execute(query, values)
        names = [column[0] for column in result.description]
        return [dict(zip(names, row, strict=True)) for row in result.fetchall()]

    def row(self, query: str, *values: object) -> Row:
        """Run an SQL query and return its first row as a dictionary."""
        return self.rows(query, *values)[0]

    def add(self, name: str, rows: list[Row], **columns: pa.DataType) -> None:
        """Make `rows` available to queries as the table `name`."""
        self._connection.register(name, pa.Table.from_pylist(rows, pa.schema(columns)))


@contextmanager
def open_database(
    work: WorkDir, statements: Sequence[str] = (_PARTS, _TASKS, _RUNS, _WORKERS)
) -> Iterator[TimingDatabase]:
    """Make tables from a job's timings and attempts in an in-memory DuckDB. Nothing is written."""
    if not work.timings.is_dir():
        work.record()
    with (
        tempfile.TemporaryDirectory(prefix="vinbatch-") as scratch,
        duckdb.connect(config={**_SETTINGS, "temp_directory": f"{scratch}/spill"}) as connection,
    ):
        connection.execute("SET enable_progress_bar = false")
        try:
            _create_view(connection, work.timings, TIMINGS, Path(scratch))
            _create_view(connection, work.attempts, ATTEMPTS, Path(scratch))
            for statement in statements:
                connection.execute(statement)
        except duckdb.Error as error:
            cause = re.sub(re.escape(scratch) + "/", "", str(error).splitlines()[0])
            raise RefusedError(f"{work.root}: cannot read the timings: {cause}") from error
        yield TimingDatabase(connection)


_SHOTS = """
CREATE TABLE shots AS SELECT item, shot, max(visibility) AS visibility, arg_max(frame, visibility) AS frame
FROM timings WHERE visibility IS NOT NULL GROUP BY ALL
"""


def shot_visibility(work: WorkDir) -> dict[tuple[str, int], tuple[float, int]]:
    """Return each repaired shot's highest visibility score and its frame, by item name and shot number."""
    with open_database(work, [_SHOTS]) as database:
        rows = database.rows("FROM shots")
    return {(row["item"], row["shot"]): (row["visibility"], row["frame"]) for row in rows}


def _create_view(
    connection: duckdb.DuckDBPyConnection, folder: Path, schema: pa.Schema, scratch: Path
) -> None:
    """Create an SQL view over a folder's Parquet files, with every column of `schema` even if it is empty."""
    connection.register(f"no_{folder.name}", schema.empty_table())
    query = f"FROM no_{folder.name}"
    if isinstance(folder, S3Path):
        folder = _download_tables(folder, scratch / "copies" / folder.name)
    if newest := _newest_file(folder):
        check_version(newest)
        # DuckDB takes [, * and ? in a path as a pattern, and cannot take bytes that are not UTF-8.
        link = scratch / folder.name
        link.symlink_to(folder.absolute())
        pattern = f"{link}/[!._]*.parquet".replace("'", "''")
        query = f"FROM read_parquet('{pattern}', hive_partitioning = false) UNION ALL BY NAME {query}"
    connection.execute(f"CREATE TEMPORARY VIEW {folder.name} AS {query}")


def _download_tables(folder: S3Path, local: Path) -> Path:
    """Copy the Parquet files of a folder in a bucket to the new folder `local`, and return that."""

    def download(file: Path) -> None:
        with suppress(FileNotFoundError):  # a running job has set it aside
            copy_file(file, local / file.name)

    local.mkdir(parents=True)
    list(map_in_threads(download, folder.glob("*.parquet")))
    return local


def _newest_file(folder: Path) -> Path | None:
    """Return the folder's most recently written Parquet file, or None if it has none."""
    if not folder.is_dir():
        return None
    files = [
        file for file in os.scandir(folder) if file.name.endswith(".parquet") and file.name[0] not in "._"
    ]
    return Path(max(files, key=lambda file: file.stat().st_mtime)) if files else None


@dataclass(frozen=True)
class StoredItem:
    """An item's plan and its folder."""

    plan: Plan
    folder: ItemDir

    def segment_at(self, frame: int) -> Segment | None:
        """Return the plan's segment that contains `frame`, or None."""
        return next((segment for segment in self.plan.segments if frame in segment.frames), None)


def read_stored_items(work: WorkDir) -> dict[str, StoredItem]:
    """Return every item that was ever planned here, by its name in the timings."""
    folders = [work.item(path.name) for path in work.root.glob("items/*/")]
    plans = ((folder.load_plan(), folder) for folder in folders)
    return {as_utf8(plan.name): StoredItem(plan, folder) for plan, folder in plans if plan}
