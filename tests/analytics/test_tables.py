import re
from dataclasses import fields
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
from pytest import approx

from vinbatch.analytics.tables import ATTEMPTS, TIMINGS, VERSION_KEY
from vinbatch.job.records import AttemptRecord, FrameRecord, WorkerLocation

MANUAL = (Path(__file__).parents[2] / "docs/timings.md").read_text()


def test_the_files_hold_every_field_and_their_version(job):
    timings, attempts = pq.read_table(job.work.timings), pq.read_table(job.work.attempts)
    assert timings.column_names == [field.name for field in fields(FrameRecord)]
    assert {*attempts.column_names, "place"} == {
        field.name for field in fields(AttemptRecord) + fields(WorkerLocation)
    }
    assert timings.schema.metadata == attempts.schema.metadata == {VERSION_KEY.encode(): b"1"}


def test_the_manual_describes_every_column():
    _, timings, attempts, _ = MANUAL.split("\n## ")
    for section, schema in ((timings, TIMINGS), (attempts, ATTEMPTS)):
        first_cells = " ".join(re.findall(r"^\|([^|]+)", section, re.MULTILINE))
        assert re.findall(r"`(\w+)`", first_cells) == schema.names


def test_the_manuals_queries_run(job, monkeypatch):
    monkeypatch.chdir(job.work.root)
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        queries = re.findall(r"```sql(.+?)```", MANUAL, re.DOTALL)
        speed, invented, failures = (connection.execute(query).fetchall() for query in queries)
    assert [row[:3] for row in speed] == [("alpha", "cpu", 20), ("beta", "NVIDIA L4", 20)]
    assert invented[0] == ("a.mkv", 1, 0.25, 0.9)
    assert failures == [("beta", "failed", "out of memory", 1, approx(24 / 3600))]
