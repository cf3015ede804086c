"""Whether this machine can give a local run the backend it asks for."""

import sys

from vinbatch.farm.observer import Observer
from vinbatch.job.errors import RefusedError
from vinbatch.job.options import RunOptions
from vinbatch.kernels.backends import gpu_problem


def has_ray() -> bool:
    """Say whether the calling program is connected to a Ray already, without importing it."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def on_cluster(options: RunOptions) -> bool:
    """Say whether the job runs on a Ray that it does not start itself."""
    return options.workers != 0 and (options.address is not None or has_ray())


def check_backend(options: RunOptions) -> None:
    """Refuse options that cannot work here. A cluster's nodes are checked once it is joined."""
    if options.workers == 0 and options.address is not None:
        raise RefusedError("--workers 0 runs in this process and --address on a cluster; leave one out")
    if options.backend == "gpu" and not on_cluster(options) and (problem := gpu_problem()):
        raise RefusedError(f"--backend gpu: {problem}")


def uses_local_gpu(options: RunOptions, observer: Observer) -> bool:
    """Decide between this machine's GPUs and its CPU, and say why if `auto` comes to the CPU."""
    if options.backend != "auto":
        return options.backend == "gpu"
    problem = gpu_problem()
    if problem:
        observer.note(f"Using the CPU: {problem}")
    return problem is None
