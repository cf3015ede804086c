"""The pyramid of colours, texture features and holes."""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate
from vinbatch.kernels.reference.patchmatch import CHANNELS, VALUED
from vinbatch.methods.non_local.footage import depth_of

_FEWEST_SOURCES = 64  # a level with fewer has nothing to choose from


class Settings(NamedTuple):
    radius: int
    frame_radius: int
    texture: float
    levels: int


@dataclass(frozen=True)
class Level:
    """The arrays of `kernels.reference.patchmatch`, padded by a patch radius on every side."""

    volume: np.ndarray
    usable: np.ndarray
    holes: np.ndarray  # the voxels to fill
    with_rim: np.ndarray  # those, and their neighbours in the same frame
    touching: np.ndarray  # the centres of the patches that touch them
    radius: int
    frame_radius: int

    @property
    def border(self) -> np.ndarray:
        """The padding along each axis, as a column."""
        return np.array([[self.frame_radius], [self.radius], [self.radius]])

    @property
    def inner_shape(self) -> tuple[int, ...]:
        return tuple(self.usable.shape - 2 * self.border[:, 0])

    def lattice(self, spacing: int) -> np.ndarray:
        """Return those of `touching` that lie on a lattice."""
        places = self.places(self.touching)
        return self.touching[(self.on_lattice(places, spacing) == places).all(axis=0)]

    def on_lattice(self, places: np.ndarray, spacing: int) -> np.ndarray:
        """Round places down to a lattice, except along an axis where its patches would not meet."""
        return places - places % np.where(spacing <= self.border + 1, spacing, 1)

    def places(self, voxels: np.ndarray) -> np.ndarray:
        """Return the (3, N) frames, rows and columns of flat indices, not counting the padding."""
        return np.unravel_index(voxels, self.usable.shape) - self.border

    def voxels(self, places: np.ndarray) -> np.ndarray:
        """The inverse of `places`. Those outside the volume are moved to its edge."""
        return np.ravel_multi_index(tuple(places + self.border), self.usable.shape, mode="clip")


def build_pyramid(
    colours: np.ndarray, known: np.ndarray, wanted: np.ndarray, settings: Settings
) -> list[Level]:
    """Return the levels, finest first; none if nothing is known. Only space is subsampled."""
    if not known.any():
        return []
    radii = _fitting_radii(known, settings)
    count = settings.levels or _depth(wanted, 2 * settings.radius + 1)
    side = 2 ** max(count - 1, 1) + 1
    textures = np.stack(
        [_texture(*frame, side, settings.texture) for frame in zip(colours, known, strict=True)]
    )
    levels = [_level(colours, textures, known, wanted, *radii)]
    while len(levels) < count:
        colours = np.stack([cv2.GaussianBlur(frame, (3, 3), 1.5)[::2, ::2] for frame in colours])
        textures = textures[:, ::2, ::2]
        known, wanted = ~_grown(~known, 1, 0)[:, ::2, ::2], _grown(wanted, 1, 0)[:, ::2, ::2]
        level = _level(colours, textures, known, wanted, *radii)
        if np.count_nonzero(level.usable) < _FEWEST_SOURCES:
            break
        levels.append(level)
    return levels


def _depth(wanted: np.ndarray, patch: int) -> int:
    """Return the number of levels at whose coarsest the hole is about two patches across."""
    return max(1, int(np.log2(2 * max(map(depth_of, wanted)) / patch)))


def _fitting_radii(known: np.ndarray, settings: Settings) -> tuple[int, int]:
    """Shorten the patch, then narrow it, until enough of them fit in what is known."""
    radius, frame_radius = settings.radius, settings.frame_radius
    enough = min(_FEWEST_SOURCES, int(np.count_nonzero(known)))
    while np.count_nonzero(_usable(known, radius, frame_radius)) < enough:
        radius, frame_radius = (radius, frame_radius - 1) if frame_radius else (radius - 1, 0)
    return radius, frame_radius


def _texture(rgb: np.ndarray, known: np.ndarray, side: int, weight: float) -> np.ndarray:
    """Return (H, W, 2) uint8: the local mean of the absolute x and y derivatives, times sqrt(weight)."""
    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    valid = np.invert(dilate(~known, 1)).astype(np.float32)
    share = cv2.blur(valid, (side, side)) + np.float32(1e-6)
    features = []
    for across in (1, 0):
        slope = np.abs(cv2.Sobel(grey, cv2.CV_32F, across, 1 - across, ksize=1, scale=0.5))
        features.append(cv2.convertScaleAbs(cv2.blur(slope * valid, (side, side)) / share, alpha=weight**0.5))
    return cv2.merge(features)


def _level(
    colours: np.ndarray,
    textures: np.ndarray,
    known: np.ndarray,
    wanted: np.ndarray,
    radius: int,
    frame_radius: int,
) -> Level:
    border = (frame_radius,) * 2, (radius,) * 2, (radius,) * 2
    usable = np.pad(_usable(known, radius, frame_radius), border)
    volume = np.zeros((*usable.shape, CHANNELS), np.uint8)
    inner = volume[tuple(slice(pad, pad + size) for (pad, _), size in zip(border, known.shape, strict=True))]
    for voxels, rgb, texture, valued in zip(inner, colours, textures, known, strict=True):
        flag = valued * np.uint8(VALUED)
        features = cv2.merge([rgb, np.ascontiguousarray(texture), *[np.zeros_like(flag)] * 2, flag])
        voxels[:] = cv2.copyTo(features, flag)
    masks = wanted, _grown(wanted, min(radius, 1), 0), _grown(wanted, radius, frame_radius)
    holes, with_rim, touching = (np.flatnonzero(np.pad(mask, border)).astype(np.int32) for mask in masks)
    return Level(volume, usable, holes, with_rim, touching, radius, frame_radius)


def _usable(known: np.ndarray, radius: int, frame_radius: int) -> np.ndarray:
    return ~_grown(np.pad(~known, 1, constant_values=True), radius, frame_radius)[1:-1, 1:-1, 1:-1]


def _grown(masks: np.ndarray, radius: int, frame_radius: int) -> np.ndarray:
    masks = np.stack([dilate(mask, radius) for mask in masks])
    for _ in range(frame_radius):
        masks[1:] |= masks[:-1].copy()
        masks[:-1] |= masks[1:].copy()
    return masks
