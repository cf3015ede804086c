"""The work directory's log, --verbose, and keeping libraries' raw output off the terminal."""

import subprocess
import sys

import pytest

from tests.pipeline.jobs import BOX, Job

# Runs the command with a repair that makes three kinds of library noise, and then fails or goes on.
NOISY_COMMAND = """
import logging, os, sys, warnings
from vinbatch.cli.main import main
from vinbatch.pipeline.segment import RepairTask

run, fails = RepairTask.run, sys.argv.pop(1) == "fail"

def noisy_run(*arguments):
    warnings.warn("noise from warnings")
    logging.getLogger("library").error("noise from logging")
    os.write(2, b"noise from C\\n")
    return {}["planted"] if fails else run(*arguments)

RepairTask.run = noisy_run
main()
"""
NOISES = ["noise from warnings", "noise from logging", "noise from C"]


def run_noisily(job, outcome, *flags):
    """Return the exit status, what reached the terminal, and the log."""
    arguments = ["run", job.source, "-o", job.output, "--box", BOX, "--cuts", job.cuts, "--workers", "0"]
    command = [sys.executable, "-c", NOISY_COMMAND, outcome, *arguments, "--retries", "0", *flags]
    done = subprocess.run(command, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr, (job.work / "vinbatch.log").read_text()


def test_library_output_goes_to_the_log_and_not_to_the_terminal(tmp_path):
    status, terminal, log = run_noisily(Job(tmp_path), "go on")
    assert status == 0
    assert "noise" not in terminal
    assert all(noise in log for noise in NOISES)
    assert "segment 2 (frames 22-29)" in log


@pytest.mark.parametrize("verbose", [False, True])
def test_a_traceback_is_always_logged_and_is_printed_with_verbose(tmp_path, verbose):
    status, terminal, log = run_noisily(Job(tmp_path), "fail", *["--verbose"] * verbose)
    assert status == 1
    assert "KeyError" in terminal
    assert "in noisy_run" in log
    assert ("in noisy_run" in terminal) == verbose
