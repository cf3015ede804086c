"""Finding out what this installation can do."""

import importlib.util
import platform
import time
from dataclasses import dataclass
from importlib import metadata
from typing import Literal

import numpy as np

from vinbatch._api.arrays import inpaint
from vinbatch._version import __version__
from vinbatch.job.errors import DeviceError
from vinbatch.kernels.backends import check_backend, gpu_problem, open_backend, run_self_test
from vinbatch.kernels.table import CPU, Backend
from vinbatch.media.video.codecs import codec_support, ffmpeg_version

_TIMED_SIDE = 128
_CHECKED_METHODS = ("flow", "exemplar", "nonlocal")
_MAX_MEAN_DIFFERENCE = 0.5  # 8-bit steps; kernels that add floats may round differently


@dataclass(frozen=True)
class ComponentStatus:
    """The state of Ray, the CPU kernels or the GPU. "absent" is no error; "broken" is."""

    status: Literal["ok", "absent", "broken"]
    detail: str


@dataclass(frozen=True)
class Diagnosis:
    """What `vinbatch doctor` shows."""

    versions: dict[str, str]
    codecs: dict[str, dict[str, bool]]
    ray: ComponentStatus
    cpu: ComponentStatus
    gpu: ComponentStatus

    @property
    def ok(self) -> bool:
        """Whether none of Ray, the CPU and the GPU is broken."""
        return all(part.status != "broken" for part in (self.ray, self.cpu, self.gpu))


def diagnose() -> Diagnosis:
    """Return this machine's library versions and codecs, and test Ray, the CPU kernels and the GPU."""
    versions = {"vinbatch": __version__, "Python": platform.python_version(), "FFmpeg": ffmpeg_version()}
    versions |= {name: metadata.version(name) for name in ("av", "numpy", "numba")}
    codecs = {name: support._asdict() for name, support in codec_support().items()}
    return Diagnosis(versions, codecs, _check_ray(), _check_cpu(), _check_gpu())


def _check_ray() -> ComponentStatus:
    """Report whether Ray is installed, and its version."""
    if importlib.util.find_spec("ray") is None:
        return ComponentStatus("broken", "not installed; install ray[default], or run with --workers 0")
    return ComponentStatus("ok", f"version {metadata.version('ray')}")


def _check_cpu() -> ComponentStatus:
    """Run the trial kernels on the CPU, and report whether they match the reference."""
    try:
        check_backend(CPU)
    except DeviceError as error:
        return ComponentStatus("broken", f"{error}; reinstall numba")
    return ComponentStatus("ok", f"{platform.machine()}; the trial kernels agree with the reference")


def _check_gpu() -> ComponentStatus:
    """Report whether a GPU is usable, whether its repairs match the CPU's, and its relative speed."""
    if problem := gpu_problem():
        return ComponentStatus("absent", problem)
    try:
        gpu = open_backend("gpu")
        for method in _CHECKED_METHODS:
            _compare_with_cpu(method, gpu)
        ratio = _time_trial_kernels(CPU) / _time_trial_kernels(gpu)
    except DeviceError as error:
        return ComponentStatus("broken", f"{error}; use --backend cpu")
    methods = ", ".join(_CHECKED_METHODS)
    return ComponentStatus(
        "ok", f"{gpu.device}; {methods} agree with the CPU; PatchMatch runs at {ratio:.2g}x one core"
    )


def _compare_with_cpu(method: str, gpu: Backend) -> None:
    """Repair a small clip on both backends with this method. Raise DeviceError if the results differ."""
    scene = (
        np.random.default_rng(0).integers(0, 256, (12, 18, 3), np.uint8).repeat(4, axis=0).repeat(4, axis=1)
    )
    frames = np.stack([scene[:, shift : shift + 64] for shift in range(4)])
    hole = np.pad(np.ones((10, 12), bool), ((19, 19), (26, 26)))
    on_cpu, on_gpu = (inpaint(frames, hole, method, backend=choice)[:, hole] for choice in ("cpu", "gpu"))
    if np.abs(on_cpu.astype(int) - on_gpu).mean() > _MAX_MEAN_DIFFERENCE:
        raise DeviceError(f"{gpu.device} repairs other pixels than the CPU with --method {method}")


def _time_trial_kernels(backend: Backend) -> float:
    """Return the seconds that the trial kernels take on a backend."""
    start = time.perf_counter()
    run_self_test(backend, _TIMED_SIDE)
    return time.perf_counter() - start
