"""Every use of Ray's private interfaces. Check this file first when Ray is upgraded.

Ray is imported inside the functions, because it reads some environment variables at import.
"""

import logging
import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from vinbatch.job.errors import RefusedError
from vinbatch.job.system import temporary_environment

_CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
LOOPBACK = {_CLUSTER_SWITCH: "0"}

TOKEN_ADVICE = "set RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH to the cluster's token"


@contextmanager
def connect_driver(address: str) -> Iterator[None]:
    """Connect this process to the Ray at `address` as a driver, and disconnect after the block."""
    import ray
    from ray._private import worker

    # Ray would leave `breakpoint()` pointing at its own debugger.
    with reload_ray_settings(), temporary_environment({"PYTHONBREAKPOINT": os.getenv("PYTHONBREAKPOINT")}):
        worker._worker_logs_enabled = False  # or its remarks on dead workers land in our standard output
        try:
            _init_ray(address)
            yield
        finally:
            ray.shutdown()
            worker._worker_logs_enabled = True


@contextmanager
def reload_ray_settings() -> Iterator[None]:
    """Make Ray read its token and loopback setting from the environment again. It caches both at import."""
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    before = ray_constants.ENABLE_RAY_CLUSTER, ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool(
        _CLUSTER_SWITCH, not ray_constants.IS_WINDOWS_OR_OSX
    )
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False  # it would upload the current folder
    AuthenticationTokenLoader.instance().reset_cache()
    try:
        yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER, ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = before
        AuthenticationTokenLoader.instance().reset_cache()


def _init_ray(address: str) -> None:
    """Call `ray.init`, keeping our SIGTERM handler and turning connection errors into RefusedError."""
    import ray
    from ray.exceptions import AuthenticationError
    from ray.job_config import JobConfig

    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        # Only to a client job does Ray not give the current folder as the first place to import from.
        job = JobConfig(_client_job=True)
        ray.init(address, job_config=job, logging_level=logging.ERROR, log_to_driver=False)
    except SystemExit as error:  # Ray's answer to SIGTERM
        raise KeyboardInterrupt from error
    except AuthenticationError as error:
        raise RefusedError(f"{address}: the cluster refused the token; {TOKEN_ADVICE}") from error
    except (ConnectionError, RuntimeError, ValueError) as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise RefusedError(f"{address}: cannot join this Ray: {cause}") from error
    finally:  # Ray installs a handler that exits at once
        if on_sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_sigterm)


_AGENT_FLAGS = ("--dashboard_agent_command", "--runtime_env_agent_command")


def start_ray_node(folder: Path, parameters: dict[str, Any]) -> Any:
    """Start a Ray head or worker node from `RayParams` values, without its cloud metadata requests."""
    from ray._private.node import Node
    from ray._private.parameter import RayParams
    from ray._private.utils import write_ray_address

    # Ray's API server requests the cloud metadata addresses unless its home holds this file.
    home = os.path.expanduser("~")  # noqa: PTH111 (Path.home raises for a user without a name)
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    os.environ["HOME"] = str(folder)

    class QuietNode(Node):
        def start_api_server(self, *, include_dashboard: bool | None, **others: Any) -> None:
            """Only the Jobs API needs it, and it is the slowest part to start."""
            if include_dashboard:
                super().start_api_server(include_dashboard=True, **others)

        def start_ray_processes(self) -> None:
            """Workers get the user's own home, where compiled kernels are cached."""
            os.environ["HOME"] = home
            if not parameters["include_dashboard"]:
                _disable_agents(self)
            super().start_ray_processes()

    head = "gcs_address" not in parameters
    # With a reaper, its processes die even if this one is killed or fails.
    node = QuietNode(RayParams(**parameters), head=head, shutdown_at_exit=False, spawn_reaper=True)
    if head:  # or a submitted job would join whichever Ray on this machine it finds first
        write_ray_address(node.gcs_address, parameters["temp_dir"])
    return node


def _disable_agents(node: Any) -> None:
    """Spare the node its dashboard and runtime-environment agents, a third of its start-up time.

    The raylet insists on a command for each, so it gets one that waits. It also waits to read their
    ports: -1 says that a service is off, and the one that cannot be gets a port that takes no connections.
    """
    from ray import _raylet
    from ray._private import services

    start_process = services.start_ray_process

    def start_without_agents(command: list[str], *arguments: Any, **keywords: Any) -> Any:
        flags = [word.partition("=")[0] for word in command]
        words = [
            f"{flag}=sh -c cat" if flag in _AGENT_FLAGS else word
            for flag, word in zip(flags, command, strict=True)
        ]
        return start_process(words, *arguments, **keywords)

    services.start_ray_process = start_without_agents
    raylet: Any = _raylet  # its stubs lack these names
    for name, port in (
        (raylet.METRICS_AGENT_PORT_NAME, -1),
        (raylet.METRICS_EXPORT_PORT_NAME, -1),
        (raylet.DASHBOARD_AGENT_LISTEN_PORT_NAME, -1),
        (raylet.RUNTIME_ENV_AGENT_PORT_NAME, _reserve_port()),
    ):
        raylet.persist_port(node.get_session_dir_path(), node.node_id, name, port)


def _reserve_port() -> int:
    """Bind a loopback port that accepts no connections, keep it for the process's life and return it."""
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    port: int = holder.getsockname()[1]
    holder.detach()
    return port


def set_process_title(title: str) -> None:
    """Set the name that `top` shows for this worker. Ray resets it after each actor call."""
    from ray._raylet import setproctitle  # type: ignore[attr-defined]

    setproctitle(title)
