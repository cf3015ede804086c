"""Filling one picture from itself, coarse to fine (Wexler et al. 2007, Newson et al. 2014).

At each size, a grid of patches over the hole looks for better sources and then votes on the hole's
pixels, in turn. Only the matches pass from one size to the next, so the result is made of the
picture's own samples.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill, match_rim, smooth_fill
from vinbatch.imaging.regions import dilate, outer_rim
from vinbatch.kernels.reference.patches import LARGEST_RADIUS, improve_field, vote_field
from vinbatch.kernels.table import Backend
from vinbatch.media.layout import Layout
from vinbatch.methods.exemplar.pyramid import Level, pyramid
from vinbatch.methods.exemplar.scene import fitting_radius, nearest_sources, pixel_states, upload_scene

# Weights of given and of missing pixels, for colour and for texture.
_WEIGHTS = (16, 6), (16, 16)
_TEXTURE_GAIN = 8
# A patch's say in the vote falls by this factor for each pixel that it lies deeper in the hole.
_TRUST_FALL = 1.3
_JUMP_REACHES = 1, 1, 2, 4, 8, 16, 32, 64
# Patches share this many sets of random jumps; a prime, so that no column of the grid repeats one.
_JUMP_SETS = 61
# The width of the cross-fade between patches in the result, over their spacing.
_FADE = 0.45


@dataclass(frozen=True)
class _Matches:
    """Patches on a grid whose first node is the picture's corner, and where each comes from."""

    shifts: np.ndarray  # (rows, columns, 2) steps x, y
    active: np.ndarray
    stride: int

    def doubled_at(self, nodes: np.ndarray) -> np.ndarray:
        """Return the shifts for positions x, y in a picture of twice the size."""
        last = np.array(self.active.shape[::-1]) - 1
        nearest = np.minimum((nodes + self.stride) // (2 * self.stride), last)
        return np.asarray(2 * self.shifts[nearest[..., 1], nearest[..., 0]])


def fill_still(
    canvas: np.ndarray,
    hole: np.ndarray,
    layout: Layout,
    backend: Backend,
    *,
    patch_size: int = 9,
    usable: np.ndarray | None = None,
) -> np.ndarray:
    """Return a copy of the canvas whose bool `hole` is filled with texture from the rest.

    Pixels outside the bool mask `usable` are neither copied nor matched. Where no whole patch is
    usable the hole is filled smoothly; with nothing to go by, it is mid grey.
    """
    usable = ~hole if usable is None else usable & ~hole
    fill = smooth_fill(canvas, usable)
    radius = fitting_radius(usable, min(patch_size // 2, LARGEST_RADIUS))
    if radius and hole.any():
        lab = layout.to_lab8(fill)
        levels = pyramid(Level([lab, _texture(lab, usable)], hole, usable), radius)
        matches = _match(levels.pop(), radius, None, 6, backend)
        while levels:
            rounds = 4 if len(levels) > 1 else 2
            matches = _match(levels.pop(), radius, matches, rounds, backend)
        rim = outer_rim(hole) & usable
        fill = match_rim(_compose(fill, hole | rim, matches), fill, rim)
    return np.where(hole[..., None], fill, canvas)


def _texture(lab: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return the local roughness across and down, which keeps smooth patches out of rough places."""
    slopes = [np.abs(cv2.Sobel(lab[..., 0], cv2.CV_32F, dx, 1 - dx, ksize=1)) for dx in (0, 1)]
    roughness = cv2.blur(harmonic_fill(cv2.merge(slopes), dilate(~usable, 1)), (5, 5))
    channels = [*cv2.split(np.sqrt(np.abs(roughness))), np.zeros_like(slopes[0])]
    return cv2.convertScaleAbs(cv2.merge(channels), alpha=_TEXTURE_GAIN)


def _match(level: Level, radius: int, coarser: _Matches | None, rounds: int, backend: Backend) -> _Matches:
    """Refine the coarser level's matches; without any, start from the smooth fill and search harder."""
    stride = radius if coarser else radius // 2
    state = pixel_states(level.hole, level.usable, radius)
    active = dilate(level.hole, radius)[::stride, ::stride]
    nodes = stride * np.indices(active.shape)[::-1].transpose(1, 2, 0)
    guess = nodes + radius + (coarser.doubled_at(nodes) if coarser else 0)
    guess = guess.clip(0, np.array(state.shape[::-1]) - 1)
    start = nearest_sources(state)[1][guess[..., 1], guess[..., 0]]
    trust = 2**16 * _TRUST_FALL ** -np.minimum(level.depth[::stride, ::stride], 4 * radius)
    warm_up = 0 if coarser else 3
    jumps = _jumps(warm_up + rounds, 1 if coarser else 3) @ (1, state.shape[1])

    scene = upload_scene(backend, level.layers, state, _WEIGHTS)
    field, trust, jumps = (
        backend.upload(array.astype(np.int32))
        for array in (np.where(active, start, -1), np.ceil(trust), jumps)
    )
    costs = backend.zeros(active.shape, np.int64)
    for index in range(warm_up + rounds):
        if index >= warm_up:
            backend[vote_field](scene, field, stride, costs, trust)
        field, costs = backend[improve_field](scene, field, stride, jumps[index])
    sources = np.dstack(np.divmod(backend.download(field), state.shape[1])[::-1]) - radius
    return _Matches((sources - nodes) * active[..., None], active, stride)


def _jumps(rounds: int, repeats: int) -> np.ndarray:
    """Return steps x, y to try in each round: the same on every call."""
    reaches = np.repeat(_JUMP_REACHES, repeats)[:, None]
    return np.random.default_rng(0).integers(-reaches, reaches + 1, (rounds, _JUMP_SETS, len(reaches), 2))


def _compose(canvas: np.ndarray, where: np.ndarray, matches: _Matches) -> np.ndarray:
    """Return the canvas with each pixel of `where` cross-faded from the four patches round it."""
    stride, (rows, columns), width = matches.stride, matches.active.shape, where.shape[1]
    at = np.flatnonzero(where)
    y, x = np.divmod(at, width)
    pixels, shifts = canvas.reshape(where.size, -1), matches.shifts @ (1, width)
    fade = np.exp(-0.5 * (np.arange(stride + 1, dtype=np.float32) / (_FADE * stride)) ** 2)
    total, summed = np.zeros(len(at), np.float32), np.zeros((len(at), pixels.shape[1]), np.float32)
    for i in (y // stride, np.minimum(y // stride + 1, rows - 1)):
        for j in (x // stride, np.minimum(x // stride + 1, columns - 1)):
            node = i * columns + j
            weight = fade[abs(y - i * stride)] * fade[abs(x - j * stride)] * matches.active.take(node)
            summed += weight[:, None] * pixels.take(at + shifts.take(node), axis=0)
            total += weight
    result, covered = pixels.copy(), total > 0
    result[at[covered]] = summed[covered] / total[covered, None]
    return result.reshape(canvas.shape)
