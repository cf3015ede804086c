"""Choosing the backend, and dividing a node's cores, GPUs and memory among workers."""

import sys
from dataclasses import dataclass

from vinbatch.farm.progress import RunObserver
from vinbatch.job.errors import RefusedError
from vinbatch.job.options import RunOptions
from vinbatch.kernels.backends import gpu_problem

_CORES_PER_GPU_WORKER = 4  # to decode, compute flow and encode, where CPU workers get the rest
_MEMORY_STEP_BYTES = 512 << 20


@dataclass(frozen=True)
class NodeInfo:
    """A machine's cores, GPUs and memory in bytes."""

    id: str
    host: str
    cores: int
    gpus: int
    memory: int


@dataclass(frozen=True)
class WorkerResources:
    """One worker's part of a node. `gpus` is a fraction where workers share a GPU."""

    node: str
    cores: float
    gpus: float
    memory: int


def worker_memory_request(task_memory: int) -> int:
    """Return the bytes that a worker asks Ray for: the task's need rounded up, plus 512 MiB for itself."""
    return (1 + max(1, -(-task_memory // _MEMORY_STEP_BYTES))) * _MEMORY_STEP_BYTES


def allocate_workers(
    node: NodeInfo, options: RunOptions, memory: int, *, private: bool
) -> list[WorkerResources]:
    """Return the resources of each worker that fits on a node, GPU workers first.

    Each needs `memory` bytes. A `private` node serves this job alone: it takes as many workers as `options`
    ask for, and they declare no memory.
    """
    memory = min(memory, node.memory)
    asked = options.workers if private else None
    most = asked or node.memory // max(memory, 1)
    on_gpu = 0 if options.backend == "cpu" else min(node.gpus * options.actors_per_gpu, most)
    on_cpu = 0 if options.backend == "gpu" else most - on_gpu
    gpu_cores = cpu_cores = _cores_per_worker(node.cores, on_gpu + on_cpu)
    if not asked:
        left = max(0, node.cores - on_gpu * _CORES_PER_GPU_WORKER)
        on_cpu = min(on_cpu, left)
        gpu_cores = _CORES_PER_GPU_WORKER if on_cpu else _cores_per_worker(node.cores, on_gpu)
        cpu_cores = _cores_per_worker(left, on_cpu)
    declared = 0 if private else memory
    gpu_worker = WorkerResources(
        node.id, gpu_cores, _floor_to_thousandths(1 / options.actors_per_gpu), declared
    )
    return [gpu_worker] * on_gpu + [WorkerResources(node.id, cpu_cores, 0, declared)] * on_cpu


def _cores_per_worker(cores: int, workers: int) -> float:
    """Divide cores among workers: a whole number or a fraction below one, which is all that Ray accepts."""
    return (cores // workers or _floor_to_thousandths(cores / workers)) if workers else 0


def _floor_to_thousandths(fraction: float) -> float:
    """Round down to three decimal places."""
    return int(fraction * 1000) / 1000


def is_ray_initialized() -> bool:
    """Say whether the calling program is connected to a Ray already, without importing it."""
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


def runs_on_cluster(options: RunOptions) -> bool:
    """Say whether the job runs on a Ray that it does not start itself."""
    return options.workers != 0 and (options.address is not None or is_ray_initialized())


def check_backend(options: RunOptions) -> None:
    """Raise RefusedError if --workers, --address and --backend cannot work together on this machine."""
    if options.workers == 0 and options.address is not None:
        raise RefusedError("--workers 0 runs in this process and --address on a cluster; leave one out")
    if options.backend == "gpu" and not runs_on_cluster(options) and (problem := gpu_problem()):
        raise RefusedError(f"--backend gpu: {problem}")


def uses_local_gpu(options: RunOptions, observer: RunObserver) -> bool:
    """Return whether a local run uses a GPU. If `auto` falls back to the CPU, tell the observer why."""
    if options.backend != "auto":
        return options.backend == "gpu"
    problem = gpu_problem()
    if problem:
        observer.note(f"Using the CPU: {problem}")
    return problem is None
