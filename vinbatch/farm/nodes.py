"""Which nodes of a Ray can be used: those alive that run this vinbatch and see the job's files."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayTaskError

from vinbatch._version import __version__
from vinbatch.farm.mailbox import Mailbox
from vinbatch.farm.member import NODE_LABEL, cause_of_death
from vinbatch.farm.seats import Node


class Nodes:
    """Follows the cluster. With `paths`, a node is used only once it has passed the check."""

    def __init__(self, mailbox: Mailbox, paths: Sequence[Path] | None, patience: float) -> None:
        self.usable: dict[str, Node] = {}
        self.alive: set[str] = set()
        self.checking: dict[str, tuple[Node, float]] = {}  # with the time at which each was asked
        self.problems: dict[str, str] = {}  # by node, for those that are not used
        self._mailbox = mailbox
        self._patience = patience
        self._paths = None if paths is None else [os.fspath(path.absolute()) for path in paths]
        self._check = ray.remote(num_cpus=0)(_node_check())

    def refresh(self) -> None:
        nodes = [_node(entry) for entry in ray.nodes() if entry["Alive"]]
        self.alive = {node.id for node in nodes}
        self.usable = {key: node for key, node in self.usable.items() if key in self.alive}
        self.checking = {key: asked for key, asked in self.checking.items() if key in self.alive}
        for node, asked_at in list(self.checking.values()):
            if time.monotonic() - asked_at > self._patience:
                self._hear(node, "it did not answer within --stall-timeout; check its mounts")
        known = self.usable.keys() | self.checking.keys() | self.problems.keys()
        for node in nodes:
            if node.cores and node.id not in known:
                self._admit(node)

    def reject(self, key: str, problem: str) -> None:
        if node := self.usable.pop(key, None):
            self.problems[key] = f"node {node.host}: {problem}"

    def forget_gpus(self, key: str) -> None:
        self.usable[key] = replace(self.usable[key], gpus=0)

    def _admit(self, node: Node) -> None:
        if self._paths is None:
            self.usable[node.id] = node
            return
        self.checking[node.id] = node, time.monotonic()
        there = self._check.options(label_selector={NODE_LABEL: node.id})
        self._mailbox.expect(there.remote(__version__, self._paths), partial(self._hear, node))

    def _hear(self, node: Node, reply: str | BaseException | None) -> None:
        if self.checking.pop(node.id, None) is None:
            return  # it was given up, or has left
        if isinstance(reply, BaseException) and not isinstance(reply, RayTaskError):
            return  # the check itself was lost, and the next refresh repeats it
        self.usable[node.id] = node
        if reply:
            self.reject(node.id, reply if isinstance(reply, str) else cause_of_death(reply))


def gpus_can_be_added() -> bool:
    """Say whether the cluster has an autoscaler that may add a node with a GPU."""
    from ray._private.state import state

    return bool((state.get_max_resources_from_cluster_config() or {}).get("GPU"))


def _node(entry: dict[str, Any]) -> Node:
    cores, gpus, memory = (int(entry["Resources"].get(name, 0)) for name in ("CPU", "GPU", "memory"))
    return Node(entry["NodeID"], entry["NodeManagerHostname"], cores, gpus, memory)


def _node_check() -> Callable[[str, list[str]], str | None]:
    """Return the check. A nested function travels by value, so it runs where vinbatch is missing too."""

    def check(version: str, paths: list[str]) -> str | None:
        try:
            from vinbatch._version import __version__ as installed
        except ImportError:
            return f"vinbatch is not installed; install version {version} there"
        if installed != version:
            return f"it has vinbatch {installed}; install version {version} there"
        for path in paths:
            if not os.access(path, os.R_OK):
                return f"it cannot see {path}; mount the shared file system at the same path on every node"
        return None

    return check
