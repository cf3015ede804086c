"""Starting a Ray on this machine that listens on loopback only and contacts nothing else.

Each node is a process with its own process session (`node_process.py`), so signals from the terminal do not
reach it. It ends when its parent does, even if that is killed, and it leaves no files behind.
"""

import json
import os
import secrets
import site
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from vinbatch.farm.pool import PoolLostError
from vinbatch.farm.ray.compat import LOOPBACK
from vinbatch.farm.ray.session import connect_driver
from vinbatch.job.system import ONE_BLAS_THREAD, usable_cores

_NO_TELEMETRY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "nowhere",  # or a dashboard reports that it is not to report
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
}
_DEFAULT_OPTIONS: dict[str, Any] = {
    "node_ip_address": "127.0.0.1",
    "dashboard_host": "127.0.0.1",
    "include_dashboard": False,
    "include_log_monitor": False,
    "no_monitor": True,
    "dashboard_agent_listen_port": 0,
    "object_store_memory": 200 << 20,  # pictures never travel through Ray
    "resources": {"TPU": 0},  # or Ray takes a /dev/vfio device for one, and asks Google's metadata server
}
_OTHER_CLUSTER_VARIABLES = (
    "RAY_ADDRESS",
    "RAY_REDIS_ADDRESS",
    "RAY_JOB_CONFIG_JSON_ENV_VAR",
    "RAY_RUNTIME_ENV_HOOK",
)
_MAX_TEMP_PATH_LENGTH = 24  # Ray's socket paths add some 80 bytes to it, and may have 103


class LocalNode:
    """A Ray node on this machine that is starting or running."""

    def __init__(self, process: subprocess.Popen[bytes], log: Path) -> None:
        self.process = process
        self._log = log

    @property
    def address(self) -> str:
        """Wait until the node is up, and return its cluster's address."""
        return self._addresses["address"]

    @property
    def jobs_url(self) -> str:
        """URL of this head node's Ray Jobs API."""
        return f"http://{self._addresses['dashboard']}"

    @cached_property
    def _addresses(self) -> dict[str, str]:
        """Wait for the node to print its cluster and dashboard addresses. Raise if it exits first."""
        assert self.process.stdout is not None
        for line in self.process.stdout:
            if line.startswith(b'{"address"'):
                return json.loads(line)
        said = self._log.read_text(errors="replace").strip() if self._log.exists() else ""
        cause = said.rpartition("\n")[2] or "it was killed"
        raise PoolLostError(f"Ray did not start: {cause}; --workers 0 runs without it")


@contextmanager
def start_node(token: str, **options: Any) -> Iterator[LocalNode]:
    """Start a head or, given an `address`, a further node. `options` are those of `ray start`."""
    short = len(tempfile.gettempdir()) <= _MAX_TEMP_PATH_LENGTH
    with tempfile.TemporaryDirectory(prefix="vb", dir=None if short else "/tmp") as folder:
        own = {} if "address" in options else {"temp_dir": f"{folder}/r"}  # Ray opens it to all
        settings = json.dumps(_DEFAULT_OPTIONS | own | options)
        command = [sys.executable, "-P", "-m", "vinbatch.farm.ray.node_process", folder, settings]
        log = Path(folder, "node.log")
        with (
            log.open("wb") as errors,
            subprocess.Popen(
                command,
                env=_node_environment(token),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                start_new_session=True,
            ) as process,
        ):
            try:
                yield LocalNode(process, log)
            finally:
                process.terminate()
                process.communicate()


@contextmanager
def embedded_ray(*, num_cpus: int | None = None, num_gpus: int | None = None) -> Iterator[None]:
    """Start a private single-node Ray, connect this process to it, and stop it after the block."""
    token = secrets.token_hex(32)
    variables = {**dict.fromkeys(_OTHER_CLUSTER_VARIABLES), **client_environment(token)}
    with (
        start_node(
            token, num_cpus=usable_cores() if num_cpus is None else num_cpus, num_gpus=num_gpus
        ) as head,
        connect_driver(lambda: head.address, variables),
    ):
        yield


def client_environment(token: str) -> dict[str, str]:
    """Return the variables with which a process joins a local Ray and stays on loopback."""
    return LOOPBACK | _NO_TELEMETRY | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": token}


def _node_environment(token: str) -> dict[str, str]:
    """Return the environment variables for a node process: loopback only, no telemetry, one BLAS thread."""
    inherited = {name: value for name, value in os.environ.items() if name not in _OTHER_CLUSTER_VARIABLES}
    # Workers import what this program imports, wherever `HOME` points.
    python = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "PYTHONUSERBASE": site.getuserbase()}
    return inherited | python | ONE_BLAS_THREAD | client_environment(token)
