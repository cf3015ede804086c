import errno
import os
import subprocess
import sys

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
def no_locks(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", flock)


@pytest.mark.parametrize("file_system", ["with locks", "without"])
def test_a_second_driver_is_refused_until_the_first_is_dead(tmp_path, request, file_system):
    if file_system == "without":
        request.getfixturevalue("no_locks")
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


def test_without_locks_a_driver_on_another_host_lives_while_it_writes(tmp_path, no_locks):
    work = WorkDir(tmp_path)
    work.lock.write_text("123 elsewhere")
    os.utime(work.lock, (0, 0))
    assert not is_locked(work)
    work.progress.touch()
    assert is_locked(work)
