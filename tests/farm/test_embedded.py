"""The Ray that a local run starts for itself."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest

import vinbatch
from tests.farm.cluster import GUARD
from tests.farm.processes import alive, listeners, title, wait_for
from tests.farm.tasks import Recorder, Segment, Signalling, item, run
from tests.reels import moving_frames, read_rgb, write_reel
from vinbatch.farm.pool import PoolLostError
from vinbatch.farm.ray import compat
from vinbatch.farm.ray.local import start_node


class Inspector(Recorder):
    """Looks at the Ray's processes while it is still up."""

    def on_item_finished(self, result):
        self.processes = psutil.Process().children(recursive=True)
        self.titles = {process.pid: title(process) for process in self.processes}
        self.listeners = listeners([psutil.Process(), *self.processes])


def test_it_stays_on_loopback_and_leaves_nothing_behind(tmp_path, guard_log, monkeypatch):
    import ray  # too early for it to see any variable that vinbatch sets

    home = tmp_path / "home"
    home.mkdir()
    monkeypatch.setenv("HOME", str(home))
    (tmp_path / "av.py").write_text("raise ImportError('workers must not import from the current folder')")
    monkeypatch.chdir(tmp_path)
    others, environment = psutil.Process().children(recursive=True), dict(os.environ)
    inspector, results = Inspector(), []
    run(tmp_path / "work", [item("a", [Segment()], results=results)], inspector, workers=1)

    assert len(inspector.listeners) >= 4
    assert all(address.is_loopback for address in inspector.listeners)
    # The metadata look-up is made by the dashboard, in Python. No Python tried, and a quick start has none.
    dashboards = [words for words in inspector.titles.values() if "dashboard.py" in words]
    assert bool(dashboards) != ray.__version__.startswith(compat._QUICK_START_RELEASES)
    (node,) = (pid for pid, words in inspector.titles.items() if "vinbatch.farm.ray.node_process" in words)
    worker = results[0]["worker"].rpartition(":")[2]
    assert {f"guarding {node}", f"guarding {worker}"} <= set(guard_log.read_text().splitlines())
    assert "stopped" not in guard_log.read_text()

    assert not alive(set(inspector.processes) - set(others))
    assert not Path(inspector.titles[node].split("vinbatch.farm.ray.node_process ")[1].split()[0]).exists()
    assert not list(home.iterdir())
    assert dict(os.environ) == environment


def test_a_ray_that_cannot_be_told_to_stay_on_loopback_is_not_joined(monkeypatch):
    monkeypatch.delattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER")
    with (
        pytest.raises(vinbatch.RefusedError, match="imported too early"),
        compat.ray_settings(compat.LOOPBACK),
    ):
        pass


def test_the_guard_stops_an_address_beyond_loopback(tmp_path):
    """The event is only raised: no socket is made."""
    program = "import sys; sys.audit('socket.connect', None, ('192.0.2.1', 80))"
    variables = {"PYTHONPATH": str(GUARD), "VINBATCH_TEST_GUARD_LOG": str(tmp_path / "log")}
    assert subprocess.run([sys.executable, "-c", program], env=os.environ | variables).returncode
    assert "stopped 192.0.2.1" in (tmp_path / "log").read_text()


def test_a_ray_that_fails_to_start_says_why_and_leaves_nothing(guard_log):
    with start_node("token", object_store_memory=1) as node:
        folder = node.process.args[4]
        with pytest.raises(PoolLostError, match=r"Ray did not start: .*object store"):
            _ = node.address
    wait_for(lambda: not [process for process in psutil.process_iter() if folder in title(process)])


def test_a_segment_that_crashes_its_process_fails_its_own_item_only(tmp_path, guard_log):
    crashing = item("a.mov", [Segment(), Signalling(segment=1, first_frame=10, cost=0.01)])
    others = item("b.mov", [Segment(segment=number) for number in range(40)])
    failed, done = run(tmp_path, [crashing, others], workers=2, retries=1)
    assert (failed.status, done.status) == ("failed", "done")
    assert failed.error.startswith(
        "a.mov: segment 1 (frames 10-19) failed 2 times: its worker process crashed"
    )
    attempts = pq.read_table(tmp_path / "attempts").to_pylist()
    assert [(row["item"], row["outcome"]) for row in attempts if row["error"]] == [("a.mov", "lost")] * 2


def test_a_hung_segment_is_ended_and_tried_again(tmp_path, guard_log):
    observer, hanging = Recorder(), Signalling(number=signal.SIGSTOP, times=1)
    (result,) = run(tmp_path, [item("a", [hanging])], observer, workers=1, stall_timeout=2, retries=9)
    assert result.status == "done"
    assert "no progress for 2 s" in observer.warnings[0]
    assert pq.read_table(tmp_path / "attempts").sort_by("attempt")["outcome"][0].as_py() == "stalled"


def test_a_worker_that_is_slow_to_start_is_given_up(tmp_path, guard_log, monkeypatch):
    monkeypatch.setattr("vinbatch.farm.ray.worker.MIN_START_TIMEOUT_SECONDS", 0)
    monkeypatch.setattr("vinbatch.farm.ray.actor_pool._MONITOR_SECONDS", 0.01)
    (result,) = run(tmp_path, [item("a", [Segment()])], workers=1, stall_timeout=0.01)
    assert result.status == "failed"
    assert "a worker could not start: it was not ready after 0.01 s" in result.error


def test_pixels_do_not_depend_on_the_number_of_workers(tmp_path, guard_log):
    reel = write_reel(tmp_path / "in.mkv", moving_frames(16, 96, 64))
    for workers in (0, 1, 2):
        options = {"box": ["30,20,24,16"], "max_segment_frames": 6, "workers": workers}
        assert vinbatch.run(reel, tmp_path / f"{workers}.mkv", **options).ok
        assert np.array_equal(read_rgb(tmp_path / f"{workers}.mkv"), read_rgb(tmp_path / "0.mkv"))
    assert len(set(pq.read_table(tmp_path / "2.mkv.vinbatch" / "attempts")["worker"].to_pylist())) > 1
