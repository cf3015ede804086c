"""The card that this copy of the stand-in drives, and the errors it raises."""

import time
import weakref

import numpy as np

from tests.emulator.device import Device

CARD = Device()


class CUDARuntimeError(RuntimeError):
    pass


class CUDADriverError(RuntimeError):
    pass


class OutOfMemoryError(MemoryError):
    pass


class CompileException(Exception):
    pass


class MemoryPool:
    def set_limit(self, size=None):
        CARD.limit_bytes = size


def get_default_memory_pool():
    return MemoryPool()


def check():
    if CARD.failed:
        raise CUDARuntimeError("cudaErrorLaunchFailure: unspecified launch failure")


def wait():
    check()
    CARD.counters.synchronisations += 1


def launch(count=1):
    check()
    CARD.counters.launches += count


class on_device:
    """Counts the block's processor time as the device's, not the host's. Blocks may be nested."""

    depth, start = 0, 0.0

    def __enter__(self):
        on_device.depth += 1
        if on_device.depth == 1:
            on_device.start = time.thread_time()

    def __exit__(self, *_):
        on_device.depth -= 1
        if not on_device.depth:
            CARD.counters.device_seconds += time.thread_time() - on_device.start


def allocate(shape, dtype):
    """Return device memory, which like the real thing holds rubbish."""
    check()
    with on_device():
        memory = adopt(np.empty(shape, dtype))
        if not CARD.replaying:
            memory.reshape(-1).view(np.uint8).fill(0xA5)
    return memory


def adopt(memory):
    """Charge a new array to the card's memory for as long as it lives."""
    if CARD.used_bytes + memory.nbytes > (CARD.limit_bytes or CARD.total_bytes):
        raise OutOfMemoryError(f"Out of memory allocating {memory.nbytes:,} bytes")
    _charge(memory.nbytes)
    weakref.finalize(memory, _charge, -memory.nbytes)
    return memory


def _charge(size):
    CARD.used_bytes += size
    CARD.peak_bytes = max(CARD.peak_bytes, CARD.used_bytes)
