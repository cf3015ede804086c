"""A portable kernel means the same in plain Python, in Numba and in CUDA C."""

from math import floor, sqrt
from typing import NamedTuple

import numpy as np
import pytest

from tests.emulator import emulated_gpu
from tests.emulator.device import ORDERS
from vinbatch.kernels.portable.expressions import KernelSyntaxError
from vinbatch.kernels.portable.language import (
    Float1,
    Float2,
    Int1,
    Int2,
    Samples,
    atomic_add,
    atomic_max,
    blocks,
    clamp,
    grid,
    hash32,
    portable,
    threads,
)
from vinbatch.kernels.portable.translate import translate
from vinbatch.kernels.table import CPU

STEPS = 3, -5


class Scaled(NamedTuple):
    plane: Samples
    gain: float


def _divide(one: int, other: int) -> tuple[int, int]:
    return one // other, one % other


@portable
def integer_arithmetic(values: Int1, results: Int2, totals: Int1) -> None:
    for n in grid(len(values)):
        value = values[n]
        if value == 7:
            continue
        quotient, rest = _divide(value, STEPS[1])
        quotient, rest = rest, quotient
        results[n, 0], results[n, 1] = quotient, rest
        results[n, 2] = (value >> 1) + (-4 < value <= 9 and not value & 1) - int(value / 4) + floor(value / 4)
        results[n, 3] = hash32(int(value)) if value % 3 else clamp(abs(value), 2, 11)
        while value > 3:
            value -= STEPS[0]
            results[n, 4] += 1
        atomic_add(totals, 0, value)
        atomic_max(totals, 1, value)


@portable
def float_arithmetic(source: Scaled, results: Float2) -> None:
    for y, x in grid(*results.shape):
        row = results[y]
        row[x] = sqrt(source.plane[y, x] * source.gain + x / 3) - min(0.1 * y, x, 0.25)


@portable
def running_sums(values: Float2, spare: Float2) -> None:
    for row in blocks(len(values)):
        step = 1
        while step < values.shape[1]:
            for x in threads(values.shape[1]):
                spare[row, x] = values[row, x] + (values[row, x - step] if x >= step else 0.0)
            for x in threads(values.shape[1]):
                values[row, x] = spare[row, x]
            step *= 2


def results_everywhere(kernel, make_arguments):
    """Return the arguments after the call: in Python, on the CPU, and on the GPU in each thread order."""

    def move(function, value):
        if isinstance(value, Scaled):
            return value._replace(plane=function(value.plane))
        return function(value)

    kernel(*(plain := make_arguments()))
    CPU[kernel](*(on_cpu := make_arguments()))
    found = [plain, on_cpu]
    with emulated_gpu() as (backend, device):
        for device.order in ORDERS:
            backend[kernel](*(uploaded := [move(backend.upload, value) for value in make_arguments()]))
            found.append([move(backend.download, value) for value in uploaded])
    return found


def test_integers_follow_python():
    def arguments():
        return [np.arange(-150, 150, dtype=np.int32), np.zeros((300, 5), np.int32), np.zeros(2, np.int32)]

    plain, *others = results_everywhere(integer_arithmetic, arguments)
    assert plain[1].any(axis=0).all()
    for other in others:
        np.testing.assert_array_equal(other[1], plain[1])
        np.testing.assert_array_equal(other[2], plain[2])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_floats_are_the_same_to_the_bit_on_both_backends(dtype):
    plane = np.random.default_rng(0).uniform(0, 255, (9, 80)).astype(dtype)[:, ::2]
    plane.flags.writeable = False
    plain, on_cpu, *on_gpu = results_everywhere(
        float_arithmetic, lambda: [Scaled(plane, 0.3), np.zeros(plane.shape, np.float32)]
    )
    np.testing.assert_allclose(on_cpu[1], plain[1], atol=1e-5)
    for other in on_gpu:
        np.testing.assert_array_equal(other[1], on_cpu[1])


def test_the_stages_of_a_block_wait_for_each_other():
    for values, _ in results_everywhere(running_sums, lambda: list(np.ones((2, 2, 700), np.float32))):
        np.testing.assert_array_equal(values, [np.arange(1, 701)] * 2)


def test_arguments_of_the_wrong_type_are_refused():
    wrong = np.ones((2, 3), np.float64)
    with pytest.raises(TypeError):
        CPU[running_sums](wrong, wrong)
    with emulated_gpu() as (backend, _):
        for array in (backend.upload(wrong), wrong.astype(np.float32)):
            with pytest.raises(TypeError, match="values_ must be a device array of float32"):
                backend[running_sums](array, array)


def narrowing(values: Float1) -> None:
    for n in grid(len(values)):
        total = 0
        total += values[n]


def leaking(values: Float1) -> None:
    for _block in blocks(1):
        for n in threads(len(values)):
            last = values[n]
        values[0] = last


def slicing(values: Float1) -> None:
    for n in grid(len(values)):
        values[n] = values[1:][0]


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (narrowing, "float is given where int"),
        (leaking, "`last` has no value"),
        (slicing, "no expression like"),
    ],
)
def test_what_the_backends_would_read_differently_is_refused_with_its_line(kernel, message):
    with pytest.raises(KernelSyntaxError, match=message) as caught:
        translate(kernel)
    assert "test_portable.py:" in caught.value.__notes__[0]
