"""The schemas of `timings/` and `attempts/`, and how their files are written and checked."""

import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, get_args

import pyarrow as pa
import pyarrow.parquet as pq

from vinbatch.job.errors import RefusedError
from vinbatch.job.files import atomic
from vinbatch.job.records import AttemptRecord, FrameRecord
from vinbatch.job.timer import Stage
from vinbatch.job.workdir import FORMAT_VERSION, WorkDir, refuse_newer

VERSION_KEY = "vinbatch.format_version"

STAGES: tuple[Stage, ...] = get_args(Stage)

_TIMESTAMP = pa.timestamp("us", tz="UTC")


def _make_schema(*groups: tuple[str, pa.DataType]) -> pa.Schema:
    """Build a versioned Arrow schema from (space-separated column names, type) pairs."""
    fields = [(name, kind) for names, kind in groups for name in names.split()]
    return pa.schema(fields, metadata={VERSION_KEY: str(FORMAT_VERSION)})


TIMINGS = _make_schema(
    ("run_id item", pa.string()),
    ("frame shot segment attempt", pa.int64()),
    ("action method backend device host worker", pa.string()),
    ("width height hole_pixels recovered_pixels synthesised_pixels", pa.int64()),
    ("decode_ms mask_ms flow_ms inpaint_ms encode_ms total_ms", pa.float64()),
    ("started_at", _TIMESTAMP),
    ("visibility", pa.float64()),
)
ATTEMPTS = _make_schema(
    ("run_id item kind", pa.string()),
    ("segment frames attempt", pa.int64()),
    ("outcome error backend device host worker", pa.string()),
    ("cores gpus", pa.float64()),
    ("started_at", _TIMESTAMP),
    ("seconds", pa.float64()),
)


def write_timings(path: Path, records: Sequence[FrameRecord]) -> None:
    """Write one segment's rows, replacing those of any earlier attempt."""
    _write_parquet(path, _make_table(TIMINGS, [vars(record) for record in records]))


def renumber_timings(path: Path, *, shot: int, segment: int) -> None:
    """Give a reused segment's rows the numbers that it has in the new plan."""
    check_version(path)
    with path.open("rb") as file:
        table = pq.ParquetFile(file).read()
    for name, number in (("shot", shot), ("segment", segment)):
        table = table.set_column(table.column_names.index(name), name, pa.array([number] * len(table)))
    _write_parquet(path, table)


def read_hole_pixels(path: Path) -> dict[int, int]:
    """Return the size of each frame's hole from one segment's timings; nothing if the file is missing."""
    if not path.exists():
        return {}
    with path.open("rb") as file:
        columns = pq.ParquetFile(file).read(["frame", "hole_pixels"], use_threads=False).to_pydict()
    return dict(zip(columns["frame"], columns["hole_pixels"], strict=True))


def write_attempts(work: WorkDir, records: Sequence[AttemptRecord]) -> None:
    """Add a file to `attempts/`, unless there is nothing to record."""
    if records:
        rows = [vars(record) | vars(record.place) for record in records]
        _write_parquet(work.attempts / f"{uuid.uuid4().hex}.parquet", _make_table(ATTEMPTS, rows))


def check_version(path: Path) -> None:
    """Refuse a file that is damaged, or that a newer vinbatch wrote."""
    try:
        with path.open("rb") as file:
            metadata = pq.read_metadata(file).metadata or {}
        version = int(metadata.get(VERSION_KEY.encode(), FORMAT_VERSION))
    except (OSError, ValueError) as error:
        raise RefusedError(f"{path}: not a readable Parquet file; move it away and try again") from error
    refuse_newer(path, version)


def as_utf8(name: str) -> str:
    r"""Spell the bytes of a file name that are not UTF-8 as `\xff`, for Parquet holds only UTF-8."""
    return os.fsencode(name).decode("utf-8", "backslashreplace")


def _write_parquet(path: Path, table: pa.Table) -> None:
    """Write a table to a Parquet file atomically."""
    # Arrow cannot open a path that is not UTF-8, but Python can.
    with atomic(path) as partial, partial.open("wb") as file:
        pq.write_table(table, file)


def _make_table(schema: pa.Schema, rows: list[dict[str, Any]]) -> pa.Table:
    """Build an Arrow table with this schema from rows given as dictionaries."""
    return pa.table(
        {name: [_to_utf8_value(row[name]) for row in rows] for name in schema.names}, schema=schema
    )


def _to_utf8_value(value: object) -> object:
    """Escape a string's bytes that are not UTF-8. Other values are returned as they are."""
    return as_utf8(value) if isinstance(value, str) and not value.isascii() else value
