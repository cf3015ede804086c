"""Reference, Numba and CUDA agree. Where there is a GPU, the CUDA runs on it."""

import inspect

import pytest

from tests.emulator import emulated_gpu
from tests.emulator.device import ORDERS
from tests.kernels.parity import assert_parity, label
from vinbatch.kernels.backends import gpu_problem, open_backend
from vinbatch.kernels.table import CPU, all_kernels

pytestmark = pytest.mark.parametrize("kernel", all_kernels(), ids=label)


def parameters(function):
    return list(inspect.signature(getattr(function, "py_func", function)).parameters)


def test_cpu_version_equals_the_reference(kernel):
    assert parameters(CPU[kernel]) == parameters(kernel)
    assert_parity(CPU, kernel)


def test_cuda_version_equals_the_reference(kernel):
    if gpu_problem() is None:
        assert_parity(open_backend("gpu"), kernel)
    with emulated_gpu() as (backend, device):
        assert parameters(backend[kernel]) == parameters(kernel)
        for device.order in ORDERS:
            assert_parity(backend, kernel)
        assert device.counters.launches
