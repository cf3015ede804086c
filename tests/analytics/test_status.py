import json
from datetime import timedelta

import pytest

from tests.analytics.jobs import START
from vinbatch.job.lock import driver_lock
from vinbatch.job.plan import Progress
from vinbatch.job.workdir import WorkDir, save


@pytest.fixture
def work(tmp_path):
    return WorkDir(tmp_path)


def record(work, state="running", errors=None):
    times = {"started_at": START, "updated_at": START + timedelta(seconds=10)}
    counts = {"workers": 2, "running_tasks": 2, "items": 3, "items_done": 1}
    frames = {"frames_planned": 400, "frames_done": 100, "frames_reused": 50}
    save(work.progress, Progress(run_id="one", state=state, errors=errors or {}, **times, **counts, **frames))


def test_a_running_job_shows_its_pace_without_the_reused_frames(work, cli):
    record(work)
    with driver_lock(work):
        status = json.loads(cli("status", work.root, "--json")[1])
        _, out, _ = cli("status", work.root)
    assert (status["state"], status["frames_per_second"], status["seconds_left"]) == ("running", 5, 60)
    assert "running: 100/400 frames (25%), 1/3 items" in out
    assert "about 1 min 00 s left" in out


def test_a_killed_driver_does_not_pass_for_running(work, cli):
    record(work)
    status = json.loads(cli("status", work.root, "--json")[1])
    assert (status["state"], status["running_tasks"], status["seconds_left"]) == ("interrupted", 0, None)


def test_failed_items_are_listed_as_text(work, cli):
    record(work, "finished", {"\x1b[2Ja.mkv": "frame 3 is corrupt"})
    _, out, _ = cli("status", work.root)
    assert out.startswith("failed:")
    assert "\\x1b[2Ja.mkv: frame 3 is corrupt" in out


def test_a_job_that_has_just_begun_is_told_from_any_folder(work, cli):
    assert cli("status", work.root)[0] == 2
    with driver_lock(work):
        assert cli("status", work.root)[1].startswith("starting")
