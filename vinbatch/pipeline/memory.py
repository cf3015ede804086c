"""Giving a finished task's memory back, so that a worker's peak is that of one task."""

import ctypes
import gc


def release_memory() -> None:
    """Caches hold pictures in reference cycles, and glibc keeps what is freed in each thread's own arena."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
