"""Feeding every version of a kernel the inputs in `cases/FAMILY.py`, and comparing what comes out."""

import functools
import importlib

import numpy as np

from vinbatch.kernels.table import REFERENCE


def family_of(kernel):
    return kernel.__module__.rpartition(".")[2]


def label(kernel):
    return f"{family_of(kernel)}.{kernel.__name__}"


@functools.cache
def cases_of(kernel):
    cases = list(getattr(_cases_module(kernel), kernel.__name__)(np.random.default_rng(2013)))
    assert cases, f"{label(kernel)} has no cases"
    return cases


def run_kernel(backend, kernel, arguments):
    """Return the kernel's result and its arguments after the call, all on the host."""
    uploaded = _map_arrays(lambda array: backend.upload(array.copy()), arguments)
    result = backend[kernel](*uploaded)
    return _map_arrays(backend.download, (result, *uploaded))


def assert_parity(backend, kernel):
    tolerance = getattr(_cases_module(kernel), "TOLERANCE", {}).get(kernel.__name__, 0)
    for number, (arguments, expected) in enumerate(zip(cases_of(kernel), _expected(kernel), strict=True)):
        for position, pair in enumerate(zip(run_kernel(backend, kernel, arguments), expected, strict=True)):
            what = f"argument {position - 1}" if position else "result"
            _assert_same(*pair, tolerance, f"{label(kernel)}, case {number}, {what}")


@functools.cache
def _expected(kernel):
    return [run_kernel(REFERENCE, kernel, arguments) for arguments in cases_of(kernel)]


def _cases_module(kernel):
    return importlib.import_module(f"tests.kernels.cases.{family_of(kernel)}")


def _map_arrays(function, value):
    if isinstance(value, tuple | list):
        parts = [_map_arrays(function, part) for part in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    return function(value) if hasattr(value, "shape") and not np.isscalar(value) else value


def _assert_same(found, expected, tolerance, where):
    if isinstance(expected, tuple | list):
        for index, pair in enumerate(zip(found, expected, strict=True)):
            _assert_same(*pair, tolerance, f"{where}[{index}]")
        return
    strict = isinstance(expected, np.ndarray)
    if tolerance and np.asarray(expected).dtype.kind == "f":
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=where, strict=strict)
    else:
        np.testing.assert_array_equal(found, expected, err_msg=where, strict=strict)
