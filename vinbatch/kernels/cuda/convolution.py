"""Launcher of the convolution layer."""

from vinbatch.kernels.cuda.launch import CudaModule
from vinbatch.kernels.table import DeviceArray

_MODULE = CudaModule("convolution")
_LANES = 16  # output channels that one thread computes


def convolve(
    image: DeviceArray,
    weights: DeviceArray,
    bias: DeviceArray,
    coarse: DeviceArray,
    rectify: bool,
    result: DeviceArray,
) -> None:
    """Correlate an image with the weights, add the bias and the enlarged `coarse`, and maybe rectify."""
    flags = int(coarse.size > 0), int(rectify)
    arrays = image, weights, bias, coarse, result
    _MODULE.launch_each(
        "convolve", result.size // _LANES, *arrays, *image.shape, *result.shape, len(weights), *flags
    )
