"""Test hosts: each has its own network, name, processes and mounts, and all share one file system.

They are joined by a bridge in a namespace of its own, and to nothing else. None has a default route. A host
ends, with every process on it, when its first process loses its standard input: even if the test is killed.
"""

import os
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
import pytest

from tests.farm.processes import PATIENCE, ROOT, family, freeze_task, wait_for

_NAMESPACES = ("--net", "--uts", "--ipc", "--pid", "--mount")
_UNSHARE = ("unshare", *_NAMESPACES, "--fork", "--kill-child", "--mount-proc")
_BOOT = """
set -e
echo "$1" >/proc/sys/kernel/hostname
mount --bind "$2/hosts" /etc/hosts
mount --bind /dev/null /etc/resolv.conf
mkdir -p /tmp/ray
for private in /tmp/ray /dev/shm /run; do mount -t tmpfs tmpfs "$private"; done
ip link set lo up
ip link add switch type bridge
ip link add veth type veth peer name peer
ip link delete veth
echo ready
read -r
"""


class Host:
    def __init__(self, stack, name, folder, environment):
        self.name = name
        self.log = folder / f"{name}.log"
        self._environment = environment | {"HOME": str(folder / name)}
        self._started = []
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        self._unshare = subprocess.Popen([*_UNSHARE, "bash", "-c", _BOOT, "boot", name, folder], **pipes)
        stack.callback(self.power_off)
        if not self._unshare.stdout.readline():
            pytest.skip(f"cannot make a test host: {self._unshare.stderr.read().decode().strip()}")
        self.pid = family(self._unshare.pid)[1].pid

    def start(self, *command, **variables):
        """Start a command in the background. What it prints goes to `log`."""
        with self.log.open("ab") as log:
            process = subprocess.Popen(
                self._enter(command),
                env=self._environment | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._started.append(process)
        return process

    def run(self, *command, check=True, **variables):
        """Run a command to its end, and return it with what it printed."""
        done = subprocess.run(
            self._enter(command),
            env=self._environment | variables,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert not (check and done.returncode), f"{command}: {done.stdout}{done.stderr}"
        return done

    def processes(self):
        found = []
        for process in (self._unshare, *self._started):
            with suppress(psutil.Error):
                found += family(process.pid) if process.poll() is None else []
        return found

    def freeze(self, kind):
        """Stop a worker in the middle of a task of this kind, if any is, and return its process."""
        return freeze_task(self.processes(), kind)

    def power_off(self):
        if self._unshare.returncode is None:
            self._unshare.communicate()
        for process in self._started:
            process.wait()

    def _enter(self, command):
        return ["nsenter", f"--target={self.pid}", *_NAMESPACES, f"--wdns={ROOT}", *map(str, command)]


class Network(dict):
    """The hosts by name."""

    def __init__(self, stack, folder, names, variables):
        self.addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, 1)}
        lines = [f"{address} {name}" for name, address in self.addresses.items()]
        (folder / "hosts").write_text("\n".join(["127.0.0.1 localhost", *lines, ""]))
        environment = {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"]),
            "PYTHONPATH": str(ROOT),
            "XDG_CACHE_HOME": os.getenv("XDG_CACHE_HOME", str(Path.home() / ".cache")),  # compiled kernels
            "RAY_OVERRIDE_RESOURCES": '{"CPU": 1}',
            **variables,
        }
        self._switch = Host(stack, "switch", folder, environment)
        self._switch.run("ip", "link", "set", "switch", "up")
        for name, address in self.addresses.items():
            host = self[name] = Host(stack, name, folder, environment)
            ip = ["nsenter", f"--target={self._switch.pid}", "--net", "ip", "link", "add", name, "up"]
            cable = ["master", "switch", "type", "veth", "peer", "name", "eth0", "netns", str(host.pid)]
            subprocess.run([*ip, *cable], check=True)
            host.run("sh", "-c", f"ip address add {address}/24 dev eth0 && ip link set eth0 up")
            assert not host.run("ip", "route", "show", "default").stdout

    def partition(self, name):
        """Drop a host's packets silently. It keeps running, and still sees the files."""
        self._switch.run("ip", "link", "set", name, "nomaster")


@contextmanager
def network(folder, names, *, programs=(), **variables):
    """Yield hosts of these names, or skip the test where they or the `programs` cannot be had."""
    if os.geteuid():
        pytest.skip("test hosts need root")
    if missing := [name for name in ("unshare", "nsenter", "ip", *programs) if not shutil.which(name)]:
        pytest.skip(f"not installed: {', '.join(missing)}")
    folder.mkdir()
    with ExitStack() as stack:
        yield Network(stack, folder, names, variables)


def start_head(hosts):
    """Start a Ray head that does no work on the host "head", and wait for it."""
    flags = [f"--{flag}={hosts.addresses['head']}" for flag in ("node-ip-address", "dashboard-host")]
    head = hosts["head"].start("cluster/node.sh", "head", *flags, RAY_OVERRIDE_RESOURCES='{"CPU": 0}')
    wait_until_started(hosts["head"], head)


def start_worker(hosts, name, **variables):
    address = f"--node-ip-address={hosts.addresses[name]}"
    return hosts[name].start("cluster/node.sh", "worker", "head:6379", address, **variables)


def wait_until_started(host, node):
    def started():
        assert node.poll() is None, host.log.read_text()
        return "Ray runtime started" in host.log.read_text()

    wait_for(started, f"Ray on {host.name}", 0.2)
