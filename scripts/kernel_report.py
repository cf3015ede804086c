"""Registers, spills and shared memory of every CUDA kernel, from ptxas. It needs no GPU.

    python -m scripts.kernel_report [--arch 80]

The exit status is 1 if a kernel spills registers to memory.
"""

import argparse
import importlib
import pkgutil
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import vinbatch
from vinbatch.kernels.cuda.launch import OPTIONS, families, source_of, with_headers
from vinbatch.kernels.portable.language import PORTABLE_KERNELS
from vinbatch.kernels.portable.translate import sample_types, translate


class Usage(NamedTuple):
    """What one kernel needs. Sizes are in bytes, and the stack is for each thread."""

    registers: int
    spilled: int
    stack: int
    shared: int


def portable_kernels() -> list[Callable[..., None]]:
    """Import every module of the package that defines a portable kernel, and return the kernels."""
    for module in pkgutil.walk_packages(vinbatch.__path__, "vinbatch."):
        file = Path(vinbatch.__path__[0]).parent.joinpath(*module.name.split(".")).with_suffix(".py")
        if file.exists() and "\n@portable\n" in file.read_text(encoding="utf-8"):
            importlib.import_module(module.name)
    return [kernel for kernel in PORTABLE_KERNELS if kernel.__module__.startswith("vinbatch.")]


def all_portable_source() -> str:
    """Return every portable kernel, for every sample type, as one CUDA C text."""
    parts = ['#include "portable.cuh"']
    for kernel in portable_kernels():
        for sample in (samples := sample_types(kernel)):
            translation = translate(kernel, sample)
            name = f"{kernel.__module__.rpartition('.')[2]}__{translation.name}"
            name += f"__{sample}" * (len(samples) > 1)
            code = translation.cuda.replace(f") {translation.name}(", f") {name}(")
            parts.append(f"namespace of_{name} {{\n{code}}}")
    return with_headers("\n".join(parts))


def measure(code: str, arch: str) -> dict[str, Usage]:
    """Compile CUDA C to machine code with NVRTC, and return what ptxas says of each kernel."""
    from cupy_backends.cuda.libs import nvrtc

    program = nvrtc.createProgram(code, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*OPTIONS, "-ftz=true", f"-arch=sm_{arch}", "--ptxas-options=-v"])
        log = nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError as error:
        raise RuntimeError(nvrtc.getProgramLog(program)) from error
    finally:
        nvrtc.destroyProgram(program)
    found = {}
    for entry in log.split("Compiling entry function '")[1:]:
        units = "registers", "bytes spill stores", "bytes stack frame", "bytes smem"
        numbers = (sum(map(int, re.findall(rf"(\d+) {unit}", entry))) for unit in units)
        found[entry.partition("'")[0]] = Usage(*numbers)
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arch", default="80", help="compute capability, as 80 for an A100")
    arch, usages = parser.parse_args().arch, {}
    for code in (*map(source_of, families()), all_portable_source()):
        usages |= measure(code, arch)
    print(f"{'kernel':48}" + "".join(f"{field:>11}" for field in Usage._fields))
    for name, usage in sorted(usages.items()):
        print(f"{name:48}" + "".join(f"{number:11}" for number in usage))
    return int(any(usage.spilled for usage in usages.values()))


if __name__ == "__main__":
    sys.exit(main())
