"""A stand-in for CuPy. It offers only names that the real one has, and refuses what that refuses."""

from cupy import _routines, cuda
from cupy._arrays import ndarray
from cupy._card import get_default_memory_pool
from cupy._raw import RawModule

__all__ = ["RawModule", "cuda", "get_default_memory_pool", "ndarray"]

globals().update(_routines.UFUNCS)
globals().update(
    (name, function)
    for name, function in vars(_routines).items()
    if getattr(function, "__module__", None) == _routines.__name__ and not name.startswith("_")
)
