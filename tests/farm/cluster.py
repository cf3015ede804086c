"""A real Ray of several nodes on loopback, each of which can be killed."""

import secrets
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path

import pytest

from tests.farm.processes import alive, family, freeze_task, send, wait_for
from vinbatch.farm.ray.compat import _QUICK_START_RELEASES
from vinbatch.farm.ray.local import client_environment, start_node
from vinbatch.job.system import temporary_environment

GUARD = Path(__file__).with_name("guard")

# Ray takes some 15 s to give up on a node. Here a dead one refuses at once, and a slow one has 30 s.
_QUICK_TO_MOURN = {
    "RAY_health_check_initial_delay_ms": "0",
    "RAY_health_check_period_ms": "300",
    "RAY_health_check_failure_threshold": "3",
}


@contextmanager
def guarded(log):
    """Put every Ray started in the block under `guard/sitecustomize.py`."""
    sys.path.insert(0, str(GUARD))
    try:
        with temporary_environment({"VINBATCH_TEST_GUARD_LOG": str(log)}):
            yield
    finally:
        sys.path.remove(str(GUARD))


class Cluster:
    """Ends its nodes when `stack` closes."""

    def __init__(self, stack, **head_parameters):
        self.token = secrets.token_hex(32)
        self._stack = stack
        self.nodes = []
        self._drivers = []
        stack.callback(self.kill_drivers)
        with temporary_environment(_QUICK_TO_MOURN):
            self.head = stack.enter_context(start_node(self.token, num_gpus=0, **head_parameters))
        self.address = self.head.address

    def joinable(self):
        """Return a block in which this process and its children may join."""
        return temporary_environment(client_environment(self.token))

    def add_node(self, gpus=0):
        if not version("ray").startswith(_QUICK_START_RELEASES):
            pytest.skip("`ray start` refuses a second node on loopback; test_hosts.py has real ones")
        node = self._stack.enter_context(
            start_node(self.token, address=self.address, num_cpus=1, num_gpus=gpus)
        )
        assert node.address == self.address
        self.nodes.append(node)
        return node

    def kill_node(self, node):
        processes = family(node.process.pid)
        for process in processes:
            send(process, signal.SIGKILL)
        wait_for(lambda: not alive(processes))
        self.nodes.remove(node)

    def freeze(self, kind):
        """Stop a worker in the middle of a task of this kind, if any is. Return its node and process."""
        for node in (self.head, *self.nodes):
            if process := freeze_task(family(node.process.pid), kind):
                return node, process
        return None

    def start_run(self, job, *flags):
        command = [
            sys.executable,
            "-m",
            "vinbatch",
            "run",
            str(job.manifest),
            "--address",
            self.address,
            *flags,
        ]
        with self.joinable(), job.log_file.open("ab") as log:
            driver = subprocess.Popen(command, stdout=log, stderr=log)
        self._drivers.append(driver)
        return driver

    def kill_drivers(self):
        for driver in self._drivers:
            driver.kill()
            driver.wait()


@contextmanager
def local_cluster(**head_parameters):
    with ExitStack() as stack:
        yield Cluster(stack, **head_parameters)
