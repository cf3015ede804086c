"""What earlier releases stored must open. Add a folder to `fixtures/` for a new version; never edit one."""

import json
import os
import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import vinbatch
from tests.pipeline.jobs import same_pixels

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=["v1"])
def stored(request, tmp_path):
    """A copy of a finished job of two 16-frame items, with the file times that git does not keep."""
    folder = shutil.copytree(FIXTURES / request.param, tmp_path / request.param)
    for name, moment in json.loads((folder / "modified.json").read_text()).items():
        os.utime(folder / name, ns=(moment, moment))
    return folder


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
