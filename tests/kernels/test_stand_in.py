"""The stand-in for CuPy, checked against the real one, which can do all but compute without a GPU."""

import inspect
import itertools
from types import SimpleNamespace

import cupy as real_cupy
import numpy as np
import pytest

from tests.emulator import emulated_gpu

DTYPES = bool, np.uint8, np.int16, np.uint16, np.int32, np.int64, np.float32, np.float64


@pytest.fixture(scope="module")
def gpu():
    with emulated_gpu() as (backend, device):
        yield SimpleNamespace(cupy=backend.xp, device=device, backend=backend)


def real_array(shape, dtype):
    """Return a real CuPy array at a made-up address. Its views and types can be asked for."""
    memory = real_cupy.cuda.UnownedMemory(4096, 2**20, None, 0)
    return real_cupy.ndarray(shape, dtype, real_cupy.cuda.MemoryPointer(memory, 0))


def result_type(name, dtypes):
    """Return the type that CuPy's own table of loops gives for operands of these types."""
    for loop in getattr(real_cupy, name).types:
        operands, result = loop.split("->")
        if all(map(np.can_cast, dtypes, operands)):
            return np.dtype(result)
    return None


def test_ufuncs_promote_types_as_cupy_does(gpu):
    ufuncs = {name: value for name, value in vars(gpu.cupy).items() if type(value).__name__ == "ufunc"}
    assert len(ufuncs) > 20
    for name, ufunc in ufuncs.items():
        for dtypes in itertools.product(DTYPES, repeat=getattr(real_cupy, name).nin):
            try:
                found = ufunc(*(gpu.cupy.ones(1, dtype) for dtype in dtypes)).dtype
            except TypeError:
                continue  # refusing more than CuPy is safe
            assert found == result_type(name, dtypes), (name, dtypes)


@pytest.mark.parametrize(
    "view",
    [
        lambda a: a[1, 2, 3],
        lambda a: a[1:, ::2],
        lambda a: a[..., None, 0],
        lambda a: a[::-1][2],
        lambda a: a.transpose(2, 0, 1),
        lambda a: a.reshape(-1)[8:16].view(np.int32).reshape(1, 2),
        lambda a: a[:0],
    ],
)
def test_views_are_laid_out_as_cupy_lays_them_out(gpu, view):
    ours, theirs = (view(make((3, 4, 8), np.uint8)) for make in (gpu.cupy.empty, real_array))
    assert isinstance(ours, gpu.cupy.ndarray)
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert ours.flags.c_contiguous == theirs.flags.c_contiguous


def test_positional_parameters_are_in_the_order_of_cupy(gpu):
    for name, ours in vars(gpu.cupy).items():
        if inspect.isfunction(ours) and inspect.isfunction(theirs := getattr(real_cupy, name)):
            parameters = inspect.signature(ours).parameters.values()
            positional = [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
            assert positional == list(inspect.signature(theirs).parameters)[: len(positional)], name


def test_what_cupy_lacks_is_refused(gpu):
    array, mask = gpu.cupy.ones((2, 2), np.float32), gpu.cupy.ones(2, bool)
    for call in (
        lambda: array.max(initial=0),
        lambda: array.take(mask.astype(np.int32), mode="clip"),
        lambda: gpu.cupy.add(array, array, where=mask),
        lambda: gpu.cupy.where(mask, array, np.ones(2)),
        lambda: array[mask, mask],
        lambda: array + [1, 2],  # noqa: RUF005
    ):
        with pytest.raises((TypeError, IndexError)):
            call()


def test_a_result_stays_on_the_device_and_hidden_waits_are_counted(gpu):
    array, counters = gpu.cupy.ones(4, np.float32), gpu.device.counters
    before = counters.downloads
    total = (array * 2).sum()
    assert isinstance(total, gpu.cupy.ndarray)
    assert counters.downloads == before
    assert total > 7
    assert array[array > 0].shape == (4,)
    assert counters.downloads == before + 2


def test_several_arrays_travel_in_one_transfer(gpu):
    arrays = [np.arange(6, dtype=np.int16).reshape(2, 3).T, np.zeros((0, 2), np.float32), np.eye(3) > 0]
    counters = gpu.device.counters
    before = counters.uploads, counters.downloads
    for found, array in zip(gpu.backend.download_all(gpu.backend.upload_all(arrays)), arrays, strict=True):
        np.testing.assert_array_equal(found, array, strict=True)
    assert (counters.uploads, counters.downloads) == (before[0] + 1, before[1] + 1)
