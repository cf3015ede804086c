"""Compiled modules and kernels. Launches are checked for what CUDA would refuse or misread."""

import ctypes
import math
import threading

import numpy as np

from cupy._arrays import ndarray
from cupy._card import CARD, CompileException, CUDADriverError, check, on_device
from tests.emulator import build
from tests.emulator.device import ORDERS

_MAX_GRID = (2**31 - 1, 65535, 65535)
_MAX_BLOCK = (1024, 1024, 64)
_MAX_THREADS = 1024
_MAX_SHARED = 48 * 1024
_ONE_GRID_AT_A_TIME = threading.Lock()


class RawModule:
    def __init__(self, *, code, options=()):
        if "--fmad=false" not in options:
            raise ValueError("the emulator never fuses a multiply and an add")
        self._code = code
        self._library = None

    def compile(self):
        try:
            with on_device():
                self._library = self._library or build.load(self._code)
        except build.BuildError as error:
            raise CompileException(str(error)) from None

    def get_function(self, name):
        self.compile()
        return RawKernel(self._library, name)


class RawKernel:
    def __init__(self, library, name):
        if not hasattr(library, f"{name}_kernel"):
            raise CUDADriverError(f"CUDA_ERROR_NOT_FOUND: named symbol not found: {name}")
        self.name = name
        self._entry = ctypes.byref(ctypes.c_char.in_dll(library, f"{name}_kernel"))
        signature = ctypes.c_char_p.in_dll(library, f"{name}_signature").value.decode()
        half = len(signature) // 2
        self._parameters = list(zip(signature[:half], map(np.dtype, signature[half:]), strict=True))

    def __call__(self, grid, block, args, *, shared_mem=0):
        if CARD.replaying:
            CARD.counters.launches += 1
            return
        with on_device():
            self._run(grid, block, args, shared_mem)

    def _run(self, grid, block, args, shared_mem):
        check()
        grid, block = _extent(grid, _MAX_GRID), _extent(block, _MAX_BLOCK)
        if math.prod(block) > _MAX_THREADS or not 0 <= shared_mem <= _MAX_SHARED:
            raise CUDADriverError("CUDA_ERROR_INVALID_VALUE: too many threads or too much shared memory")
        if len(args) != len(self._parameters):
            raise TypeError(f"{self.name} takes {len(self._parameters)} arguments, not {len(args)}")
        values = [self._pack(position, value) for position, value in enumerate(args)]
        pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        with _ONE_GRID_AT_A_TIME:
            CARD.counters.launches += 1
            order = ORDERS.index(CARD.order)
            fault = build.runtime().launch(self._entry, pointers, grid, block, int(shared_mem), order)
        if fault:
            raise AssertionError(f"{self.name}: {fault.decode()}")

    def _pack(self, position, value):
        kind, dtype = self._parameters[position]
        is_pointer = kind == "*"
        if not isinstance(value, ndarray if is_pointer else np.generic) or value.dtype != dtype:
            wanted = f"a device array of {dtype}" if is_pointer else f"a {dtype}"
            given = f"{type(value).__module__}.{type(value).__name__} {getattr(value, 'dtype', '')}"
            raise TypeError(f"argument {position} of {self.name} must be {wanted}, not {given}")
        if not is_pointer:
            return ctypes.create_string_buffer(value.tobytes(), 8)
        if not value.flags.c_contiguous:
            raise ValueError(f"argument {position} of {self.name} is not contiguous")
        return ctypes.c_void_p(value._memory.ctypes.data if value.size else None)


def _extent(axes, limits):
    if not isinstance(axes, tuple) or not 1 <= len(axes) <= 3:
        raise TypeError("a grid or block is a tuple of one to three numbers")
    if not all(1 <= axis <= limit for axis, limit in zip(axes, limits, strict=False)):
        raise CUDADriverError(f"CUDA_ERROR_INVALID_VALUE: {axes} is not within {limits}")
    return (ctypes.c_uint * 3)(*axes, *[1] * (3 - len(axes)))
