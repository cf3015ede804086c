import json
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from vinbatch.job.errors import RefusedError
from vinbatch.job.lock import driver_lock, is_locked
from vinbatch.job.workdir import WorkDir

# Its forked child outlives it, until the test closes their standard input.
DRIVER = """
import os, pathlib, sys
from vinbatch.job.lock import driver_lock
from vinbatch.job.workdir import WorkDir
with driver_lock(WorkDir(pathlib.Path(sys.argv[1]))):
    if os.fork() == 0:
        print(flush=True)
        sys.stdin.read()
        os._exit(0)
    sys.stdin.read()
"""


@pytest.fixture
def other_hosts(monkeypatch):
    """Every holder seems to be on another machine."""
    monkeypatch.setattr("vinbatch.job.lock._machine_id", lambda: os.urandom(8).hex())
    monkeypatch.setattr("vinbatch.job.lock._HEARTBEAT_SECONDS", 0.02)


def leave_lease(work, number, *, age):
    work.leases.mkdir(exist_ok=True)
    file = work.leases / str(number)
    file.write_text(json.dumps({"version": 1, "pid": 1, "host": "far", "machine": "far", "started": 0}))
    os.utime(file, (time.time() - age,) * 2)


def test_a_second_driver_is_refused_until_the_first_is_dead(tmp_path):
    work = WorkDir(tmp_path)
    command = [sys.executable, "-c", DRIVER, tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as driver:
        driver.stdout.readline()
        assert is_locked(work)
        with pytest.raises(RefusedError, match=f"process {driver.pid} on"), driver_lock(work):
            pass
        driver.kill()
        driver.wait()
        assert not is_locked(work)
        with driver_lock(work):
            assert is_locked(work)
        assert not is_locked(work)


def test_a_driver_on_another_host_is_known_by_its_heartbeat(tmp_path, other_hosts):
    work = WorkDir(tmp_path)
    with driver_lock(work):
        assert is_locked(work)
        with pytest.raises(RefusedError, match="in use by another run"), driver_lock(work):
            pass
    assert not is_locked(work)


@pytest.mark.parametrize(("age", "waits"), [(29, True), (31, False)])
def test_a_dead_hosts_lease_is_taken_over_when_it_expires(tmp_path, other_hosts, age, waits):
    work, notes = WorkDir(tmp_path), []
    leave_lease(work, 7, age=age)
    assert is_locked(work) == waits
    with driver_lock(work, notes.append):
        assert [file.name for file in work.leases.glob("[0-9]*")] == ["8"]
    assert ["on far is silent" in note for note in notes] == [True] * waits


def test_a_holder_learns_that_it_was_replaced(tmp_path, other_hosts):
    work = WorkDir(tmp_path)
    with driver_lock(work) as lost:
        assert not lost.wait(0.1)
        leave_lease(work, 2, age=0)
        assert lost.wait(60)
    assert is_locked(work)


def test_of_many_drivers_that_find_an_expired_lease_one_wins(tmp_path, other_hosts):
    work, together = WorkDir(tmp_path), threading.Barrier(8, timeout=60)
    leave_lease(work, 1, age=100)

    def wins(_):
        together.wait()
        try:
            with driver_lock(work):
                together.wait()
                return True
        except RefusedError:
            together.wait()
            return False

    with ThreadPoolExecutor(8) as threads:
        assert sum(threads.map(wins, range(8))) == 1
