"""Remove dirt, scratches, hair, logos, lost blocks and objects from film and video.

The names in `__all__` are the public interface, which docs/python.md describes. Every subpackage is
internal. To read the code, start with docs/architecture.md.
"""

import importlib
from typing import TYPE_CHECKING

from vinbatch._version import __version__
from vinbatch.job.errors import RefusedError, VinbatchError

if TYPE_CHECKING:
    from vinbatch._api.arrays import inpaint
    from vinbatch._api.planning import ItemPlan, JobPlan, plan
    from vinbatch._api.results import report, status, verify
    from vinbatch._api.running import run
    from vinbatch.analytics.status import JobStatus
    from vinbatch.job.options import Options
    from vinbatch.job.records import ItemResult, RunResult
    from vinbatch.pipeline.verify import ItemVerdict, Verdict

__all__ = [
    "ItemPlan",
    "ItemResult",
    "ItemVerdict",
    "JobPlan",
    "JobStatus",
    "Options",
    "RefusedError",
    "RunResult",
    "Verdict",
    "VinbatchError",
    "__version__",
    "inpaint",
    "plan",
    "report",
    "run",
    "status",
    "verify",
]

# Imported on first use, so that the command line starts quickly.
_NAMES_BY_MODULE = {
    "_api.arrays": ("inpaint",),
    "_api.planning": ("ItemPlan", "JobPlan", "plan"),
    "_api.results": ("report", "status", "verify"),
    "_api.running": ("run",),
    "analytics.status": ("JobStatus",),
    "job.options": ("Options",),
    "job.records": ("ItemResult", "RunResult"),
    "pipeline.verify": ("ItemVerdict", "Verdict"),
}


def __getattr__(name: str) -> object:
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"vinbatch.{module}"), name)
    raise AttributeError(f"module 'vinbatch' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
