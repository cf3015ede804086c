"""The schemas of `timings/` and `attempts/`, and how their files are written."""

import os
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from vinbatch.job.files import atomic
from vinbatch.job.records import AttemptRecord, FrameRecord
from vinbatch.job.workdir import WorkDir

FORMAT_VERSION = 1
VERSION_KEY = "vinbatch.format_version"

_MOMENT = pa.timestamp("us", tz="UTC")


def _schema(*groups: tuple[str, pa.DataType]) -> pa.Schema:
    fields = [(name, kind) for names, kind in groups for name in names.split()]
    return pa.schema(fields, metadata={VERSION_KEY: str(FORMAT_VERSION)})


TIMINGS = _schema(
    ("run_id item", pa.string()),
    ("frame shot segment attempt", pa.int64()),
    ("action method backend device host worker", pa.string()),
    ("width height hole_pixels recovered_pixels synthesised_pixels", pa.int64()),
    ("decode_ms mask_ms flow_ms inpaint_ms encode_ms total_ms", pa.float64()),
    ("started_at", _MOMENT),
    ("visibility", pa.float64()),
)
ATTEMPTS = _schema(
    ("run_id item kind", pa.string()),
    ("segment frames attempt", pa.int64()),
    ("outcome error backend device host worker", pa.string()),
    ("cores gpus", pa.float64()),
    ("started_at", _MOMENT),
    ("seconds", pa.float64()),
)


def write_timings(path: Path, records: Sequence[FrameRecord]) -> None:
    """Write one segment's rows, replacing those of any earlier attempt."""
    _write(path, TIMINGS, [vars(record) for record in records])


def write_attempts(work: WorkDir, records: Sequence[AttemptRecord]) -> None:
    """Add a file to `attempts/`, unless there is nothing to record."""
    if records:
        rows = [vars(record) | vars(record.place) for record in records]
        _write(work.attempts / f"{uuid.uuid4().hex}.parquet", ATTEMPTS, rows)


def as_utf8(name: str) -> str:
    r"""Spell the bytes of a file name that are not UTF-8 as `\xff`, for Parquet holds only UTF-8."""
    return os.fsencode(name).decode("utf-8", "backslashreplace")


def _write(path: Path, schema: pa.Schema, rows: list[dict[str, Any]]) -> None:
    columns = {name: [_storable(row[name]) for row in rows] for name in schema.names}
    # Arrow cannot open a path that is not UTF-8, but Python can.
    with atomic(path) as partial, partial.open("wb") as file:
        pq.write_table(pa.table(columns, schema=schema), file, compression="zstd")


def _storable(value: object) -> object:
    return as_utf8(value) if isinstance(value, str) and not value.isascii() else value
