"""Choosing a backend."""

from vinbatch.job.errors import RefusedError
from vinbatch.job.options import BackendChoice
from vinbatch.kernels.table import CPU, Backend


def gpu_problem() -> str | None:
    """Say why this process can use no GPU and what to install, or return None if it can."""
    return "this build has no CUDA kernels"


def open_backend(choice: BackendChoice, *, memory_share: float = 1.0) -> Backend:
    """Return the backend for this process. `memory_share` limits its part of a GPU's memory."""
    if choice == "gpu":
        raise RefusedError(f"--backend gpu: {gpu_problem()}")
    return CPU
