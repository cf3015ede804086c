"""Choosing and checking a backend, and what a failing GPU looks like from above."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.emulator import emulated_gpu, gpu_environment
from tests.emulator.device import FAIL_AFTER, NAME
from tests.kernels.parity import assert_parity
from vinbatch.cli.installation import doctor
from vinbatch.job.errors import DeviceError, RefusedError
from vinbatch.kernels import backends
from vinbatch.kernels.backends import check_backend, run_self_test
from vinbatch.kernels.cache import temporary_cache
from vinbatch.kernels.reference.patchmatch import patch_match
from vinbatch.kernels.table import CPU


def python(code, **variables):
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )


def edit_source(monkeypatch, old, new):
    """Change a line of the `.cu` text that the emulated GPU is about to compile."""
    launch = sys.modules["vinbatch.kernels.cuda.launch"]
    original = launch.source_of
    assert old in original("patchmatch")
    monkeypatch.setattr(launch, "source_of", lambda family: original(family).replace(old, new))


def test_without_a_driver_gpu_is_refused_and_auto_is_the_cpu(monkeypatch):
    monkeypatch.setattr(backends, "_DRIVER", "libnothing.so.1")
    with pytest.raises(RefusedError, match="no NVIDIA driver"):
        backends.open_backend("gpu")
    assert backends.open_backend("auto") is CPU


def test_without_a_driver_cupy_is_not_imported():
    code = "from vinbatch.kernels import backends as b; b._DRIVER = 'libnothing.so.1'; b.open_backend('auto')"
    assert python(f"{code}; import sys; print('cupy' in sys.modules)").stdout == "False\n"


def test_with_a_driver_but_no_cupy_the_extras_are_named(tmp_path):
    code = "import sys; sys.modules['cupy'] = None; from vinbatch.kernels.backends import *"
    code += "; print(gpu_problem())"
    assert (
        "CuPy is not installed; install vinbatch[cuda12]" in python(code, **gpu_environment(tmp_path)).stdout
    )


@pytest.mark.parametrize(
    ("capability", "driver", "built_for", "advice"),
    [
        ((7, 0), 13000, None, "CuPy is not installed; install vinbatch[cuda12]"),
        ((8, 9), 12040, None, "CuPy is not installed; install vinbatch[cuda12]"),
        ((7, 5), 13000, None, "CuPy is not installed; install vinbatch[cuda13]"),
        ((6, 0), 13000, 13, "remove cupy-cuda13x and install vinbatch[cuda12]"),
        ((6, 0), 13000, 12, "None"),
        ((5, 2), 12080, 12, "compute capability 5.2, and 6.0 or newer is needed"),
        ((8, 0), 11080, 12, "update the driver"),
    ],
)
def test_the_extra_is_chosen_by_card_and_driver(monkeypatch, capability, driver, built_for, advice):
    def answer(pointer, value):
        pointer[0] = value

    library = SimpleNamespace(
        cuInit=lambda flags: 0,
        cuDriverGetVersion=lambda version: answer(version, driver),
        cuDeviceGet=answer,
        cuDeviceGetAttribute=lambda value, attribute, device: answer(value, capability[attribute - 75]),
    )
    monkeypatch.setattr(backends.ctypes, "CDLL", lambda name: library)
    device = SimpleNamespace(cuda_version=lambda: built_for, device_problem=lambda: None)
    monkeypatch.setitem(sys.modules, "vinbatch.kernels.cuda.device", device)
    if built_for is None:
        monkeypatch.setitem(sys.modules, "cupy", None)
        monkeypatch.delitem(sys.modules, "vinbatch.kernels.cuda.device")
    assert advice in str(backends.gpu_problem())


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    """A file stands where each cache folder would be, which stops even root."""
    package = tmp_path / "site" / "vinbatch"
    shutil.copytree(Path(backends.__file__).parents[1], package, ignore=shutil.ignore_patterns("__pycache__"))
    for blocked in (
        tmp_path / "home",
        *(init.with_name("__pycache__") for init in package.rglob("__init__.py")),
    ):
        blocked.touch()
    code = f"""if True:
        import os, sys; sys.path[0] = {str(package.parent)!r}
        for name in ("NUMBA_CACHE_DIR", "CUPY_CACHE_DIR", "XDG_CACHE_HOME"): os.environ.pop(name, None)
        import numpy, vinbatch.kernels.cuda.device, vinbatch.methods.graphcut.expansion
        from vinbatch.kernels.image.labelling import start_trees
        from vinbatch.kernels.table import CPU
        CPU[start_trees](numpy.ones((1, 2), bool), parents := numpy.zeros(2, numpy.int32)); print(parents)
    """
    result = python(code, HOME=str(tmp_path / "home"), TMPDIR=str(tmp_path))
    assert result.stdout == "[0 1]\n", result.stderr
    assert list(tmp_path.glob("vinbatch-kernels-*/numba/*/*.nbc"))


def test_a_temporary_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    usual = temporary_cache.__wrapped__()
    assert temporary_cache.__wrapped__() == usual
    usual.chmod(0o777)
    assert temporary_cache.__wrapped__() != usual


def test_auto_leaves_a_gpu_that_fails_its_check_with_a_warning(tmp_path):
    code = "from vinbatch.kernels.backends import *; print(open_backend('auto').name)"
    result = python(code, **gpu_environment(tmp_path), **{FAIL_AFTER: "0"})
    assert result.stdout == "cpu\n"
    assert "the GPU failed" in result.stderr


def test_doctor_checks_a_gpu_against_the_cpu(tmp_path):
    result = python(
        "from vinbatch.cli.installation import doctor; doctor(json=True)", **gpu_environment(tmp_path)
    )
    found = json.loads(result.stdout)
    assert found["codecs"]["FFV1"] == {"read": True, "write": True}
    assert [found[part]["status"] for part in ("ray", "cpu", "gpu")] == ["ok"] * 3
    assert NAME in found["gpu"]["detail"]


def test_doctor_says_why_there_is_no_gpu(monkeypatch, capsys):
    monkeypatch.setattr(backends, "_DRIVER", "libnothing.so.1")
    doctor()
    assert "absent: no NVIDIA driver" in capsys.readouterr().out


def test_a_broken_line_fails_parity_and_the_start_up_check(monkeypatch):
    with emulated_gpu() as (backend, _):
        edit_source(monkeypatch, "if (distance < least)", "if (distance > least)")
        with pytest.raises(AssertionError):
            assert_parity(backend, patch_match)
        with pytest.raises(DeviceError, match="other results"):
            check_backend(backend)


def test_code_that_does_not_compile_is_a_device_error(monkeypatch):
    with emulated_gpu() as (backend, _):
        edit_source(monkeypatch, "struct Random {", "struct Random")
        with pytest.raises(DeviceError, match=r"patchmatch\.cu cannot be compiled"):
            backend.compile()


def test_a_share_of_the_memory_is_a_limit_and_freed_memory_counts_again():
    with emulated_gpu(memory_share=1 / 1024) as (backend, device):
        half = device.limit_bytes // 2 + 1
        assert device.limit_bytes < device.total_bytes / 1024
        held = backend.zeros(half, np.uint8)
        for allocate in (
            lambda: backend.zeros(half, np.uint8),
            lambda: backend.upload(np.zeros(half, np.uint8)),
        ):
            with pytest.raises(DeviceError, match="ran out of memory"):
                allocate()
        del held
        assert backend.zeros(half, np.uint8).size == half


def test_after_a_fault_every_call_is_a_device_error():
    with emulated_gpu() as (backend, device):
        array, device.fail_after = backend.zeros(3, np.int32), 1
        with pytest.raises(DeviceError, match="the GPU failed"):
            run_self_test(backend, 8)
        for call in (
            backend.synchronize,
            lambda: backend.download(array),
            lambda: backend.upload(np.zeros(1)),
        ):
            with pytest.raises(DeviceError, match="the GPU failed"):
                call()


def test_strided_arrays_are_uploaded_whole_and_never_launched_on():
    with emulated_gpu() as (backend, _):
        host = np.arange(24, dtype=np.int32).reshape(4, 6).T
        array = backend.upload(host)
        np.testing.assert_array_equal(backend.download(array), host)
        module = sys.modules["vinbatch.kernels.cuda.launch"].CudaModule("patchmatch")
        with pytest.raises(ValueError, match="strided"):
            module.launch_each("best_sources", 1, array[:, ::2])
