"""Tracking the cluster's usable nodes, and asking the autoscaler for more."""

import os
import threading
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import ray
from ray.exceptions import RayTaskError

from vinbatch._version import __version__
from vinbatch.farm.ray.worker import NODE_LABEL, ReplyQueue, describe_worker_error
from vinbatch.farm.resources import NodeInfo
from vinbatch.job.errors import STORAGE_ERRORS, is_storage_outage
from vinbatch.job.storage.path import as_path

_RECHECK_SECONDS = 2  # between checks of a node that has lost its storage
_MOUNT_TIMEOUT_SECONDS = 60


class NodeMonitor:
    """Tracks the live nodes. With `paths`, a node is used only after it passes a version and path check.

    The last of `paths` exists throughout the run. The others may be deleted once the run has started.
    """

    def __init__(self, replies: ReplyQueue, paths: Sequence[Path] | None, timeout: float) -> None:
        self.usable: dict[str, NodeInfo] = {}
        self.alive: set[str] = set()
        self.checking: dict[str, tuple[NodeInfo, float]] = {}  # with the time at which each was asked
        self.problems: dict[str, str] = {}  # by node, for those that are not used
        self.cut_off: dict[str, tuple[NodeInfo, float]] = {}  # lost their storage; when each was last asked
        self._rechecking: set[str] = set()
        self._replies = replies
        self._timeout = timeout
        self._paths = None if paths is None else [str(path.absolute()) for path in paths]
        self._check = ray.remote(num_cpus=0)(_make_node_check())
        self._check_mounts = ray.remote(num_cpus=0)(_find_stale_mount)

    def refresh(self) -> None:
        """Read Ray's node list: drop dead nodes, time out slow checks and start checking new nodes."""
        nodes = [_parse_node(entry) for entry in ray.nodes() if entry["Alive"]]
        self.alive = {node.id for node in nodes}
        self.usable = {key: node for key, node in self.usable.items() if key in self.alive}
        self.checking = {key: asked for key, asked in self.checking.items() if key in self.alive}
        for node, asked_at in list(self.checking.values()):
            if time.monotonic() - asked_at > self._timeout:
                self._on_check_reply(node, "it did not answer within --stall-timeout; check its mounts")
        for key, (_, asked_at) in list(self.cut_off.items()):
            if key not in self.alive:
                del self.cut_off[key]
            elif time.monotonic() - asked_at > _RECHECK_SECONDS:
                self.recheck(key)
        known = self.usable.keys() | self.checking.keys() | self.problems.keys()
        for node in nodes:
            if node.cores and node.id not in known:
                self._check_new_node(node)

    def reject(self, key: str, problem: str) -> None:
        """Stop using the node with id `key`, and record why."""
        if node := self.usable.pop(key, None):
            self.problems[key] = f"node {node.host}: {problem}"

    def recheck(self, key: str) -> None:
        """Check the mounts of the node with id `key`. It is not used for as long as one of them is stale."""
        if self._paths is None or key in self._rechecking:
            return
        self._rechecking.add(key)
        there = self._check_mounts.options(label_selector={NODE_LABEL: key})
        self._replies.on_reply(there.remote(self._paths), partial(self._on_recheck_reply, key))

    def _on_recheck_reply(self, key: str, reply: str | BaseException | None) -> None:
        """Set aside a node whose check found a stale mount, or use it again if its check found none."""
        self._rechecking.discard(key)
        node = self.cut_off[key][0] if key in self.cut_off else self.usable.get(key)
        if node is None or isinstance(reply, BaseException):
            return
        if reply:
            self.reject(key, reply)
            self.cut_off[key] = node, time.monotonic()
        elif self.cut_off.pop(key, None):
            del self.problems[key]
            self.usable[key] = node

    def forget_gpus(self, key: str) -> None:
        """Treat the node with id `key` as having no GPUs from now on."""
        self.usable[key] = replace(self.usable[key], gpus=0)

    def _check_new_node(self, node: NodeInfo) -> None:
        """Start the version and path check on a node, or accept the node at once on a private Ray."""
        if self._paths is None:
            self.usable[node.id] = node
            return
        self.checking[node.id] = node, time.monotonic()
        there = self._check.options(label_selector={NODE_LABEL: node.id})
        self._replies.on_reply(there.remote(__version__, self._paths), partial(self._on_check_reply, node))

    def _on_check_reply(self, node: NodeInfo, reply: str | BaseException | None) -> None:
        """Accept a node whose check returned None, and reject one whose check returned a problem."""
        if self.checking.pop(node.id, None) is None:
            return  # it was given up, or has left
        if isinstance(reply, BaseException) and not isinstance(reply, RayTaskError):
            return  # the check itself was lost, and the next refresh repeats it
        self.usable[node.id] = node
        if reply:
            self.reject(node.id, reply if isinstance(reply, str) else describe_worker_error(reply))


