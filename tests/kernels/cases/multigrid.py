import numpy as np


def _systems(rng):
    """Yield values, springs, load and a coarse grid."""
    for channels, height, width, share in [
        (1, 1, 1, 1),
        (3, 7, 9, 0.7),
        (2, 1, 6, 1),
        (4, 12, 5, 1),
        (1, 4, 4, 0),
    ]:
        active = rng.random((height, width)) < share
        weights = np.zeros((3, height, width), np.float32)
        weights[0] = active * rng.choice([1e-6, 0.1, 50], active.shape)
        weights[1, :, :-1] = active[:, 1:] * active[:, :-1] * rng.random((height, width - 1))
        weights[2, :-1] = active[1:] * active[:-1] * rng.random((height - 1, width))
        values, load = rng.normal(size=(2, channels, height, width)).astype(np.float32)
        yield values, weights, load, rng.random((channels, (height + 1) // 2, (width + 1) // 2), np.float32)


def relax(rng):
    for sweeps, (values, weights, load, _) in enumerate(_systems(rng), 1):
        yield values, weights, load, sweeps


def coarsen_weights(rng):
    for _, weights, _, coarse in _systems(rng):
        yield weights, np.ones((3, *coarse.shape[1:]), np.float32)


def coarsen_residual(rng):
    yield from _systems(rng)


def add_coarse(rng):
    for values, weights, _, coarse in _systems(rng):
        yield values, weights, coarse
