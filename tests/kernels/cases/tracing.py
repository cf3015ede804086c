import numpy as np

from vinbatch.kernels.reference.tracing import CELL, PATCH, PHASES, SUBPIXELS, TAPS


def match_patches(rng):
    rough = rng.random((41, 52))
    smooth = 255 * sum(np.roll(rough, shift, (0, 1)) for shift in np.ndindex(3, 3)) / 9
    extreme = 255 * (rough > 0.5)
    pairs = [(smooth, np.roll(smooth, (1, -2), (0, 1)) + 5), (extreme, 255 - extreme), (0 * rough, 0 * rough)]
    for pair, count in zip([*pairs, pairs[0]], (30, 10, 3, 0), strict=True):
        first, second = (np.clip(picture, 0, 255).astype(np.int16) for picture in pair)
        first[10:19, 20:35] = second[14:30, 5:12] = -1
        corners = rng.integers(1, np.array(first.shape[::-1]) - PATCH, (count, 2), np.int32)
        guesses = rng.integers(-3 * SUBPIXELS, 3 * SUBPIXELS, (count, 5, 2), np.int32)
        guesses[::7, 0] *= 20
        yield first, second, corners, guesses, np.ones((count, 7), np.float32)


def advance_points(rng):
    for width, height, count in [(1, 1, 5), (37, 22, 300), (48, 64, 200), (8, 8, 0)]:
        cells = -(-height // CELL), -(-width // CELL)
        points = (rng.uniform(-1, 1, (count, 2)) + rng.random((count, 2)) * (width, height)).astype(
            np.float32
        )
        steps = rng.choice(np.uint8([0, 0, 0, 2, 255]), count)
        flow = rng.normal(0, 3, (*cells, 2)).astype(np.float32)
        yield points, steps, flow, rng.random(cells) < 0.2, rng.random((height, width)) < 0.4, 7


def sample_planes(rng):
    taps = rng.random((PHASES + 1, TAPS), np.float32)
    for dtype, peak, height, width, shift, count in [
        (np.uint8, 255, 1, 1, (0, 0), 4),
        (np.uint8, 255, 13, 21, (1, 1), 150),
        (np.uint16, 65535, 9, 30, (2, 0), 150),
        (np.float32, 40, 17, 8, (0, 0), 150),
        (np.float32, 1, 3, 3, (0, 0), 0),
    ]:
        chroma = -(-height >> shift[1]), -(-width >> shift[0])
        planes = tuple(
            (peak * rng.random(shape)).astype(dtype) for shape in ((height, width), chroma, chroma)
        )
        points = rng.uniform(-3, (width + 3, height + 3), (count, 2)).astype(np.float32)
        points[::5] = np.rint(2 * points[::5]) / 2
        yield planes, shift, rng.random((height, width)) < 0.3, points, taps, np.ones((count, 4), np.float32)
