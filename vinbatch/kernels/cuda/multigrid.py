"""Launchers of the multigrid steps."""

from vinbatch.kernels.cuda.launch import Module
from vinbatch.kernels.table import DeviceArray

_MODULE = Module("multigrid")


def relax(values: DeviceArray, springs: DeviceArray, load: DeviceArray, sweeps: int) -> None:
    for half in range(2 * sweeps):
        _MODULE.launch_each("relax_colour", springs.size // 3, values, springs, load, *values.shape, half % 2)


def coarsen_springs(springs: DeviceArray, coarse: DeviceArray) -> None:
    _MODULE.launch_each("coarsen_springs", coarse.size, springs, coarse, *springs.shape[1:])


def coarsen_residual(
    values: DeviceArray, springs: DeviceArray, load: DeviceArray, coarse: DeviceArray
) -> None:
    _MODULE.launch_each("coarsen_residual", coarse.size, values, springs, load, coarse, *values.shape)


def add_coarse(values: DeviceArray, springs: DeviceArray, coarse: DeviceArray) -> None:
    _MODULE.launch_each("add_coarse", values.size, values, springs, coarse, *values.shape)
