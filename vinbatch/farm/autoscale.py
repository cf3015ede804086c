"""Asking the autoscaler for the workers that the cluster has no room for.

The request is a set of tasks that do nothing and wait for room. Unlike `request_resources`, they
replace no other job's request, and they end with the driver, so a killed one leaves no machines running.
"""

from collections.abc import Collection
from typing import Any

import ray

from vinbatch.farm.member import NODE_LABEL


class Request:
    """A standing request for room for more workers of one kind."""

    def __init__(self, gpus: float) -> None:
        self._gpus = gpus
        self._waiting: list[Any] = []
        self._placeholder = ray.remote(num_cpus=1, max_retries=0)(lambda: None)

    def update(self, workers: int, memory: int, unusable_nodes: Collection[str]) -> None:
        if self._waiting:
            self._waiting = ray.wait(self._waiting, num_returns=len(self._waiting), timeout=0)[1]
        while len(self._waiting) > workers:
            ray.cancel(self._waiting.pop())
        elsewhere = {NODE_LABEL: f"!in({','.join(unusable_nodes)})"} if unusable_nodes else None
        placeholder = self._placeholder.options(num_gpus=self._gpus, memory=memory, label_selector=elsewhere)
        self._waiting += [placeholder.remote() for _ in range(workers - len(self._waiting))]

    def withdraw(self) -> None:
        self.update(0, 0, ())
