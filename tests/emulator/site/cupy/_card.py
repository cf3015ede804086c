"""The card that this copy of the stand-in drives, and the errors it raises."""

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


def allocate(shape, dtype):
    """Return device memory, which like the real thing holds rubbish."""
    check()
    memory = np.empty(shape, dtype)
    if CARD.used_bytes + memory.nbytes > (CARD.limit_bytes or CARD.total_bytes):
        raise OutOfMemoryError(f"Out of memory allocating {memory.nbytes:,} bytes")
    memory.reshape(-1).view(np.uint8).fill(0xA5)
    _charge(memory.nbytes)
    weakref.finalize(memory, _charge, -memory.nbytes)
    return memory


def _charge(size):
    CARD.used_bytes += size
