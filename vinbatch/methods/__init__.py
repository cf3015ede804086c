"""Inpainting methods, by name.

`base` defines what a method receives and returns; read it first. Each value of `--method` has a module or
package of its name, and `flow` is the default. Three modules are shared: `patches` prepares images for
the patch kernels, `spatial` fills one image from itself, and `compositing` copies pixels from other
frames.
"""

import importlib
from collections.abc import Mapping

from pydantic import ValidationError

from vinbatch.job.errors import RefusedError, unknown
from vinbatch.methods.base import Method

# The module and class of each method. Only the one in use is imported.
METHODS = {
    "flow": ("flow", "Flow"),
    "unblend": ("unblend", "Unblend"),
    "exemplar": ("exemplar", "Exemplar"),
    "tensor": ("tensor", "Tensor"),
    "nonlocal": ("non_local", "NonLocal"),
    "embedding": ("embedding", "Embedding"),
    "graphcut": ("graphcut", "GraphCut"),
    "object": ("objects", "ObjectBased"),
    "symmetry": ("symmetry", "Symmetry"),
}


def method_class(name: str) -> type[Method]:
    """Import and return the class of the method that `--method` names; raise RefusedError if unknown."""
    if name not in METHODS:
        raise RefusedError(unknown("method", name, METHODS))
    module, attribute = METHODS[name]
    found: type[Method] = getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
    return found


def create_method(name: str, parameters: Mapping[str, object]) -> Method:
    """Return the named method with these parameters, or raise RefusedError listing every wrong one."""
    kind = method_class(name)
    try:
        return kind.model_validate({key.replace("-", "_"): value for key, value in parameters.items()})
    except ValidationError as error:
        names = [field.alias or key for key, field in kind.model_fields.items()]
        faults = []
        for fault in error.errors():
            key = ".".join(map(str, fault["loc"]))
            if fault["type"] == "extra_forbidden":
                faults.append(unknown(f"{name} parameter", key, names))
            else:
                subject = f"parameter {key}={fault['input']}" if key else "parameters"
                faults.append(f"{name} {subject}: {fault['msg']}")
        raise RefusedError("\n".join(faults)) from None
