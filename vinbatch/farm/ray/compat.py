"""Every use of Ray's private interfaces, each with what happens where it is missing.

| Private interface | Without it |
|---|---|
| Reading the token and other settings again | A process that has already imported Ray is refused. |
| Starting a node without its API server and agents | `ray start` does it, a few seconds slower. |
| Silencing remarks on dead workers | They are printed. |
| Keeping the current folder off the workers' import path | It is on it, as for any Ray program. |
| The process title | `top` shows Ray's own. |

Ray is imported inside the functions, because it reads some environment variables at import.
"""

import os
import socket
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from vinbatch.job.errors import RefusedError
from vinbatch.job.system import temporary_environment

_CLUSTER_SWITCH, _UV_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"
LOOPBACK = {_CLUSTER_SWITCH: "0"}
_QUICK_START_RELEASES = ("2.61.",)  # those against whose source `start_node_quickly` was checked
_AGENT_FLAGS = ("--dashboard_agent_command", "--runtime_env_agent_command")
_MISSING = ImportError, AttributeError, TypeError


@contextmanager
def ray_settings(variables: Mapping[str, str | None]) -> Iterator[None]:
    """Import Ray, and have it follow these environment variables during the block. A token is used if set."""
    settings = {_UV_SWITCH: "0", **variables}  # or `uv run` has Ray upload the current folder
    token_file = os.path.expanduser(os.getenv("RAY_AUTH_TOKEN_PATH") or "~/.ray/auth_token")  # noqa: PTH111
    if os.getenv("RAY_AUTH_TOKEN") or os.access(token_file, os.R_OK):  # older releases would ignore it
        settings.setdefault("RAY_AUTH_MODE", os.getenv("RAY_AUTH_MODE", "token"))
    imported = "ray" in sys.modules
    try:
        with temporary_environment(settings):
            import ray

            if imported and not _reread_environment():
                raise RefusedError(
                    f"Ray {ray.__version__} was imported too early to take vinbatch's settings;"
                    " use a new process, or call ray.init first"
                )
            yield
    finally:
        _reread_environment()


def _reread_environment() -> bool:
    """Make Ray read the variables that it caches at import again. Return whether that was possible."""
    try:
        from ray._private import ray_constants
        from ray._raylet import AuthenticationTokenLoader, Config  # type: ignore[attr-defined]

        defaults = (
            ("ENABLE_RAY_CLUSTER", _CLUSTER_SWITCH, sys.platform == "linux"),
            (_UV_SWITCH, _UV_SWITCH, True),
        )
        for name, variable, default in defaults:
            getattr(ray_constants, name)  # setting a name that has gone would raise nothing
            setattr(ray_constants, name, ray_constants.env_bool(variable, default))
        Config.initialize("")
        AuthenticationTokenLoader.instance().reset_cache()
    except _MISSING:
        return False
    return True


@contextmanager
def silence_worker_remarks() -> Iterator[None]:
    """Keep Ray's remarks on dead workers out of standard output during the block."""
    worker = vars(sys.modules["ray._private.worker"]) if "ray._private.worker" in sys.modules else {}
    worker["_worker_logs_enabled"] = False
    try:
        yield
    finally:
        worker["_worker_logs_enabled"] = True


def make_job_config() -> Any:
    """Return a `JobConfig` under which workers do not import from the driver's current folder."""
    from ray.job_config import JobConfig

    with suppress(*_MISSING):
        return JobConfig(_client_job=True)
    return JobConfig()


def set_process_title(title: str) -> None:
    """Set the name that `top` shows for this worker. Ray resets it after each actor call."""
    with suppress(*_MISSING):
        from ray._raylet import setproctitle  # type: ignore[attr-defined]

        setproctitle(title)


def start_node_quickly(options: dict[str, Any]) -> Any:
    """Start a node with only the processes that a job needs, from the options of `ray start`.

    Returns Ray's `Node`, which has `gcs_address`. Returns None, with nothing started, on any other release
    than the checked ones, or if the options ask for the dashboard.
    """
    import ray

    if options["include_dashboard"] or not ray.__version__.startswith(_QUICK_START_RELEASES):
        return None
    from ray._private.node import Node
    from ray._private.parameter import RayParams

    class QuietNode(Node):
        def start_api_server(self, *_: Any, **__: Any) -> None:
            """Only the Jobs API needs it. It is slow to start, and it is what looks up cloud metadata."""

        def start_ray_processes(self) -> None:
            _disable_agents(self)
            super().start_ray_processes()

    parameters = RayParams(**{"gcs_address" if key == "address" else key: options[key] for key in options})
    # With a reaper, its processes die even if this one is killed or fails.
    return QuietNode(parameters, head="address" not in options, shutdown_at_exit=False, spawn_reaper=True)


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
