"""Starting a Ray on this machine that listens on loopback only and contacts nothing else.

Each node lives in a process of its own session (`node.py`). Signals from the terminal do not reach it,
it ends when its owner does, however that dies, and it leaves no files behind.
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

from vinbatch.farm.cores import ONE_BLAS_THREAD, usable_cores
from vinbatch.farm.environment import environment
from vinbatch.farm.pool import PoolLostError
from vinbatch.farm.session import LOOPBACK, connected

_QUIET = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_USAGE_STATS_REPORT_URL": "nowhere",  # or a dashboard reports that it is not to report
    "RAY_enable_metrics_collection": "0",
    "RAY_task_events_report_interval_ms": "0",
}
_PARAMETERS: dict[str, Any] = {
    "node_ip_address": "127.0.0.1",
    "dashboard_host": "127.0.0.1",
    "include_dashboard": False,
    "include_log_monitor": False,
    "no_monitor": True,
    "dashboard_agent_listen_port": 0,
    "object_store_memory": 200 << 20,  # pictures never travel through Ray
    "resources": {"TPU": 0},  # or Ray takes a /dev/vfio device for one, and asks Google's metadata server
}
_OF_ANOTHER_RAY = ("RAY_ADDRESS", "RAY_REDIS_ADDRESS", "RAY_JOB_CONFIG_JSON_ENV_VAR", "RAY_RUNTIME_ENV_HOOK")
_LONGEST_TEMP = 24  # Ray's socket paths add some 80 bytes to it, and may have 103


class LocalNode:
    """A node that is starting or running."""

    def __init__(self, process: subprocess.Popen[bytes], log: Path) -> None:
        self.process = process
        self._log = log

    @property
    def address(self) -> str:
        """Wait until the node is up, and return its cluster's address."""
        return self._addresses["address"]

    @property
    def jobs_url(self) -> str:
        return f"http://{self._addresses['dashboard']}"

    @cached_property
    def _addresses(self) -> dict[str, str]:
        assert self.process.stdout is not None
        for line in self.process.stdout:
            if line.startswith(b'{"address"'):
                return json.loads(line)
        said = self._log.read_text(errors="replace").strip() if self._log.exists() else ""
        cause = said.rpartition("\n")[2] or "it was killed"
        raise PoolLostError(f"Ray did not start: {cause}; --workers 0 runs without it")


@contextmanager
def start_node(token: str, **parameters: Any) -> Iterator[LocalNode]:
    """Start a head or, given a `gcs_address`, a further node. `parameters` are those of `RayParams`."""
    short = len(tempfile.gettempdir()) <= _LONGEST_TEMP
    with tempfile.TemporaryDirectory(prefix="vb", dir=None if short else "/tmp") as folder:
        own = {} if "gcs_address" in parameters else {"temp_dir": f"{folder}/r"}  # Ray opens it to all
        settings = json.dumps(_PARAMETERS | own | parameters)
        command = [sys.executable, "-P", "-m", "vinbatch.farm.node", folder, settings]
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
    """Start a private Ray and connect to it."""
    token = secrets.token_hex(32)
    with (
        start_node(
            token, num_cpus=usable_cores() if num_cpus is None else num_cpus, num_gpus=num_gpus
        ) as head,
        environment({**dict.fromkeys(_OF_ANOTHER_RAY), **client_environment(token)}),
    ):
        import ray  # noqa: F401 (while the node starts)

        with connected(head.address):
            yield


def client_environment(token: str) -> dict[str, str]:
    """Return the variables with which a process joins a local Ray and stays on loopback."""
    return LOOPBACK | _QUIET | {"RAY_AUTH_TOKEN": token}


def _node_environment(token: str) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if name not in _OF_ANOTHER_RAY}
    # Workers import what this program imports, wherever `HOME` points.
    python = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "PYTHONUSERBASE": site.getuserbase()}
    return inherited | python | ONE_BLAS_THREAD | client_environment(token)
