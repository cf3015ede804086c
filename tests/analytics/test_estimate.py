import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.analytics.jobs import Job
from tests.reels import moving_frames, write_reel
from vinbatch.analytics.estimate import simulate_wall_seconds
from vinbatch.pipeline.sampling import Checkpoint, split_time

_BATCHES = st.lists(st.lists(st.floats(0, 100), max_size=5), max_size=4)


@pytest.fixture
def estimated(cli, tmp_path):
    source = write_reel(tmp_path / "in.mkv", moving_frames(24))
    (tmp_path / "cuts.txt").write_text("12\n")

    def call(*flags):
        status, out, err = cli("plan", source, "-o", tmp_path / "out.mkv", "--estimate", "--json", *flags)
        assert status == 0, err
        return json.loads(out)["estimate"]

    return call


def test_a_stitch_waits_for_the_longest_segment_while_other_items_go_on():
    assert simulate_wall_seconds([[[1], [8, 2, 2], [], [3]], [[4]]], workers=2) == 12


def test_spare_cores_shorten_an_odd_last_task_but_not_a_full_last_round():
    jobs = [[[], [6] * count, [3]] for count in (3, 4)]
    assert [simulate_wall_seconds([job], workers=2, gains=[1, 1.5, 1]) for job in jobs] == [13, 15]


@given(items=st.lists(_BATCHES, max_size=4), workers=st.integers(1, 5))
def test_packing_stays_within_grahams_bounds(items, workers):
    work = sum(sum(batch) for item in items for batch in item)
    chain = max((sum(max(batch, default=0) for batch in item) for item in items), default=0)
    assert (
        max(work / workers, chain) - 1e-6
        <= simulate_wall_seconds(items, workers)
        <= work / workers + chain + 1e-6
    )


@pytest.mark.parametrize(("ahead_at_first", "ahead_at_last"), [(18, 18), (23, 18), (4, 9)])
def test_a_short_sample_tells_written_frames_from_their_context(ahead_at_first, ahead_at_last):
    first = Checkpoint(0.5 + 0.3 * ahead_at_first, 1, ahead_at_first)
    last = Checkpoint(6 * 0.5 + 0.3 * ahead_at_last, 6, ahead_at_last)
    assert split_time(first, last) == approx((0.5, 0.3))


def test_a_sample_predicts_size_and_cost_and_leaves_nothing(estimated, cli, tmp_path, rates):
    estimate = estimated("--box", "8,8,12,12", "--workers", "2", "--rates", rates)
    assert {path.name for path in tmp_path.iterdir()} == {"in.mkv", "cuts.txt", "rates.yaml"}
    assert (estimate["basis"], estimate["workers"]) == ("sample", 2)
    assert min(estimate["task_seconds"][kind] for kind in ("scan", "repair", "stitch")) > 0
    assert estimate["cost"] == approx(36 * estimate["core_hours"])
    cli("run", tmp_path / "in.mkv", "-o", tmp_path / "out.mkv", "--box", "8,8,12,12", "--workers", "0")
    assert estimate["output_bytes"] == approx((tmp_path / "out.mkv").stat().st_size, rel=0.1)


def test_earlier_timings_set_the_pace(estimated, tmp_path):
    earlier = Job(tmp_path / "earlier")
    earlier.repair(0, 0, 50)
    earlier.attempt(50, 10, kind="stitch")
    flags = "--box", "8,8,12,12", "--cuts", tmp_path / "cuts.txt", "--timings", earlier.work.root
    one, two = (estimated(*flags, "--workers", workers) for workers in (1, 2))
    assert (one["basis"], one["task_seconds"]["repair"]) == ("timings", approx(5 * 24))
    working = [estimate["wall_seconds"] - estimate["start_seconds"] for estimate in (one, two)]
    assert working == approx([120 + 24, 60 + 24], abs=0.01)


def test_what_the_timings_lack_is_sampled(estimated, tmp_path):
    earlier = Job(tmp_path / "earlier")
    earlier.repair(0, 0, 50)
    estimate = estimated("--track", "3:20,20,12,12", "--timings", earlier.work.root)
    assert estimate["basis"] == "sample"
    assert estimate["task_seconds"]["track"] > 0
