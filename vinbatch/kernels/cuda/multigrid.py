"""Launchers of the multigrid steps."""

from vinbatch.kernels.cuda.launch import CudaModule
from vinbatch.kernels.table import DeviceArray

_MODULE = CudaModule("multigrid")


def relax(values: DeviceArray, weights: DeviceArray, rhs: DeviceArray, sweeps: int) -> None:
    """Run `sweeps` red-black Gauss-Seidel sweeps of the Poisson equation on `values`, in place."""
    for half in range(2 * sweeps):
        _MODULE.launch_each("relax_colour", weights.size // 3, values, weights, rhs, *values.shape, half % 2)


def coarsen_weights(weights: DeviceArray, coarse: DeviceArray) -> None:
    """Write the Poisson equation's weights for the half-size grid into `coarse`."""
    _MODULE.launch_each("coarsen_weights", coarse.size, weights, coarse, *weights.shape[1:])


def coarsen_residual(
    values: DeviceArray, weights: DeviceArray, rhs: DeviceArray, coarse: DeviceArray
) -> None:
    """Write the Poisson equation's residual, summed over 2 x 2 blocks, into `coarse`."""
    _MODULE.launch_each("coarsen_residual", coarse.size, values, weights, rhs, coarse, *values.shape)


def add_coarse(values: DeviceArray, weights: DeviceArray, coarse: DeviceArray) -> None:
    """Add the half-size grid's correction `coarse` to the active pixels of `values`, in place."""
    _MODULE.launch_each("add_coarse", values.size, values, weights, coarse, *values.shape)
