"""The report of a job that really ran."""

import duckdb
import pytest
from pytest import approx

import vinbatch
from tests.reels import moving_frames, write_reel
from vinbatch.analytics.database import read_stored_items
from vinbatch.analytics.review import ReviewCrops
from vinbatch.job.workdir import WorkDir


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("job")
    source = write_reel(folder / "in.mkv", moving_frames(60, 128, 96))
    assert vinbatch.run(source, folder / "out.mkv", box="40,30,60,20@0-29", workers=0).ok
    return WorkDir(folder / "out.mkv.vinbatch")


def test_totals_are_the_sums_of_the_files(work, reported):
    report = reported(work.root)
    query = "SELECT count(*), sum(hole_pixels), count(visibility), sum(total_ms) / 1000 FROM read_parquet(?)"
    with duckdb.connect() as connection:
        *counts, seconds = connection.execute(query, [f"{work.timings}/*.parquet"]).fetchone()
        (busy,) = connection.execute(
            "SELECT sum(seconds) FROM read_parquet(?)", [f"{work.attempts}/*"]
        ).fetchone()
    totals = report["totals"]
    assert (
        [totals["frames"], totals["hole_pixels"], totals["repaired_frames"]] == counts == [60, 30 * 1200, 30]
    )
    assert (report["by"]["item"][0]["seconds"], totals["busy_seconds"]) == approx((seconds, busy))
    assert (report["state"], totals["superseded_seconds"]) == ("finished", 0)


def test_the_crops_are_of_the_frame_that_is_ranked(work, reported):
    frame = reported(work.root)["review"][0]["frame"]
    planned = read_stored_items(work)["out.mkv"]
    assert ReviewCrops.load(planned.folder.review(planned.segment_at(frame))).frame == frame


def test_gaze_density_ratio(work, reported, tmp_path):
    inside, outside = "3;50,5;35", "3;120;90"
    ignored = ["3;;;repaired", "3;-5;35;repaired", "45;50;35;repaired"]  # a blink, off screen, no hole
    rows = [f"{inside};original"] + [f"{outside};original"] * 3 + [f"{inside};Repaired"] * 6
    rows += [f"{outside};repaired"] * 2 + ignored
    (tmp_path / "gaze.csv").write_text("\n".join(["Frame;X;Y;Viewed", *rows]), encoding="utf-16")
    (shot,) = reported(work.root, "--gaze", tmp_path / "gaze.csv")["gaze"]
    assert (shot["original_points"], shot["repaired_points"]) == (4, 8)
    assert shot["gaze_density_ratio"] == approx((6 / 8) / (1 / 4))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("frame,x,y\n1,2,3", "column 'viewed'"),
        ("frame,x,y,viewed\n60,2,3,original", "row 2: there is no frame '60'"),
        ("frame,x,y,viewed\n1,left,3,original", "row 2: x is 'left'"),
        ("frame,x,y,viewed\n1,2,3,repared", "did you mean 'repaired'"),
        ("item,frame,x,y,viewed\nout.mov,1,2,3,original", "did you mean 'out.mkv'"),
        ("frame,x,y,viewed\n1,0.2,0.3,original\n2,0.9,0.4,repaired", "in pixels"),
    ],
)
def test_faulty_gaze_files_are_refused(work, cli, tmp_path, text, cause):
    (tmp_path / "gaze.csv").write_text(text)
    status, _, err = cli("report", work.root, "--gaze", tmp_path / "gaze.csv")
    assert status == 2
    assert cause in err
