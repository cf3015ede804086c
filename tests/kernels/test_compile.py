"""NVRTC turns every `.cu` file into machine code for Turing, Ampere, Hopper and Blackwell."""

import re
from unittest import mock

import pytest
from cupy._core import core
from cupy.cuda import compiler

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


@pytest.mark.parametrize("arch", ["75", "80", "90", "120"])
@pytest.mark.parametrize("family", families())
def test_family_compiles(family, arch):
    code = source_of(family)
    binary = cubin(code, arch)
    assert binary.startswith(b"\x7fELF")
    # A kernel without extern "C" compiles, but cannot be found by its name.
    assert len(re.findall(r"__global__", code)) == len(re.findall(r'extern "C" __global__', code)) > 0


def test_a_broken_line_does_not_compile():
    code = source_of(families()[0]).replace("threadIdx.x", "threadIdx.w", 1)
    with pytest.raises(compiler.CompileException, match='no member "w"'):
        cubin(code, "80")
