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
from vinbatch.media.libraries import codec_support, ffmpeg_version

_TIMED_SIDE = 128
_CHECKED_METHODS = ("flow", "exemplar", "nonlocal")
_MOST_MEAN_DIFFERENCE = 0.5  # 8-bit steps; kernels that add floats may round differently


@dataclass(frozen=True)
class Part:
    """One thing a job may need. A machine can lack it and be healthy; it cannot have it broken."""

    status: Literal["ok", "absent", "broken"]
    detail: str


@dataclass(frozen=True)
class Diagnosis:
    versions: dict[str, str]
    codecs: dict[str, dict[str, bool]]
    ray: Part
    cpu: Part
    gpu: Part

    @property
    def ok(self) -> bool:
        return all(part.status != "broken" for part in (self.ray, self.cpu, self.gpu))


def diagnose() -> Diagnosis:
    versions = {"vinbatch": __version__, "Python": platform.python_version(), "FFmpeg": ffmpeg_version()}
    versions |= {name: metadata.version(name) for name in ("av", "numpy", "numba")}
    codecs = {name: support._asdict() for name, support in codec_support().items()}
    return Diagnosis(versions, codecs, _ray(), _cpu(), _gpu())


def _ray() -> Part:
    if importlib.util.find_spec("ray") is None:
        return Part("broken", "not installed; install ray[default], or run with --workers 0")
    return Part("ok", f"version {metadata.version('ray')}")


def _cpu() -> Part:
    try:
        check_backend(CPU)
    except DeviceError as error:
        return Part("broken", f"{error}; reinstall numba")
    return Part("ok", f"{platform.machine()}; the trial kernels agree with the reference")


def _gpu() -> Part:
    if problem := gpu_problem():
        return Part("absent", problem)
    try:
        gpu = open_backend("gpu")
        for method in _CHECKED_METHODS:
            _compare(method, gpu)
        ratio = _seconds(CPU) / _seconds(gpu)
    except DeviceError as error:
        return Part("broken", f"{error}; use --backend cpu")
    methods = ", ".join(_CHECKED_METHODS)
    return Part("ok", f"{gpu.device}; {methods} agree with the CPU; PatchMatch runs at {ratio:.2g}x one core")


def _compare(method: str, gpu: Backend) -> None:
    scene = (
        np.random.default_rng(0).integers(0, 256, (12, 18, 3), np.uint8).repeat(4, axis=0).repeat(4, axis=1)
    )
    frames = np.stack([scene[:, shift : shift + 64] for shift in range(4)])
    hole = np.pad(np.ones((10, 12), bool), ((19, 19), (26, 26)))
    on_cpu, on_gpu = (inpaint(frames, hole, method, backend=choice)[:, hole] for choice in ("cpu", "gpu"))
    if np.abs(on_cpu.astype(int) - on_gpu).mean() > _MOST_MEAN_DIFFERENCE:
        raise DeviceError(f"{gpu.device} repairs other pixels than the CPU with --method {method}")


def _seconds(backend: Backend) -> float:
    start = time.perf_counter()
    run_self_test(backend, _TIMED_SIDE)
    return time.perf_counter() - start
