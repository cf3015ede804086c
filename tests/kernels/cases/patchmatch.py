import numpy as np
from scipy import ndimage

from vinbatch.kernels.reference.patchmatch import VALUED, WORST

# Shape, radius, frame radius, the features' possible values, and the share of the hole that is valued.
_KINDS = [
    ((9, 14, 21), 2, 2, range(256), 0.7),
    ((1, 24, 31), 3, 0, range(256), 1.0),
    ((5, 8, 12), 1, 1, [0, 255], 0.0),
    ((3, 8, 10), 1, 0, [9], 1.0),
    ((1, 1, 2), 0, 0, [0, 255], 0.0),
    ((9, 12, 26), 5, 4, [0, 255], 0.5),
]


def _problems(rng):
    """Yield volumes whose right half is hole, with matches at random."""
    for shape, radius, frame_radius, values, share in _KINDS:
        patch = 2 * frame_radius + 1, 2 * radius + 1, 2 * radius + 1
        known = np.broadcast_to(np.arange(shape[2]) < shape[2] // 2, shape)
        volume = rng.choice(values, (*shape, 8)).astype(np.uint8)
        volume[..., -1] = VALUED * (known | (rng.random(shape) < share))
        usable = ndimage.minimum_filter(known, patch, mode="constant")
        inside = ndimage.minimum_filter(np.ones(shape, bool), patch, mode="constant")
        targets, holes = (np.flatnonzero(inside & ~mask).astype(np.int32) for mask in (usable, known))
        match = np.full(shape, -1, np.int32)
        match.flat[targets] = rng.choice(np.flatnonzero(usable), len(targets))
        yield volume, usable, targets, holes, match, (radius, frame_radius)


def _costs(rng, match, choices):
    return np.where(match >= 0, rng.choice(choices, match.shape), -1).astype(np.int32)


def patch_match(rng):
    for number, (volume, usable, targets, _, match, radii) in enumerate(_problems(rng)):
        cost = np.full_like(match, -1)
        spacing, span, sweeps = 1 + number // 2 % 2, [20, 3, 0][number % 3], 1 + number % 2
        yield volume, usable, targets, match, cost, *radii, spacing, span, sweeps, number**9
    yield volume, usable, targets[:0], match, cost, *radii, 1, 4, 1, 0


def vote(rng):
    for volume, _, _, holes, match, radii in _problems(rng):
        for choices in (range(-1, 3000), [-1, 0, 0, 0, 0, 0, 0, 0, 0, WORST], [0], [-1]):
            yield volume, holes, match, _costs(rng, match, choices), *radii
    yield volume, holes[:0], match, _costs(rng, match, [0]), *radii


def best_sources(rng):
    for _, _, _, holes, match, radii in _problems(rng):
        for choices in (range(3000), [0, 1], [WORST]):
            yield holes, match, _costs(rng, match, choices), *radii
    yield holes[:0], match, _costs(rng, match, [0]), *radii
