"""Filling one image from itself, coarse to fine (Wexler et al. 2007, Newson et al. 2014).

On each pyramid level, a grid of patches over the hole alternates between searching for better sources and
voting on the hole's pixels. Only the matches pass to the next level, so the result is made of the image's
own samples.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill, match_rim, smooth_fill
from vinbatch.imaging.regions import dilate, outer_rim
from vinbatch.kernels.reference.patches import LARGEST_RADIUS, improve_field, vote_field
from vinbatch.kernels.table import Backend
from vinbatch.media.picture import PixelLayout
from vinbatch.methods.patches import (
    PyramidLevel,
    build_image_pyramid,
    largest_patch_radius,
    nearest_sources,
    pixel_states,
    upload_scene,
)

# Weights of known and of missing pixels, for the colour layer and for the texture layer.
_WEIGHTS = (16, 6), (16, 16)
_TEXTURE_GAIN = 8  # scales the texture features to 8 bits
# A patch's vote is divided by this for each pixel that it lies deeper in the hole.
_DEPTH_DECAY = 1.3
_JUMP_RADII = 1, 1, 2, 4, 8, 16, 32, 64  # pixels; ranges of PatchMatch's random search
# Patches share this many sets of random jumps; a prime, so that no column of the grid repeats one.
_JUMP_SETS = 61
# The width of the cross-fade between patches in the result, as a share of their spacing.
_FADE = 0.45


@dataclass(frozen=True)
class _PatchField:
    """A grid of patches, `stride` pixels apart from image's corner and the offset to each one's source."""

    shifts: np.ndarray  # (rows, columns, 2) steps x, y
    active: np.ndarray
    stride: int

    def upscale_at(self, nodes: np.ndarray) -> np.ndarray:
        """Return the source offsets for (..., 2) points x, y of an image of twice the size."""
        last = np.array(self.active.shape[::-1]) - 1
        nearest = np.minimum((nodes + self.stride) // (2 * self.stride), last)
        return np.asarray(2 * self.shifts[nearest[..., 1], nearest[..., 0]])


def fill_spatially(
    canvas: np.ndarray,
    hole: np.ndarray,
    layout: PixelLayout,
    backend: Backend,
    *,
    patch_size: int = 9,
    usable: np.ndarray | None = None,
) -> np.ndarray:
    """Return a copy of an (H, W, C) float32 canvas with its bool `hole` filled by patches from the rest.

    Pixels outside the (H, W) bool mask `usable` are neither copied nor matched. If no whole patch is
    usable the hole is filled smoothly, and if no pixel is, with mid grey.
    """
    usable = ~hole if usable is None else usable & ~hole
    fill = smooth_fill(canvas, usable)
    radius = largest_patch_radius(usable, min(patch_size // 2, LARGEST_RADIUS))
    if radius and hole.any():
        lab = layout.to_lab8(fill)
        levels = build_image_pyramid(
            PyramidLevel([lab, _texture_features(lab, usable)], hole, usable), radius
        )
        matches = _match_level(levels.pop(), radius, None, 6, backend)
        while levels:
            rounds = 4 if len(levels) > 1 else 2
            matches = _match_level(levels.pop(), radius, matches, rounds, backend)
        rim = outer_rim(hole) & usable
        fill = match_rim(_blend_patches(fill, hole | rim, matches), fill, rim)
    return np.where(hole[..., None], fill, canvas)


def _texture_features(lab: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Return an (H, W, 3) uint8 layer of local gradient strength, so that patches also match in roughness."""
    slopes = [np.abs(cv2.Sobel(lab[..., 0], cv2.CV_32F, dx, 1 - dx, ksize=1)) for dx in (0, 1)]
    roughness = cv2.blur(harmonic_fill(cv2.merge(slopes), dilate(~usable, 1)), (5, 5))
    channels = [*cv2.split(np.sqrt(np.abs(roughness))), np.zeros_like(slopes[0])]
    return cv2.convertScaleAbs(cv2.merge(channels), alpha=_TEXTURE_GAIN)


def _match_level(
    level: PyramidLevel, radius: int, coarser: _PatchField | None, rounds: int, backend: Backend
) -> _PatchField:
    """Find a source for each patch of a level by PatchMatch and voting, starting from `coarser` if given."""
    stride = radius if coarser else radius // 2
    state = pixel_states(level.hole, level.usable, radius)
    active = dilate(level.hole, radius)[::stride, ::stride]
    nodes = stride * np.indices(active.shape)[::-1].transpose(1, 2, 0)
    guess = nodes + radius + (coarser.upscale_at(nodes) if coarser else 0)
    guess = guess.clip(0, np.array(state.shape[::-1]) - 1)
    start = nearest_sources(state)[1][guess[..., 1], guess[..., 0]]
    trust = 2**16 * _DEPTH_DECAY ** -np.minimum(level.hole_depth[::stride, ::stride], 4 * radius)
    warm_up = 0 if coarser else 3
    jumps = _random_jumps(warm_up + rounds, 1 if coarser else 3) @ (1, state.shape[1])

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
    return _PatchField((sources - nodes) * active[..., None], active, stride)


def _random_jumps(rounds: int, repeats: int) -> np.ndarray:
    """Return the random offsets x, y that PatchMatch tries in each round; the same on every call."""
    reaches = np.repeat(_JUMP_RADII, repeats)[:, None]
    return np.random.default_rng(0).integers(-reaches, reaches + 1, (rounds, _JUMP_SETS, len(reaches), 2))


def _blend_patches(canvas: np.ndarray, where: np.ndarray, matches: _PatchField) -> np.ndarray:
    """Return canvas with each pixel of `where` cross-faded from the sources of the four nearest patches."""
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
