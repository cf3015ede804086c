"""The parts of `cupy.cuda` that the launchers use."""

from types import SimpleNamespace as _Namespace

from cupy import _card
from tests.emulator.device import NAME as _NAME


def alloc_pinned_memory(size):
    _card.check()
    with _card.on_device():  # CuPy takes it from a pool
        return bytearray(b"\xa5") * size


class Event:
    done = True


class Stream:
    def record(self):
        return Event()


def get_current_stream():
    return Stream()


compiler = _Namespace(CompileException=_card.CompileException)
driver = _Namespace(CUDADriverError=_card.CUDADriverError, get_build_version=lambda: 12090)
memory = _Namespace(OutOfMemoryError=_card.OutOfMemoryError)
runtime = _Namespace(
    CUDARuntimeError=_card.CUDARuntimeError,
    deviceSynchronize=_card.wait,
    getDevice=lambda: 0,
    getDeviceCount=lambda: 1,
    getDeviceProperties=lambda device: {"name": _NAME.encode(), "totalGlobalMem": _card.CARD.total_bytes},
)
