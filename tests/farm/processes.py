"""Watching the processes that a test has started."""

import ipaddress
import signal
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
PATIENCE = 150


def wait_for(condition, what="the condition", interval=0.02):
    """Return the condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(interval)
    return value


def family(pid):
    """Return a process and its descendants."""
    process = psutil.Process(pid)
    return [process, *process.children(recursive=True)]


def alive(processes):
    return [process for process in processes if _ask(process.status) not in (None, psutil.STATUS_ZOMBIE)]


def title(process):
    return " ".join(_ask(process.cmdline) or ()).strip()


def send(process, number):
    _ask(lambda: process.send_signal(number))


def freeze_task(processes, kind):
    """Stop one of these that is a worker in the middle of a task of this kind, and return it."""
    for process in processes:
        if title(process) == f"ray::vinbatch {kind}":
            send(process, signal.SIGSTOP)
            if title(process) == f"ray::vinbatch {kind}":
                return process
            send(process, signal.SIGCONT)
    return None


def listeners(processes):
    """Return the addresses on which the processes take connections or datagrams."""
    sockets = [found for process in processes for found in _ask(process.net_connections) or ()]
    addresses = [ipaddress.ip_address(found.laddr.ip) for found in sockets if found.laddr and not found.raddr]
    return [getattr(address, "ipv4_mapped", None) or address for address in addresses]


def _ask(method):
    with suppress(psutil.Error):
        return method()