def _parse_node(entry: dict[str, Any]) -> NodeInfo:
    """Convert an entry of `ray.nodes()` into a `NodeInfo`."""
    cores, gpus, memory = (int(entry["Resources"].get(name, 0)) for name in ("CPU", "GPU", "memory"))
    return NodeInfo(entry["NodeID"], entry["NodeManagerHostname"], cores, gpus, memory)


def _make_node_check() -> Callable[[str, list[str]], str | None]:
    """Return a function that reports a wrong vinbatch version or an unreadable path on its node.

    It is nested so that Ray sends its code along, and it runs even where vinbatch is not installed.
    """

    def check(version: str, paths: list[str]) -> str | None:
        try:
            from vinbatch._version import __version__ as installed
        except ImportError:
            return f"vinbatch is not installed; install version {version} there"
        if installed != version:
            return f"it has vinbatch {installed}; install version {version} there"
        for path in paths:
            if path.startswith("s3://"):
                from vinbatch.farm.ray.nodes import find_bucket_problem

                if problem := find_bucket_problem(path, outage=False):
                    return problem
            elif not os.access(path, os.R_OK):
                return f"it cannot see {path}; mount the shared file system at the same path on every node"
        return None

    return check


def find_bucket_problem(url: str, *, outage: bool) -> str | None:
    """Say why this node cannot see an object or folder. With `outage`, only outages count; else, all but."""
    try:
        as_path(url).stat()
    except STORAGE_ERRORS as error:
        if is_storage_outage(error) == outage:
            return f"it cannot see {url}: {error.strerror}"
    return None


def _find_stale_mount(paths: list[str]) -> str | None:
    """Say which path's storage this node cannot reach, or return None. Only the last path has to exist."""
    found: SimpleQueue[str | None] = SimpleQueue()

    def look() -> None:
        for path in paths:
            if path.startswith("s3://"):
                if problem := find_bucket_problem(path, outage=True):
                    return found.put(problem)
                continue
            try:
                os.statvfs(path)  # NFS asks the server for this, and answers `stat` from its cache
            except OSError as error:
                if is_storage_outage(error) or path == paths[-1]:
                    return found.put(f"it cannot reach {path} ({error.strerror}); check its mounts")
        found.put(None)

    threading.Thread(target=look, daemon=True).start()  # a hard mount hangs instead of failing
    try:
        return found.get(timeout=_MOUNT_TIMEOUT_SECONDS)
    except Empty:
        return "its storage does not answer; check its mounts"


class AutoscalerRequest:
    """Asks the autoscaler for more workers of one kind, by keeping empty tasks pending.

    Unlike `request_resources`, pending tasks replace no other job's request. They also end with the driver,
    so a killed job leaves no machines running.
    """

    def __init__(self, gpus: float) -> None:
        self._gpus = gpus
        self._waiting: list[Any] = []
        self._placeholder = ray.remote(num_cpus=1, max_retries=0)(lambda: None)

    def update(self, workers: int, memory: int, unusable_nodes: Collection[str]) -> None:
        """Keep `workers` placeholder tasks pending, each of `memory` bytes, for any node but the unusable."""
        if self._waiting:
            self._waiting = ray.wait(self._waiting, num_returns=len(self._waiting), timeout=0)[1]
        while len(self._waiting) > workers:
            ray.cancel(self._waiting.pop())
        elsewhere = {NODE_LABEL: f"!in({','.join(unusable_nodes)})"} if unusable_nodes else None
        placeholder = self._placeholder.options(num_gpus=self._gpus, memory=memory, label_selector=elsewhere)
        self._waiting += [placeholder.remote() for _ in range(workers - len(self._waiting))]

    def withdraw(self) -> None:
        """Cancel all pending placeholder tasks."""
        self.update(0, 0, ())
