"""Jobs in the calling process."""

import errno
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import cv2
import pyarrow.parquet as pq
import pytest

from tests.farm.tasks import Raising, Recorder, Segment, item, run
from vinbatch.farm.driver import run_job
from vinbatch.farm.failures import classify_error
from vinbatch.farm.resources import check_backend
from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.options import RunOptions
from vinbatch.job.plan import Progress
from vinbatch.job.system import usable_cores
from vinbatch.job.workdir import WorkDir, load
from vinbatch.media.files import fingerprint, probe
from vinbatch.pipeline.task import ItemWork, TaskBatch


def test_tasks_get_every_core_and_are_recorded(tmp_path):
    results, observer, threads = [], Recorder(), cv2.getNumThreads()
    batch = TaskBatch([Segment(), Raising(segment=1, error=KeyError("x"), times=1)], reused=5)
    run(tmp_path, [item("a", [], batch, results=results)], observer, workers=0, backend="cpu")
    assert [(result["attempt"], result["threads"]) for result in results] == [
        (n, usable_cores()) for n in (1, 2)
    ]
    assert cv2.getNumThreads() == threads
    assert observer.counts[-1] == (25, 25)
    assert pq.read_table(tmp_path / "attempts")["outcome"].to_pylist() == ["done", "failed", "done"]
    progress = load(tmp_path / "progress.json", Progress)
    assert (progress.state, progress.items_done, progress.frames_reused) == ("finished", 1, 5)


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (RefusedError("m.png: too small"), "refused", "m.png: too small"),
        (MediaError("7.dpx: empty"), "failed", "a.mov: segment 0 (frames 0-9): 7.dpx: empty"),
        (OSError(errno.ENOSPC, "", "/x/y"), "failed", "failed 4 times: /x/y: the disk is full"),
        (ValueError("odd\nshape"), "failed", "ValueError: odd shape (tasks.py, line"),
    ],
)
def test_an_exception_ends_its_own_item(tmp_path, error, status, message):
    first, second = run(tmp_path, [item("a.mov", [Raising(error=error)]), item("b", [Segment()])], workers=0)
    assert (first.status, second.status) == (status, "done")
    assert message in first.error


def test_an_exception_between_batches_ends_its_own_item(tmp_path):
    def steps():
        yield TaskBatch([Segment()])
        raise MediaError("gone")

    results = run(tmp_path, [ItemWork("a", "", steps), item("b")], workers=0)
    assert [(result.status, result.error) for result in results] == [("failed", "a: gone"), ("done", None)]


def test_the_drivers_own_reads_are_retried(tmp_path, monkeypatch):
    monkeypatch.setattr("vinbatch.farm.failures._BACKOFF_SECONDS", [0.01])
    errors = [OSError(errno.ESTALE, "Stale file handle", "a.mov")] * 3

    def steps():
        if errors:
            raise errors.pop()
        return (yield from item("a", [Segment()]).steps())

    assert run(tmp_path, [ItemWork("a", "", steps)], workers=0)[0].status == "done"


def test_tasks_run_while_a_later_item_is_slow_to_look_at_its_files(tmp_path):
    observer, first_ended = Recorder(), threading.Event()
    observer.on_item_finished = lambda _: first_ended.set()

    def steps():
        assert threading.current_thread() is not threading.main_thread()
        assert first_ended.wait(60)
        return (yield from item("b").steps())

    results = run(tmp_path, [item("a", [Segment()]), ItemWork("b", "", steps)], observer, workers=0)
    assert [result.status for result in results] == ["done", "done"]


def test_a_fingerprint_that_meets_an_io_error_is_retried_and_not_taken_for_a_change(tmp_path, monkeypatch):
    def stamp(path):
        raise OSError(errno.EIO, "Input/output error", path)

    (tmp_path / "a.mov").touch()
    monkeypatch.setattr("vinbatch.media.files.stamp", stamp)
    with pytest.raises(MediaError, match=r"a\.mov: cannot be reached") as caught:
        fingerprint(tmp_path / "a.mov")
    assert classify_error(caught.value).kind == "storage"


@pytest.mark.parametrize(("name", "kind"), [("a.mov", "transient"), ("unmounted/a.mov", "storage")])
def test_a_missing_file_is_waited_for_only_if_its_folder_has_gone_too(tmp_path, name, kind):
    with pytest.raises(MediaError) as caught:
        probe(tmp_path / name)
    assert classify_error(caught.value).kind == kind


def test_a_driver_that_has_lost_its_lease_starts_nothing(tmp_path):
    lost, results = threading.Event(), []
    lost.set()
    items = [item("a", [Segment()], results=results)]
    (result,) = run_job(items, RunOptions(workers=0), WorkDir(tmp_path), "run", Recorder(), lease_lost=lost)
    assert (result.status, results) == ("failed", [])
    assert "another run took over" in result.error


def test_a_job_runs_on_any_thread(tmp_path):
    with ThreadPoolExecutor() as threads:
        (result,) = threads.submit(run, tmp_path, [item("a", [Segment()])], workers=0).result()
    assert result.status == "done"


def test_records_that_cannot_be_written_cost_one_warning(tmp_path):
    (tmp_path / "attempts").touch()
    observer = Recorder()
    assert run(tmp_path, [item("a", [Segment()])], observer, workers=0)[0].status == "done"
    assert len(observer.warnings) == 1


def test_ray_is_not_imported_without_workers_or_for_a_small_or_finished_job(tmp_path):
    program = """
import pathlib, sys
from tests.farm.tasks import Segment, item, run
folder = pathlib.Path(sys.argv[1])
results = run(folder, [item("a", [Segment()])], workers=0) + run(folder, [item("a", [Segment()])], small=True)
print({result.status for result in results + run(folder, [item("a", [])])}, "ray" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True) == "{'done'} False\n"


def test_without_a_gpu_auto_says_so_once_and_gpu_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("vinbatch.farm.resources.gpu_problem", lambda: "no driver")
    observer = Recorder()
    run(tmp_path, [item("a", [Segment()]), item("b", [Segment()])], observer, workers=0)
    assert observer.notes == ["Using the CPU: no driver"]
    with pytest.raises(RefusedError, match="--backend gpu: no driver"):
        check_backend(RunOptions(backend="gpu"))
    check_backend(RunOptions(backend="gpu", address="auto"))
