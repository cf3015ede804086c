"""A small piece of real work, by which a backend is checked and timed."""

import numpy as np

from vinbatch.job.errors import DeviceError
from vinbatch.kernels.reference.patchmatch import CHANNELS, VALUED, patch_match, vote
from vinbatch.kernels.table import REFERENCE, Backend

_RADIUS = 2


def trial(backend: Backend, side: int) -> np.ndarray:
    """Match and vote on a hole of `side` pixels square in noise, and return the picture."""
    margin = 3 * _RADIUS + side // 2
    shape = (1, side + 2 * margin, side + 2 * margin)
    rng = np.random.default_rng(0)
    noise = rng.integers(0, 256, (*shape, CHANNELS), np.uint8)
    noise[..., -1] = VALUED

    def inset(by: int) -> np.ndarray:
        return np.pad(np.ones((1, shape[1] - 2 * by, shape[2] - 2 * by), bool), ((0, 0), (by, by), (by, by)))

    targets, usable = inset(margin - _RADIUS), inset(_RADIUS) & ~inset(margin - _RADIUS)
    start = np.where(targets, rng.choice(np.flatnonzero(usable), shape), -1).astype(np.int32)
    volume, match, cost = map(backend.upload, (noise, start, np.full_like(start, -1)))
    centres, holes = (
        backend.upload(np.flatnonzero(mask).astype(np.int32)) for mask in (targets, inset(margin))
    )
    backend[patch_match](volume, backend.upload(usable), centres, match, cost, _RADIUS, 0, 1, side, 2, 0)
    backend[vote](volume, holes, match, cost, _RADIUS, 0)
    return backend.download(volume)


def check(backend: Backend) -> None:
    """Raise DeviceError unless the backend gives exactly the reference's result on a small trial."""
    if not np.array_equal(trial(backend, 16), trial(REFERENCE, 16)):
        raise DeviceError(f"{backend.device} computes other results than the reference")
