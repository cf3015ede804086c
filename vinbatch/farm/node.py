"""The process that holds one node of a local Ray, for as long as its standard input stays open.

`local.start_node` runs it. Its argument holds `RayParams` as JSON, and it prints its addresses as JSON.
"""

import json
import os
import shutil
import signal
import socket
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

import psutil

_AGENTS = ("--dashboard_agent_command", "--runtime_env_agent_command")


def main() -> None:
    folder, parameters = Path(sys.argv[1]), json.loads(sys.argv[2])
    owner = threading.Thread(target=_end_with_owner, args=(folder,), daemon=True)
    signal.signal(signal.SIGTERM, lambda *_: _end(folder))
    owner.start()
    node = _start(folder, parameters)
    print(json.dumps({"address": node.gcs_address, "dashboard": node.webui_url}), flush=True)
    owner.join()


def _start(folder: Path, parameters: dict[str, Any]) -> Any:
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
                _leave_out_agents(self)
            super().start_ray_processes()

    head = "gcs_address" not in parameters
    # With a reaper, its processes die even if this one is killed or fails.
    node = QuietNode(RayParams(**parameters), head=head, shutdown_at_exit=False, spawn_reaper=True)
    if head:  # or a submitted job would join whichever Ray on this machine it finds first
        write_ray_address(node.gcs_address, parameters["temp_dir"])
    return node


def _leave_out_agents(node: Any) -> None:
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
            f"{flag}=sh -c cat" if flag in _AGENTS else word
            for flag, word in zip(flags, command, strict=True)
        ]
        return start_process(words, *arguments, **keywords)

    services.start_ray_process = start_without_agents
    raylet: Any = _raylet  # its stubs lack these names
    for name, port in (
        (raylet.METRICS_AGENT_PORT_NAME, -1),
        (raylet.METRICS_EXPORT_PORT_NAME, -1),
        (raylet.DASHBOARD_AGENT_LISTEN_PORT_NAME, -1),
        (raylet.RUNTIME_ENV_AGENT_PORT_NAME, _held_port()),
    ):
        raylet.persist_port(node.get_session_dir_path(), node.node_id, name, port)


def _held_port() -> int:
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    port: int = holder.getsockname()[1]
    holder.detach()
    return port


def _end_with_owner(folder: Path) -> None:
    os.read(sys.stdin.fileno(), 1)
    _end(folder)


def _end(folder: Path) -> NoReturn:
    """Nothing in a local Ray needs saving, so its processes are killed outright."""
    for _ in range(100):  # one of them may just have started another
        processes = _session()
        if not processes:
            break
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(processes, timeout=0.02)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _session() -> list[psutil.Process]:
    """Return the live processes that descend from this one, orphans included."""
    found = {process.pid: process for process in psutil.Process().children(recursive=True)}
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getsid(pid) == os.getpid() != pid:
                found[pid] = psutil.Process(pid)
    return [process for process in found.values() if _is_alive(process)]


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__":
    main()
