"""No CUDA kernel reads or writes out of bounds, or relies on undefined arithmetic."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from scripts.kernel_report import portable_kernels
from tests.emulator import emulated_gpu
from tests.kernels.parity import cases_of, family_of, run_kernel
from vinbatch.kernels.portable import translate as translate_module
from vinbatch.kernels.table import all_kernels

PORTABLE_TESTS = (
    "tests/kernels/test_image_operations.py",
    "tests/imaging/test_multigrid.py",
    "tests/methods/test_on_device.py",
    "tests/masks/test_network.py::test_the_gpu_finds_the_same_marks",
)


def run_family(family):
    with emulated_gpu() as (backend, _):
        for kernel in all_kernels():
            for arguments in cases_of(kernel) if family_of(kernel) == family else ():
                run_kernel(backend, kernel, arguments)


def run_portable_kernels():
    """Run the tests that launch portable kernels on the emulated GPU, and see that they launch every one."""
    launched, translate = set(), translate_module.translate
    with mock.patch.object(translate_module, "translate", lambda *a: launched.add(a[0]) or translate(*a)):
        import vinbatch.kernels.cpu.portable as on_cpu

        on_cpu.translate = translate
        status = pytest.main(["-qxs", "-p", "no:cacheprovider", "-p", "no:xdist", *PORTABLE_TESTS])
    assert status == 0
    assert [kernel.__name__ for kernel in portable_kernels() if kernel not in launched] == []


def overrun():
    code = 'extern "C" __global__ void clear(int* values) { values[threadIdx.x] = 0; }'
    with emulated_gpu() as (backend, _):
        module = sys.modules["cupy"].RawModule(code=code, options=("--fmad=false",))
        module.get_function("clear")((1,), (32,), (backend.zeros(31, np.int32),))


def sanitized(call):
    # The sanitizer aborts at any C++ exception unless libstdc++ is loaded with it, and OpenCV catches some.
    libraries = " ".join(
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    options = "detect_leaks=0:detect_stack_use_after_return=0:quarantine_size_mb=16"
    return subprocess.run(
        [sys.executable, "-c", f"from tests.kernels.test_sanitizer import *; {call}"],
        env={**os.environ, "LD_PRELOAD": libraries, "ASAN_OPTIONS": options},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize("family", sorted(set(map(family_of, all_kernels()))))
def test_family_is_clean(family):
    result = sanitized(f"run_family({family!r})")
    assert result.returncode == 0, result.stderr


def test_portable_kernels_are_clean():
    result = sanitized("run_portable_kernels()")
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]


def test_a_write_past_the_end_is_reported():
    assert "heap-buffer-overflow" in sanitized("overrun()").stderr
