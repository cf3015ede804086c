"""Signals go to the driver's whole process group, as a terminal sends them."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pyarrow.parquet as pq
import pytest

from tests.farm.processes import PATIENCE, alive, family, wait_for
from vinbatch.farm.interrupts import InterruptHandler


@contextmanager
def held_job(folder, workers):
    """Yield the driver once a segment runs, and see that nothing outlives it."""
    command = [sys.executable, "-m", "tests.farm.held_job", folder, str(workers)]
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # ignored in a background job
    ) as driver:
        try:
            wait_for(lambda: list(folder.glob("started-*")))
            processes = family(driver.pid)
            yield driver
            driver.wait(PATIENCE)
        finally:
            driver.kill()
    if driver.returncode == -signal.SIGKILL:
        wait_for(lambda: not alive(processes), "the end of a killed driver's Ray")
    assert not alive(processes)


def interrupt(driver, number):
    os.killpg(driver.pid, number)
    assert "interrupt again" in driver.stdout.readline()


def outcomes(folder):
    return pq.read_table(folder / "work" / "attempts")["outcome"].to_pylist()


@pytest.mark.parametrize(("workers", "number"), [(0, signal.SIGINT), (1, signal.SIGTERM)])
def test_the_first_signal_lets_running_segments_finish(tmp_path, workers, number):
    with held_job(tmp_path, workers) as driver:
        interrupt(driver, number)
        (tmp_path / "go").touch()
        assert driver.stdout.readline() == "interrupted\n"
    assert outcomes(tmp_path) == ["done"]


@pytest.mark.parametrize("workers", [0, 1])
def test_the_second_signal_stops_at_once(tmp_path, workers):
    with held_job(tmp_path, workers) as driver:
        interrupt(driver, signal.SIGINT)
        os.killpg(driver.pid, signal.SIGTERM)
        assert driver.stdout.readline() == "interrupted\n"
    assert outcomes(tmp_path) == ["cancelled"]


def test_a_killed_driver_takes_its_ray_with_it(tmp_path):
    with held_job(tmp_path, 1) as driver:
        assert len(family(driver.pid)) > 4
        driver.kill()


def test_a_signal_delivered_twice_counts_once(monkeypatch):
    interrupts, before = InterruptHandler(), signal.getsignal(signal.SIGTERM)
    with interrupts.installed(lambda: None):
        for now in (100.0, 100.001, 101.0):
            monkeypatch.setattr(time, "monotonic", lambda now=now: now)
            signal.raise_signal(signal.SIGTERM)
    assert interrupts.count == 2
    assert signal.getsignal(signal.SIGTERM) is before
