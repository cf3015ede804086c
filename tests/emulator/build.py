"""Compiling CUDA C for the CPU with g++. Results are cached by content."""

import ctypes
import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
_CACHE = HERE / "__pycache__" / "objects"
_FLAGS = ("-std=c++17", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-exceptions", "-fcf-protection=none")
_AS_ON_A_GPU = ("-ffp-contract=off", "-fno-strict-aliasing", "-fno-math-errno", "-msse4.1")
_SANITIZE = ("-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
_KERNEL = re.compile(r"__global__\s+void\s+(?:__launch_bounds__\(.*?\)\s*)?(\w+)\s*\(")
_DYNAMIC_SHARED = re.compile(r"extern\s+__shared__\s+(?:__align__\(\d+\)\s+)?([\w ]+?)\s+(\w+)\[\];")


class BuildError(Exception):
    """g++ refused the code."""


def runtime_path():
    return _build((HERE / "runtime.cpp").read_text(), ("-O2",))


@functools.cache
def runtime():
    library = ctypes.CDLL(str(runtime_path()), ctypes.RTLD_GLOBAL)
    library.launch.restype = ctypes.c_char_p
    return library


def load(code):
    """Return the library of a `.cu` text, instrumented if this process runs under AddressSanitizer."""
    runtime()
    # The one declaration that C++ has no way to spell. The rest is compiled as it stands.
    body = _DYNAMIC_SHARED.sub(r"\1* const \2 = static_cast<\1*>(emulator::dynamic_shared);", code)
    exports = "".join(f"\nEXPORT_KERNEL({name})" for name in _KERNEL.findall(code))
    checks = _SANITIZE if hasattr(ctypes.CDLL(None), "__asan_init") else ("-O2",)
    return ctypes.CDLL(str(_build(f'#include "cuda.h"\n#line 1\n{body}{exports}', _AS_ON_A_GPU + checks)))


def _build(code, flags):
    headers = [path.read_text() for path in sorted(HERE.glob("*.h"))]
    target = _CACHE / f"{hashlib.sha256(repr((code, _FLAGS, flags, headers)).encode()).hexdigest()[:24]}.so"
    if target.exists():
        return target
    _CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=_CACHE) as folder:
        partial = Path(folder) / target.name
        command = ["g++", *_FLAGS, *flags, f"-I{HERE}", "-x", "c++", "-", "-o", partial]
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        result = subprocess.run(command, input=code, capture_output=True, text=True, env=plain)
        if result.returncode:
            raise BuildError(result.stderr)
        partial.replace(target)
    return target
