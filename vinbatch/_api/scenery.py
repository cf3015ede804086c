"""Made-up landscapes for the demo: a shaded height field under a clouded sky, mirrored in a lake."""

from typing import NamedTuple

import cv2
import numpy as np

Colour = tuple[int, int, int]

_MAP = 1024  # side of the height field
_DEPTHS = np.geomspace(150, 1000, 900, dtype=np.float32)[:, None]


class Mood(NamedTuple):
    """A landscape's light and ground. `shore` is the lake's edge, as a share of the height."""

    seed: int
    zenith: Colour
    haze: Colour
    sunlight: Colour
    lowland: Colour
    rock: Colour
    snow_line: float
    shore: float


def landscape(mood: Mood, width: int, height: int) -> np.ndarray:
    """Return (height, width, 3) float32 RGB from 0 to 255."""
    rng = np.random.default_rng(mood.seed)
    rows = round(height * mood.shore)
    land, covered = _mountains(mood, rng, 2 * width, 2 * rows)
    above = np.where(covered[..., None], land, _sky(mood, rng, 2 * width, 2 * rows))
    above = cv2.resize(above, (width, rows), interpolation=cv2.INTER_AREA)
    return np.vstack([above, _lake(above, rng, height - rows)])


def _noise(rng: np.random.Generator, size: tuple[int, int], cells: tuple[int, int]) -> np.ndarray:
    """Return smooth noise of about unit spread. Sizes are across and down."""
    return cv2.resize(rng.standard_normal(cells[::-1], np.float32), size, interpolation=cv2.INTER_CUBIC)


def _mix(one: np.ndarray | Colour, other: np.ndarray | Colour, share: np.ndarray) -> np.ndarray:
    share = np.clip(share, 0, 1)[..., None]
    return np.asarray(one, np.float32) * (1 - share) + np.asarray(other, np.float32) * share


def _sky(mood: Mood, rng: np.random.Generator, width: int, height: int) -> np.ndarray:
    down = np.linspace(0, 1.3, height, dtype=np.float32)[:, None]
    clouds = np.sum([_noise(rng, (width, height), (4 << n, 6 << n)) * 0.55**n for n in range(7)], axis=0)
    lit = _mix(mood.haze, mood.sunlight, 0.8 + (clouds - np.roll(clouds, 5, axis=0)))
    return _mix(_mix(mood.zenith, mood.haze, down), lit, 0.8 * np.tanh(0.6 * clouds - 0.1))


def _terrain(mood: Mood, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights and sunlit colours of a map whose first row is nearest."""
    size = _MAP, _MAP
    ridges = np.sum([(1 - np.abs(_noise(rng, size, (4 << n, 4 << n)))) * 0.47**n for n in range(7)], axis=0)
    ridges = (ridges - ridges.min()) / np.ptp(ridges)
    rise = np.clip(np.linspace(-0.22, 1.3, _MAP, dtype=np.float32), 0, 1)[:, None]
    heights = 300 * ridges**2 * rise
    away, across = np.gradient(heights)
    steepness = np.sqrt(1 + away**2 + across**2)
    patches = _noise(rng, size, (300, 300))
    ground = _mix(mood.lowland, mood.rock, (heights - 38 + 10 * patches) / 35) * (
        1 + 0.12 * patches[..., None]
    )
    ground = _mix(
        ground, (250, 250, 255), (heights - mood.snow_line + 8 * patches) / 16 - 2 * steepness + 2.5
    )
    sun = np.clip((0.45 + 0.85 * across + 0.1 * away) / steepness, 0, 1)[..., None]
    light = sun * np.divide(mood.sunlight, 230) + np.divide(mood.zenith, 600) + 0.14
    return heights.astype(np.float32), (ground * light).astype(np.float32)


def _mountains(
    mood: Mood, rng: np.random.Generator, width: int, height: int
) -> tuple[np.ndarray, np.ndarray]:
    """Cast each column of the picture over the terrain. Return its colours, and where they apply."""
    heights, colours = _terrain(mood, rng)
    map_x = _MAP / 2 + np.linspace(-0.5, 0.5, width, dtype=np.float32) * (300 + 0.7 * _DEPTHS)
    map_y = np.repeat(_DEPTHS, width, axis=1)
    seen = (cv2.remap(heights, map_x, map_y, cv2.INTER_LINEAR) - 14) / (_DEPTHS + 500)
    skyline = np.maximum.accumulate(seen, axis=0) / seen.max()
    hazy = _mix(cv2.remap(colours, map_x, map_y, cv2.INTER_LINEAR), mood.haze, (map_y / 1700) ** 1.6)
    elevations = np.linspace(1.45, 1e-3, height)
    hits = np.stack([np.searchsorted(column, elevations) for column in skyline.T], axis=1)
    return hazy[np.minimum(hits, len(_DEPTHS) - 1), np.arange(width)], hits < len(_DEPTHS)


def _lake(above: np.ndarray, rng: np.random.Generator, height: int) -> np.ndarray:
    rows, width = above.shape[:2]
    x, y = np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32))
    ripples = _noise(rng, (width, height), (width // 24, height // 2)) * (0.3 + y / height)
    mirrored = cv2.remap(
        above,
        x + 1.5 * ripples,
        rows - 1 - 1.25 * y + 3 * ripples,
        cv2.INTER_LINEAR,
        borderMode=cv2.BORDER_REFLECT,
    )
    return _mix(cv2.blur(mirrored, (1, 3)), (14, 38, 52), 0.25 + 0.2 * y / height + 0.03 * ripples)
