import csv
import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from pytest import approx

from tests.analytics.jobs import CPU, GPU, Job
from vinbatch.analytics.database import open_database
from vinbatch.analytics.tables import STAGES, VERSION_KEY, renumber_timings
from vinbatch.job.workdir import WorkDir

AWKWARD_NAMES = ["=1+1", " @SUM(A1)", "-2;=3", "<img src=x>\"'", "[red]a\x1b[31m\nb", os.fsdecode(b"caf\xe9")]


def test_totals_agree_with_a_sum_over_the_files(job, reported):
    report = reported(job.work.root)
    rows = pq.read_table(job.work.timings).to_pylist()
    assert report["totals"]["frames"] == len(rows) == 40
    for column in ("hole_pixels", "synthesised_pixels"):
        assert report["totals"][column] == sum(row[column] for row in rows)
    for stage in STAGES:
        assert report["stage_seconds"][stage] == approx(sum(row[f"{stage}_ms"] for row in rows) / 1000)
    times = [row["total_ms"] for row in rows]
    assert list(report["frame_ms"].values()) == approx(np.percentile(times, [50, 95, 99]))
    for groups in report["by"].values():
        assert sum(group["seconds"] for group in groups) == approx(sum(times) / 1000)
    assert {group["host"]: group["seconds"] for group in report["by"]["host"]} == approx(
        {"alpha": 45, "beta": 20}
    )
    assert sum(point["frames"] for point in report["time_by_hole_size"]) == 40


def test_time_is_split_into_useful_idle_and_failed(job, reported):
    report = reported(job.work.root)
    expected = {"wall_seconds": 60, "busy_seconds": 80, "failed_seconds": 6, "idle_seconds": 24, "workers": 2}
    expected |= {"frames_per_second": 40 / 60, "real_time_factor": 1.6 / 60, "failed_attempts": 1}
    assert {name: report["totals"][name] for name in expected} == approx(expected)
    assert sum(report["stage_seconds"].values()) == approx(80)
    assert report["limit"].startswith("Inpainting limits")
    bars = [(bar["state"], bar["start"], bar["seconds"]) for bar in report["timeline"]["lanes"][1]["bars"]]
    assert bars == [("failed", 10, 6), ("retry", 20, 12), ("repair", 32, 8)]


def test_cost_follows_the_rates(job, reported, rates):
    report = reported(job.work.root, "--rates", rates)
    on_cpu, on_gpu = 2 * 0.01, 4 * 0.01 + 0.5 * 0.2  # a second of each worker
    useful, total = 60 * on_cpu + 20 * on_gpu, 60 * on_cpu + 50 * on_gpu
    costs = {use: spend["cost"] for use, spend in report["cost"]["by_use"].items()}
    assert costs == approx({"useful": useful, "idle": 24 * on_gpu, "failed": 6 * on_gpu, "superseded": 0})
    assert report["cost"]["total"]["cost"] == approx(total)
    assert report["cost"]["per_footage_minute"]["cost"] == approx(total / (1.6 / 60))
    (item,) = report["item_costs"]
    assert (item["cost"], item["failed_cost"]) == approx((useful, 6 * on_gpu))


def test_without_rates_there_are_hours_and_no_price(job, reported):
    total = reported(job.work.root)["cost"]["total"]
    assert total == approx({"core_hours": 320 / 3600, "gpu_hours": 25 / 3600, "cost": None})


def test_shots_are_ranked_by_their_most_visible_frame(job, reported):
    review = reported(job.work.root)["review"]
    assert [shot["shot"] for shot in review] == [1, 3, 2, 0]
    assert (review[0]["frame"], review[0]["timecode"], review[0]["synthesised_share"]) == (
        13,
        "01:00:00:13",
        0.25,
    )


def test_a_resumed_job_counts_neither_the_pause_nor_a_renumbered_segment_twice(tmp_path, reported):
    job = Job(tmp_path)
    job.repair(0, 0, 10)
    job.repair(1, 10, 20)
    job.repair(0, 5000, 7, run="two")
    renumber_timings(job.folders["a.mkv"].timings(job.segments[1]), shot=2, segment=3)
    report = reported(tmp_path)
    expected = {"wall_seconds": 37, "busy_seconds": 27, "superseded_seconds": 10, "idle_seconds": 0}
    assert {name: report["totals"][name] for name in expected} == approx(expected)
    assert [row["shot"] for row in report["by"]["shot"]] == [2, 0]


def test_a_lost_worker_and_its_replacement_are_paid_for_once(tmp_path, reported):
    job = Job(tmp_path)
    job.attempt(0, 10, outcome="lost")
    job.repair(0, 12, 8, place=replace(CPU, worker="alpha:2"))
    report = reported(tmp_path)
    assert (report["totals"]["idle_seconds"], report["totals"]["workers"]) == (0, 1)
    assert report["limit"].startswith("Failed attempts")


