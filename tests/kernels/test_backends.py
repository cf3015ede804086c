"""Choosing and checking a backend, and what a failing GPU looks like from above."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.emulator import emulated_gpu, gpu_environment
from tests.emulator.device import FAIL_AFTER, NAME
from tests.kernels.parity import assert_parity
from vinbatch.cli.installation import doctor
from vinbatch.job.errors import DeviceError, RefusedError
from vinbatch.kernels import backends
from vinbatch.kernels.backends import check_backend, run_self_test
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
