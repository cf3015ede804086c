"""Which algorithms repair an item: in this release, and in release 1.0, which did not store that."""

from typing import Any

from vinbatch.job.item import Item
from vinbatch.job.plan import Algorithms
from vinbatch.masks.detect.base import detector_version
from vinbatch.methods import create_method

# Raise it when the pipeline itself would give other pixels.
_PIPELINE_VERSION = 1

# The rest describes release 1.0 and never changes.
_DETECTORS_1_0 = {"dirt": 3, "hair": 1, "moving": 1, "scratches": 1}
_EXEMPLAR_1_0 = {
    "patch_size": 9,
    "patch_delta": 2,
    "search": 50,
    "candidates": 0,
    "lambda_": 0.5,
    "level": True,
}
_DEFAULTS_1_0: dict[str, dict[str, Any]] = {
    "flow": {"reach": 24, "grain": 1.0},
    "exemplar": _EXEMPLAR_1_0,
    "symmetry": _EXEMPLAR_1_0 | {"highest_order": 24, "tolerance": 1.0, "reach": 2.0},
    "graphcut": {"reach": 24, "frames": 8, "regions": 3, "alpha": 10, "guide": 0.3, "iterations": 2},
    "object": {"reach": 40, "window": 5},
    "tensor": {"patch_size": 9, "search": 24, "percentile": 10, "alpha": 0.01, "levels": 3}
    | {"nu": 0.6, "steering": 10, "neighbours": 10, "variance": 300},
    "nonlocal": {"patch": 5, "patch_frames": 5, "texture": 150, "levels": 0, "iterations": 10}
    | {"sweeps": 2, "spacing": 3, "align": True, "block": 16, "reach": 10},
    "embedding": {"patch_size": 17, "search": 2, "reach": 10, "neighbours": 20, "alpha": 10}
    | {"metric": "ssd", "threshold": 0.15, "downscale": 1},
}


def current_algorithms(item: Item) -> Algorithms:
    """Return the versions and parameters with which this release repairs the item."""
    method, tracker = create_method(item.method, item.set), None
    if item.track:
        from vinbatch.masks.tracker import VERSION

        tracker = VERSION
    return Algorithms(
        pipeline=_PIPELINE_VERSION,
        method=method.version,
        parameters=method.model_dump(),
        context=method.context,
        detectors={kind: detector_version(kind) for kind in item.detect},
        tracker=tracker,
    )


def algorithms_of_release_1_0(item: Item) -> Algorithms:
    """Return the versions and parameters with which release 1.0 repaired the item.

    Methods and detectors that it did not have get version 0.
    """
    method = create_method(item.method, item.set)
    given = method.model_dump(exclude_unset=True)
    parameters = {name: given.get(name, value) for name, value in _DEFAULTS_1_0.get(item.method, {}).items()}
    is_flow = item.method == "flow"
    return Algorithms(
        pipeline=1,
        method=2 if is_flow else int(item.method in _DEFAULTS_1_0),
        parameters=parameters,
        context=(parameters["reach"] // 3, parameters["reach"]) if is_flow else method.context,
        detectors={kind: _DETECTORS_1_0.get(kind, 0) for kind in item.detect},
        tracker=1 if item.track else None,
    )
