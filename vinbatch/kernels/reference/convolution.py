"""One layer of a convolutional network, in NumPy."""

import numpy as np

from vinbatch.kernels.table import DeviceArray, kernel


@kernel
def convolve(
    image: DeviceArray,
    weights: DeviceArray,
    bias: DeviceArray,
    coarse: DeviceArray,
    rectify: bool,
    result: DeviceArray,
) -> None:
    """Correlate an (H, W, C) float32 image with (size, size, C, K) weights and add the (K,) bias.

    Sizes 1 and 3 keep the image's size, with zeros beyond its border. Size 2 has a stride of 2, and halves
    it. Unless it is empty, the (h / 2, w / 2, K) `coarse` is added to the (h, w, K) `result`, each of its
    pixels to four. With `rectify`, negative results become zero. K is a multiple of 16.
    """
    size, (height, width, _) = len(weights), result.shape
    stride, border = (2, 0) if size == 2 else (1, size // 2)
    padded = np.pad(image, ((border, border), (border, border), (0, 0)))
    result[:] = bias
    if coarse.size:
        result += coarse.repeat(2, axis=0).repeat(2, axis=1)
    for row, column in np.ndindex(size, size):
        result += padded[row::stride, column::stride][:height, :width] @ weights[row, column]
    if rectify:
        np.maximum(result, 0, out=result)
