"""The small U-Net that finds marks which last one frame, and estimates the grey levels that they add.

`scripts/train_marks` trains its weights on generated scenes. Running it needs only the backend.
"""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from vinbatch.kernels.portable.language import Float2, Float3, Int2, grid, portable
from vinbatch.kernels.reference.convolution import convolve
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.masks.detect.features import Comparison

DIRT, SHORT_SCRATCH, LONG_SCRATCH, DROPOUT = range(4)  # the classes of marks
DIRECT_SCALE = 2.0  # the unit of the network's direct estimate, in multiples of the grain


class Layer(NamedTuple):
    """A convolution. Size 2 has a stride of 2. `coarse` is added to its result at twice its own size."""

    name: str
    source: str
    size: int
    channels: int
    coarse: str | None = None


# Every layer but the last ends in a ReLU. The last has three values for each of its four pixels (the log odds
# of a mark, a factor on the frame's difference, and a direct estimate), and then the score of each class.
LAYERS = (
    Layer("half_in", "input", 2, 32),
    Layer("quarter_in", "half_in", 2, 32),
    Layer("quarter", "quarter_in", 3, 32),
    Layer("eighth_in", "quarter", 2, 48),
    Layer("eighth", "eighth_in", 3, 48),
    Layer("sixteenth_in", "eighth", 2, 48),
    Layer("sixteenth", "sixteenth_in", 3, 48),
    Layer("sixteenth_out", "sixteenth", 3, 48),
    Layer("eighth_sum", "eighth", 1, 48, "sixteenth_out"),
    Layer("eighth_out", "eighth_sum", 3, 32),
    Layer("quarter_sum", "quarter", 1, 32, "eighth_out"),
    Layer("quarter_out", "quarter_sum", 3, 32),
    Layer("half_sum", "half_in", 1, 32, "quarter_out"),
    Layer("output", "half_sum", 3, 16),
)
WEIGHTS_FILE = files(__package__) / "network.npz"


class Prediction(NamedTuple):
    """What the network says of each pixel, as (H, W) arrays on the backend."""

    log_odds: DeviceArray  # float32, that a mark covers it
    added: DeviceArray  # float32 grey levels that the mark adds, if there is one
    classes: DeviceArray  # int32, the mark's most likely class


def predict_marks(backend: Backend, comparison: Comparison) -> Prediction:
    """Run the network on a frame's comparison with its neighbours."""
    values, no_coarse = {"input": comparison.features}, backend.empty((0, 0, 0), np.float32)
    for layer, (weights, bias) in zip(LAYERS, _uploaded_weights(backend), strict=True):
        source, stride = values[layer.source], 2 if layer.size == 2 else 1
        result = backend.empty(
            (source.shape[0] // stride, source.shape[1] // stride, layer.channels), np.float32
        )
        coarse = values[layer.coarse] if layer.coarse else no_coarse
        backend[convolve](source, weights, bias, coarse, layer is not LAYERS[-1], result)
        values[layer.name] = result
    shape = comparison.noise.shape
    prediction = Prediction(*(backend.empty(shape, dtype) for dtype in (np.float32, np.float32, np.int32)))
    backend[unpack_output](values["output"], comparison.difference, comparison.noise, *prediction)
    return prediction


@cache
def _uploaded_weights(backend: Backend) -> list[tuple[DeviceArray, DeviceArray]]:
    """Return each layer's weights and bias in the backend's memory."""
    with WEIGHTS_FILE.open("rb") as file, np.load(file) as stored:
        names = [f"{layer.name}.{part}" for layer in LAYERS for part in ("weights", "bias")]
        arrays = backend.upload_all([stored[name].astype(np.float32) for name in names])
    return list(zip(arrays[::2], arrays[1::2], strict=True))


@portable
def unpack_output(
    output: Float3, difference: Float2, noise: Float2, log_odds: Float2, added: Float2, classes: Int2
) -> None:
    """Turn the last layer's half-size output into the three full-size arrays of a `Prediction`."""
    for y, x in grid(*noise.shape):
        row, column, phase = y // 2, x // 2, 2 * (y % 2) + x % 2
        log_odds[y, x] = output[row, column, phase]
        direct = DIRECT_SCALE * noise[y, x] * output[row, column, 8 + phase]
        added[y, x] = output[row, column, 4 + phase] * difference[y, x] + direct
        best = 0
        for other in range(1, 4):
            if output[row, column, 12 + other] > output[row, column, 12 + best]:
                best = other
        classes[y, x] = best
