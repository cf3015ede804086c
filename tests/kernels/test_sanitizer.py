"""No CUDA kernel reads or writes out of bounds, or relies on undefined arithmetic."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.emulator import emulated_gpu
from tests.kernels.parity import cases_of, family_of, run_kernel
from vinbatch.kernels.table import all_kernels


def run_family(family):
    with emulated_gpu() as (backend, _):
        for kernel in all_kernels():
            for arguments in cases_of(kernel) if family_of(kernel) == family else ():
                run_kernel(backend, kernel, arguments)


def overrun():
    code = 'extern "C" __global__ void clear(int* values) { values[threadIdx.x] = 0; }'
    with emulated_gpu() as (backend, _):
        module = sys.modules["cupy"].RawModule(code=code, options=("--fmad=false",))
        module.get_function("clear")((1,), (32,), (backend.zeros(31, np.int32),))


def sanitized(call):
    library = subprocess.check_output(["g++", "-print-file-name=libasan.so"], text=True).strip()
    options = "detect_leaks=0:detect_stack_use_after_return=0:quarantine_size_mb=16"
    return subprocess.run(
        [sys.executable, "-c", f"from tests.kernels.test_sanitizer import *; {call}"],
        env={**os.environ, "LD_PRELOAD": library, "ASAN_OPTIONS": options},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize("family", sorted(set(map(family_of, all_kernels()))))
def test_family_is_clean(family):
    result = sanitized(f"run_family({family!r})")
    assert result.returncode == 0, result.stderr


def test_a_write_past_the_end_is_reported():
    assert "heap-buffer-overflow" in sanitized("overrun()").stderr
