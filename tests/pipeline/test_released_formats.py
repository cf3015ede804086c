"""What earlier releases stored must open. Add a folder to `fixtures/` for a new version; never edit one."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import vinbatch
from tests.pipeline.jobs import same_pixels
from tests.reels import read_rgb
from vinbatch.methods import create_method

FIXTURES = Path(__file__).parents[1] / "fixtures"


def copy_fixture(name, tmp_path):
    """Copy a stored job, and restore the file times that git does not keep."""
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    for file, moment in json.loads((folder / "modified.json").read_text()).items():
        os.utime(folder / file, ns=(moment, moment))
    return folder


@pytest.fixture
def stored(tmp_path):
    """A finished job of two 16-frame items with given masks."""
    return copy_fixture("v1", tmp_path)


@pytest.fixture
def detected(tmp_path, monkeypatch):
    """A finished job with --detect, --track and DPX, opened by a release whose `flow` is newer."""
    monkeypatch.setattr(type(create_method("flow", {})), "version", 1000)
    return copy_fixture("v1-detect", tmp_path)


def rerun(folder, **options):
    result = vinbatch.run(folder / "manifest.yaml", work_dir=folder / "work", workers=0, **options)
    assert result.ok, result
    return result


def outputs(folder):
    files = (path for path in (folder / "out").rglob("*") if path.is_file())
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in files}


def mentions_upgrade(item):
    return any("a newer algorithm exists" in text and "--upgrade" in text for text in item.warnings)


def test_status_verify_and_report_read_it(stored, cli):
    def document(*arguments):
        status, printed, said = cli(*arguments, "--json")
        assert status == 0, said
        return json.loads(printed)

    work = stored / "work"
    assert document("status", work)["frames_done"] == 32
    assert [item["frames_compared"] for item in document("verify", work)["items"]] == [16, 16]
    (job,) = document("report", work, "--rates", stored / "rates.yaml", "-o", stored / "page.html")["jobs"]
    assert [job["totals"][key] for key in ("frames", "repaired_frames", "hole_pixels")] == [32, 24, 1408]
    assert (stored / "page.html").read_text().count('type="range"') == 3


def test_its_manifest_continues_it(stored):
    (stored / "out" / "boxed.mkv").unlink()
    result = vinbatch.run(stored / "manifest.yaml", work_dir=stored / "work", workers=0)
    assert [(item.status, item.reused_frames) for item in result.items] == [("done", 16)] * 2
    assert same_pixels(stored / "out" / "boxed.mkv", FIXTURES / stored.name / "out" / "boxed.mkv")
    assert len(pq.read_table(stored / "work" / "timings")) == 32


def test_a_finished_job_is_left_as_it_is_and_names_the_upgrade(detected):
    before = outputs(detected)
    result = rerun(detected)
    assert [item.reused_frames for item in result.items] == [16, 16, 6]
    assert all(map(mentions_upgrade, result.items))
    assert outputs(detected) == before
    assert [item.frames_compared for item in vinbatch.verify(detected / "work").items] == [16, 16, 6]


def test_upgrade_repairs_it_again_once(detected):
    result = rerun(detected, upgrade=True)
    assert [item.repaired_frames > 0 and item.reused_frames < item.frames for item in result.items] == [
        True
    ] * 3
    assert not any(map(mentions_upgrade, result.items))
    assert vinbatch.verify(detected / "work").ok
    assert [item.reused_frames for item in rerun(detected, upgrade=True).items] == [16, 16, 6]


def test_a_half_done_job_keeps_its_finished_shot_and_repairs_the_other_whole(detected):
    (folder,) = (detected / "work" / "items").glob("dirty-*")
    last = json.loads((folder / "plan.json").read_text())["segments"][-1]
    assert (last["start"], last["end"]) == (12, 16)  # the second shot is frames 8 to 15
    for file in (folder / "receipts" / f"{last['key']}.json", folder / "delivery.json"):
        file.unlink()
    (detected / "out" / "dirty.mkv").unlink()

    result = rerun(detected)
    assert result.items[0].reused_frames == 8
    assert mentions_upgrade(result.items[0])
    rows = pq.read_table(detected / "work" / "timings").to_pylist()
    assert sorted(row["frame"] for row in rows if row["run_id"] == result.run_id) == list(range(8, 16))
    now, then = (read_rgb(place / "out" / "dirty.mkv") for place in (detected, FIXTURES / "v1-detect"))
    assert np.array_equal(now[:8], then[:8])
    assert vinbatch.verify(detected / "work").ok
