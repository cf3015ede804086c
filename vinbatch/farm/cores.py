"""How many cores there are, and keeping libraries to their share of them."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vinbatch.farm.environment import environment

# BLAS sums in an order that depends on its thread count, and pixels must not.
ONE_BLAS_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))


def usable_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """Count the cores that this process may use, minding its affinity and a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for names in _QUOTA_FILES:
        try:
            quota, period = map(int, " ".join((cgroup / name).read_text() for name in names).split())
        except (OSError, ValueError):
            continue
        if quota > 0:
            return min(cores, math.ceil(quota / period))
    return cores


@contextmanager
def library_threads() -> Iterator[None]:
    """Hold BLAS to one thread, loaded yet or not, and put OpenCV's thread count back afterwards."""
    with environment(ONE_BLAS_THREAD):
        import cv2
        from threadpoolctl import threadpool_limits

        before = cv2.getNumThreads()
        try:
            with threadpool_limits(1, user_api="blas"):
                yield
        finally:
            cv2.setNumThreads(before)
