"""NVRTC turns every kernel into machine code for cards from Pascal to Blackwell, with no spills."""

import re
from unittest import mock

import pytest
from cupy._core import core
from cupy.cuda import compiler

from scripts.kernel_report import all_portable_source, measure, portable_kernels
from vinbatch.kernels.cuda.launch import OPTIONS, families, source_of


class Unloaded(compiler.function.Module):
    """Keeps the machine code that would go to the driver."""

    def load(self, cubin):
        self.cubin = cubin


def cubin(code, arch):
    """Make the call behind `RawModule`, answering only its questions to the driver for it."""
    target = f"-arch=sm_{arch}", "cubin"
    with (
        mock.patch.object(compiler, "_get_arch", return_value=arch),
        mock.patch.object(compiler, "_get_arch_for_options_for_nvrtc", return_value=target),
        mock.patch.object(compiler, "function", Module=Unloaded),
        mock.patch.dict("os.environ", CUPY_CACHE_IN_MEMORY="1"),
    ):
        return core.compile_with_cache(code, OPTIONS, prepend_cupy_headers=False).cubin


@pytest.mark.parametrize("arch", ["60", "75", "90", "120"])
@pytest.mark.parametrize("family", families())
def test_family_compiles(family, arch):
    code = source_of(family)
    binary = cubin(code, arch)
    assert binary.startswith(b"\x7fELF")
    # A kernel without extern "C" compiles, but cannot be found by its name.
    assert len(re.findall(r"__global__", code)) == len(re.findall(r'extern "C" __global__', code)) > 0


def test_portable_kernels_compile_for_the_oldest_card():
    assert cubin(all_portable_source(), "60").startswith(b"\x7fELF")


def test_no_kernel_spills_registers_on_ampere():
    usages = {}
    for code in (*map(source_of, families()), all_portable_source()):
        usages |= measure(code, "80")
    assert len(usages) > len(portable_kernels()) > 0
    assert [name for name, usage in usages.items() if usage.spilled or not usage.registers] == []


def test_a_spill_is_reported():
    code = """extern "C" __global__ void __launch_bounds__(1024, 2) crowded(volatile float* values) {
        float kept[64];
        _Pragma("unroll") for (int n = 0; n < 64; ++n) kept[n] = values[n];
        _Pragma("unroll") for (int n = 0; n < 64; ++n) values[n] = kept[63 - n];
    }"""
    assert measure(code, "80")["crowded"].spilled


def test_a_broken_line_does_not_compile():
    code = source_of(families()[0]).replace("threadIdx.x", "threadIdx.w", 1)
    with pytest.raises(compiler.CompileException, match='no member "w"'):
        cubin(code, "80")
