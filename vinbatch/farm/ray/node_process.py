"""The process that runs one node of a local Ray, for as long as its standard input stays open.

`local.start_node` runs it. Its argument holds `RayParams` as JSON, and it prints its addresses as JSON.
"""

import json
import os
import shutil
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import psutil

from vinbatch.farm.ray.compat import start_ray_node


def main() -> None:
    """Start the node, print its addresses, and keep running until the parent process goes away."""
    folder, parameters = Path(sys.argv[1]), json.loads(sys.argv[2])
    owner = threading.Thread(target=_exit_when_stdin_closes, args=(folder,), daemon=True)
    signal.signal(signal.SIGTERM, lambda *_: _kill_all_and_exit(folder))
    owner.start()
    node = start_ray_node(folder, parameters)
    print(json.dumps({"address": node.gcs_address, "dashboard": node.webui_url}), flush=True)
    owner.join()


def _exit_when_stdin_closes(folder: Path) -> None:
    """Block until the parent closes standard input, then shut the node down."""
    os.read(sys.stdin.fileno(), 1)
    _kill_all_and_exit(folder)


def _kill_all_and_exit(folder: Path) -> NoReturn:
    """Kill every Ray process of this node, delete its temporary folder and exit."""
    for _ in range(100):  # one of them may just have started another
        processes = _list_descendants()
        if not processes:
            break
        for process in processes:
            with suppress(psutil.Error):
                process.kill()
        psutil.wait_procs(processes, timeout=0.02)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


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