def test_a_straggler_is_named(tmp_path, reported):
    job = Job(tmp_path)
    for number in range(3):
        job.repair(number, 2 * number, 2)
    job.repair(3, 0, 30, place=GPU)
    report = reported(tmp_path)
    assert [(task["segment"], task["slowdown"]) for task in report["timeline"]["stragglers"]] == [
        (3, approx(15))
    ]
    assert "--max-segment-frames" in report["limit"]


def test_segments_whose_attempts_are_not_yet_written_count(tmp_path, reported):
    job = Job(tmp_path)
    job.repair(0, 0, 10)
    job.timings(1, 10.5, 5)
    (job.work.timings / ".half.partial").write_bytes(b"PAR1")
    (job.work.timings / "._finder.parquet").write_bytes(b"\0")
    report = reported(tmp_path)
    assert report["totals"]["busy_seconds"] == approx(15)
    assert report["cost"]["by_use"]["useful"]["core_hours"] == approx(30 / 3600)


def test_timings_alone_are_enough(job, tmp_path, reported):
    (tmp_path / "copy/timings").mkdir(parents=True)
    table = pq.read_table(job.work.timings).drop_columns("visibility").replace_schema_metadata()
    pq.write_table(table, tmp_path / "copy/timings/all.parquet")
    totals = reported(tmp_path / "copy", "-o", tmp_path / "page.html")["totals"]
    assert (totals["frames"], totals["busy_seconds"], totals["real_time_factor"]) == (40, approx(65), None)


def test_a_job_that_has_done_nothing_reports(tmp_path, cli, rates):
    Job(tmp_path)
    status, out, _ = cli(
        "report", tmp_path, "--rates", rates, "-o", tmp_path / "a.html", "--csv", tmp_path / "a.csv"
    )
    assert status == 0
    assert "No task has finished" in out


def test_jobs_stand_side_by_side(job, tmp_path, cli):
    other = Job(tmp_path / "other.vinbatch")
    other.repair(0, 0, 5)
    _, out, _ = cli(
        "report", job.work.root, other.work.root, "--csv", tmp_path / "hosts.csv", "--table", "host"
    )
    assert out.split()[:2] == ["job.vinbatch", "other.vinbatch"]
    assert ["Frames", "40", "10"] in [line.split() for line in out.splitlines()]
    rows = csv.DictReader((tmp_path / "hosts.csv").read_text().splitlines())
    assert [(row["job"][0], row["host"], row["frames"]) for row in rows] == [
        ("j", "alpha", "20"),
        ("j", "beta", "20"),
        ("o", "alpha", "10"),
    ]


def test_names_stay_text(tmp_path, cli):
    root = tmp_path / os.fsdecode(b"frame=7 [a]*?'\xff")
    job = Job(root, AWKWARD_NAMES)
    for index, name in enumerate(AWKWARD_NAMES):
        job.repair(0, 10 * index, 9 - index, item=name)
    status, out, _ = cli("report", root, "--csv", tmp_path / "a.csv", "-o", tmp_path / "a.html")
    assert status == 0
    assert "[red]a\\x1b[31m\\nb" in out
    names = [row["item"] for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())]
    assert names == ["'=1+1", "' @SUM(A1)", "'-2;=3", "<img src=x>\"'", "[red]a\\x1b[31m\\nb", "caf\\xe9"]
    page = (tmp_path / "a.html").read_text()
    assert "&lt;img src=x&gt;" in page
    assert "<img src=x>" not in page
    review = json.loads(cli("report", root, "--json")[1])["jobs"][0]["review"]
    assert {shot["timecode"] for shot in review} == {"01:00:00:03"}


def test_newer_timings_are_refused(job, cli):
    table = pq.read_table(job.work.timings).replace_schema_metadata({VERSION_KEY: "2"})
    shutil.rmtree(job.work.timings)
    job.work.timings.mkdir()
    pq.write_table(table, job.work.timings / "new.parquet")
    status, _, err = cli("report", job.work.root)
    assert status == 2
    assert "newer vinbatch" in err


@pytest.mark.parametrize("age", [0, 2**31 - 1])
def test_a_damaged_file_is_named(job, cli, age):
    damaged = job.work.timings / "cut-short.parquet"
    damaged.write_bytes(b"PAR1 and no more")
    os.utime(damaged, (age, age))
    status, _, err = cli("report", job.work.root)
    assert status == 2
    assert "timings/cut-short.parquet" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["missing"], "not a work directory"),
        (["job.vinbatch", "-o", "master.mov"], ".html"),
        (["job.vinbatch", "--csv", "gaze.csv", "--gaze", "gaze.csv"], "reads this file"),
    ],
)
def test_slips_are_refused(job, cli, monkeypatch, tmp_path, arguments, cause):
    monkeypatch.chdir(tmp_path)
    status, _, err = cli("report", *arguments)
    assert status == 2
    assert cause in err


def test_duckdb_fetches_no_extension(job):
    with open_database(WorkDir(job.work.root)) as database:
        query = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%_known_extensions'"
        assert database.rows(query) == [{"value": "false"}] * 2
