"""The process that runs one node of a local Ray, for as long as its standard input stays open.

`local.start_node` runs it. It takes the options of `ray start` as JSON, and prints its addresses as JSON.
"""

import json
import os
import shutil
import signal
import socket
import sys
import threading
import traceback
from contextlib import ExitStack, suppress
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, NoReturn

import psutil

from vinbatch.farm.ray.compat import start_node_quickly


def main() -> None:
    """Start the node, print its addresses, and keep running until the parent process goes away."""
    folder, options = Path(sys.argv[1]), json.loads(sys.argv[2])
    owner = threading.Thread(target=_exit_when_stdin_closes, args=(folder,), daemon=True)
    signal.signal(signal.SIGTERM, lambda *_: _kill_all_and_exit(folder))
    owner.start()
    try:
        node = start_node_quickly(options)
        addresses = {"address": node.gcs_address} if node else _run_ray_start(folder, options)
    except (Exception, SystemExit):
        traceback.print_exc()  # the parent reads it from the folder
        _kill_descendants()
        os._exit(1)
    print(f"\n{json.dumps(addresses)}", flush=True)
    owner.join()


def _run_ray_start(folder: Path, options: dict[str, Any]) -> dict[str, str]:
    """Run `ray start --head` here, so that its processes are this one's children. Return its addresses."""
    host, (port, dashboard_port, client_port) = options["node_ip_address"], _find_free_ports(3)
    if "address" in options:
        raise RuntimeError("on this release of Ray, no second node can be kept on loopback")
    _use_private_home(folder)
    options = options | {
        "head": None,
        "port": port,
        "dashboard_port": dashboard_port,
        "ray_client_server_port": client_port,
        "min_worker_port": 0,
        "max_worker_port": 0,
    }
    sys.argv = ["ray", "start"]
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if name in ("head", "no_monitor"):
            sys.argv.append(flag)
        elif value is not None:
            sys.argv.append(f"{flag}={value if isinstance(value, str) else json.dumps(value)}")
    (command,) = entry_points(group="console_scripts", name="ray")
    try:
        command.load()()
    except SystemExit as end:
        if end.code:
            raise
    return {"address": f"{host}:{port}", "dashboard": f"{host}:{dashboard_port}"}


def _use_private_home(folder: Path) -> None:
    """Give the head a home with the file that keeps it from requesting the cloud metadata addresses.

    Its workers still find the user's compiled kernels and AWS profiles.
    """
    home = Path(os.path.expanduser("~"))  # noqa: PTH111 (Path.home raises for a user without a name)
    (folder / "ray_bootstrap_config.yaml").write_text("{}\n")
    (folder / ".aws").symlink_to(home / ".aws")
    os.environ.setdefault("XDG_CACHE_HOME", str(home / ".cache"))
    os.environ.setdefault("CUPY_CACHE_DIR", str(home / ".cupy" / "kernel_cache"))
    os.environ["HOME"] = str(folder)


def _find_free_ports(count: int) -> list[int]:
    """Return loopback ports that are free now. `ray start` has no public way to say which ones it chose."""
    with ExitStack() as stack:
        holders = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [holder.getsockname()[1] for holder in holders]


def _exit_when_stdin_closes(folder: Path) -> None:
    """Block until the parent closes standard input, then shut the node down."""
    os.read(sys.stdin.fileno(), 1)
    _kill_all_and_exit(folder)


def _kill_all_and_exit(folder: Path) -> NoReturn:
    """Kill every Ray process of this node, delete its temporary folder and exit."""
    _kill_descendants()
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _kill_descendants() -> None:
    """Kill every process that this one has started."""
    for _ in range(100):  # one of them may just have started another
        processes = _list_descendants()
        if not processes:
            break
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(processes, timeout=0.02)


def _list_descendants() -> list[psutil.Process]:
    """Return the live processes that descend from this one, orphans included."""
    found = {process.pid: process for process in psutil.Process().children(recursive=True)}
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if os.getsid(pid) == os.getpid() != pid:
                found[pid] = psutil.Process(pid)
    return [process for process in found.values() if _is_alive(process)]


def _is_alive(process: psutil.Process) -> bool:
    """Return whether the process exists and is not a zombie."""
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


if __name__ == "__main__":
    main()
