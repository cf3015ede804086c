"""A stand-in for CuPy. It offers only names that the real one has, and refuses what that refuses."""

from cupy import cuda
from cupy._arrays import asarray, empty, empty_like, full, ndarray, zeros, zeros_like
from cupy._card import get_default_memory_pool
from cupy._raw import RawModule

__all__ = [
    "RawModule",
    "asarray",
    "cuda",
    "empty",
    "empty_like",
    "full",
    "get_default_memory_pool",
    "ndarray",
    "zeros",
    "zeros_like",
]
