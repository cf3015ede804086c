"""Jobs in the calling process."""

import errno
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cv2
import pyarrow.parquet as pq
import pytest

from tests.farm.tasks import Raising, Recorder, Segment, item, run
from vinbatch.farm.resources import check_backend
from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.options import RunOptions
from vinbatch.job.plan import Progress
from vinbatch.job.system import usable_cores
from vinbatch.job.workdir import load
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
