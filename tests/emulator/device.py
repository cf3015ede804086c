"""The state of the emulated card: its memory, its counters and the faults a test asks of it."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field

NAME = "Emulated GPU"
ORDERS = ("forward", "backward", "shuffled")

# Processes that a test cannot reach into, such as Ray's workers, are told through this variable
# after how many launches their card falls off the bus.
FAIL_AFTER = "EMULATED_GPU_FAILS_AFTER"


@dataclass
class Counters:
    launches: int = 0
    synchronisations: int = 0
    uploads: int = 0
    bytes_uploaded: int = 0
    downloads: int = 0
    bytes_downloaded: int = 0
    device_seconds: float = 0.0  # processor time spent on being the device


@dataclass
class Device:
    order: str = "shuffled"  # of blocks in a grid, warps in a block and lanes in a warp
    total_bytes: int = 8 * 2**30
    limit_bytes: int = 0
    used_bytes: int = 0
    peak_bytes: int = 0
    fail_after: float = field(default_factory=lambda: float(os.environ.get(FAIL_AFTER, "inf")))
    counters: Counters = field(default_factory=Counters)
    # While a list, it collects what the host learns from the device: each download, and each result's shape.
    recording: list | None = None
    # An iterator over such a list. The card then computes nothing, so that the host can be timed alone.
    replaying: Iterator | None = None

    def answer(self, compute):
        """Return `compute()`, or what it returned when the run was recorded."""
        if self.replaying:
            return next(self.replaying)
        result = compute()
        if self.recording is not None:
            self.recording.append(result)
        return result

    @property
    def failed(self):
        """As on a real card, a fault shows only in later calls, and then in all of them."""
        return self.counters.launches > self.fail_after
