import numpy as np

TOLERANCE = {"convolve": 1e-4}


def convolve(rng):
    for height, width, size, inputs, outputs, has_coarse in [
        (1, 1, 3, 5, 16, False),
        (5, 13, 3, 7, 32, False),
        (3, 7, 2, 12, 16, False),
        (4, 6, 1, 3, 48, True),
        (2, 8, 3, 2, 16, True),
    ]:
        stride = 2 if size == 2 else 1
        coarse = (height // 2, width // 2, outputs) if has_coarse else (0, 0, 0)
        shapes = (stride * height, stride * width, inputs), (size, size, inputs, outputs), outputs, coarse
        arrays = [rng.standard_normal(shape, np.float32) for shape in shapes]
        yield *arrays, size != 3 or has_coarse, np.full((height, width, outputs), np.nan, np.float32)
