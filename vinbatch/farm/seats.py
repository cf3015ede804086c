"""Dividing a node among workers."""

from dataclasses import dataclass

from vinbatch.job.options import RunOptions

_CORES_PER_GPU_WORKER = 4  # to decode, compute flow and encode, where CPU workers get the rest
_MEMORY_STEP = 512 << 20


@dataclass(frozen=True)
class Node:
    """What a machine offers."""

    id: str
    host: str
    cores: int
    gpus: int
    memory: int


@dataclass(frozen=True)
class Seat:
    """One worker's part of a node. `gpus` is a fraction where workers share a GPU."""

    node: str
    cores: float
    gpus: float
    memory: int


def worker_memory(task_memory: int) -> int:
    """Return what a worker declares: room for itself and the task, in steps so that it seldom changes."""
    return (1 + max(1, -(-task_memory // _MEMORY_STEP))) * _MEMORY_STEP


def divide(node: Node, options: RunOptions, memory: int, *, private: bool) -> list[Seat]:
    """Return a node's seats, those with a GPU first, for workers of `memory` bytes each.

    A `private` node is all ours: it seats as many workers as were asked for, and they declare no memory.
    """
    memory = min(memory, node.memory)
    asked = options.workers if private else None
    most = asked or node.memory // max(memory, 1)
    on_gpu = 0 if options.backend == "cpu" else min(node.gpus * options.actors_per_gpu, most)
    on_cpu = 0 if options.backend == "gpu" else most - on_gpu
    gpu_cores = cpu_cores = _share(node.cores, on_gpu + on_cpu)
    if not asked:
        left = max(0, node.cores - on_gpu * _CORES_PER_GPU_WORKER)
        on_cpu = min(on_cpu, left)
        gpu_cores = _CORES_PER_GPU_WORKER if on_cpu else _share(node.cores, on_gpu)
        cpu_cores = _share(left, on_cpu)
    declared = 0 if private else memory
    gpu_seat = Seat(node.id, gpu_cores, _floor(1 / options.actors_per_gpu), declared)
    return [gpu_seat] * on_gpu + [Seat(node.id, cpu_cores, 0, declared)] * on_cpu


def _share(cores: int, workers: int) -> float:
    """Ray takes fractions of a resource only below one."""
    return (cores // workers or _floor(cores / workers)) if workers else 0


def _floor(fraction: float) -> float:
    return int(fraction * 1000) / 1000
