"""Remove dirt, scratches, hair, logos, lost blocks and objects from film and video.

The names in `__all__` are the public interface. Every subpackage is internal.
"""

import importlib
from typing import TYPE_CHECKING

from vinbatch._version import __version__
from vinbatch.job.errors import RefusedError, VinbatchError

if TYPE_CHECKING:
    from vinbatch._api.arrays import inpaint
    from vinbatch._api.planning import plan
    from vinbatch._api.running import run

__all__ = ["RefusedError", "VinbatchError", "__version__", "inpaint", "plan", "run"]

# Imported on first use, so that the command line starts quickly.
_MODULES = {"inpaint": "arrays", "plan": "planning", "run": "running"}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'vinbatch' has no attribute '{name}'")
    return getattr(importlib.import_module(f"vinbatch._api.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
