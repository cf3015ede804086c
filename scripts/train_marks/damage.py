"""Generated damage: dirt, short and lasting scratches, and tape dropouts, under grain and compression."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from scripts.train_marks.scenes import FRAMES, SIZE, Rng, blur, compress, log_uniform, smooth_noise
from vinbatch.masks.detect.network import DIRT, DROPOUT, LONG_SCRATCH, SHORT_SCRATCH


class Stamp(NamedTuple):
    """One mark: its opacity in a box at `left`, `top`, and the grey level that it blends towards."""

    kind: int
    left: int
    top: int
    opacity: np.ndarray
    level: float | np.ndarray


def _level(rng: Rng, dark_share: float) -> float:
    """Draw a mark's grey level: mostly near black or white, sometimes a duller one."""
    distance = rng.uniform(0, 22) if rng.random() < 0.87 else rng.uniform(20, 70)
    return distance if rng.random() < dark_share else 255 - distance


def _dirt_shape(rng: Rng) -> np.ndarray:
    """Return the coverage, 0 to 1, of a speck, a fibre or a blotch."""
    kind = rng.random()
    if kind < 0.14:
        steps = int(log_uniform(rng, 3, 50))
        heading = rng.uniform(0, 7) + np.cumsum(
            rng.normal(rng.normal(0, 0.08), rng.uniform(0.03, 0.5), steps)
        )
        path = np.cumsum(3 * np.column_stack([np.cos(heading), np.sin(heading)]), axis=0)
        path = 3 * (path - path.min(axis=0) + 8)
        fine = np.zeros(3 * (path.max(axis=0)[::-1].astype(int) // 3 + 8), np.uint8)
        cv2.polylines(fine, [path.astype(np.int32)], False, 255, int(log_uniform(rng, 2, 20)))
    else:
        radius = (
            log_uniform(rng, 10, 65) if kind > 0.982 else max(log_uniform(rng, 0.5, 11), rng.uniform(0, 3))
        )
        angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
        waves = sum(rng.normal(0, 1 / n) * np.cos(n * angles + rng.uniform(0, 7)) for n in range(2, 9))
        radii = radius * np.exp(rng.uniform(0.1, 0.6) * waves).clip(0.2, 1.5)
        turn, squash = rng.uniform(0, 7), rng.uniform(0.3, 1)
        points = radii * (np.cos(angles) + 1j * squash * np.sin(angles)) * np.exp(1j * turn)
        half = int(1.5 * radius) + 6
        fine = np.zeros((6 * half, 6 * half), np.uint8)
        cv2.fillPoly(fine, [(3 * (np.column_stack([points.real, points.imag]) + half)).astype(np.int32)], 255)
    shape = cv2.resize(fine, None, fx=1 / 3, fy=1 / 3, interpolation=cv2.INTER_AREA) / np.float32(255)
    if rng.random() < 0.3:  # uneven density
        uneven = smooth_noise(rng, log_uniform(rng, 2, 20), size=max(shape.shape))
        shape *= np.clip(0.85 + 0.3 * uneven[: shape.shape[0], : shape.shape[1]], 0, 1)
    return shape


def _dirt(rng: Rng, count: float, dark_share: float, hard: bool) -> Iterator[Stamp]:
    """Yield about `count` marks of dirt. Hard ones have sharp edges and are nearly opaque."""
    for _ in range(rng.poisson(count)):
        shape = _dirt_shape(rng)
        shape = (shape > 0.4).astype(np.float32) if hard else blur(shape, log_uniform(rng, 0.35, 2))
        opacity = min(1, rng.uniform(0.5 if hard else 0.1, 1.1))
        left, top = (int(rng.integers(SIZE) - side // 2) for side in shape.shape[::-1])
        yield Stamp(DIRT, left, top, shape * np.float32(opacity), _level(rng, dark_share))


def _line(
    rng: Rng,
    kind: int,
    x: float,
    top: int,
    length: int,
    *,
    slope: float,
    width: float,
    opacity: float,
    level: float,
) -> Stamp:
    """Return a near-vertical line through `x` at its middle, whose strength varies along it."""
    rows = np.arange(length, dtype=np.float32)[:, None]
    half = int(4 * width + abs(slope) * length / 2 + 3)
    offsets = np.arange(-half, half + 1) - x % 1 - slope * (rows - length / 2)
    profile = np.exp(-0.5 * np.abs(offsets / width) ** rng.choice([2, 2, 4]))
    ends = np.clip(np.minimum(rows + 1, length - rows) / (length * rng.uniform(0.02, 0.35)), 0, 1)
    knots = rng.normal(1, rng.uniform(0, 0.4), int(length / log_uniform(rng, 8, 120)) + 2)
    along = np.interp(rows, np.linspace(0, length, len(knots)), knots) * (
        ends if kind == SHORT_SCRATCH else 1
    )
    return Stamp(
        kind, int(x // 1) - half, top, np.clip(opacity * along * profile, 0, 1).astype(np.float32), level
    )


def _short_scratches(rng: Rng, count: float, dark_share: float) -> Iterator[Stamp]:
    """Yield about `count` scratches that last one frame."""
    for _ in range(rng.poisson(count)):
        length = int(log_uniform(rng, 18, 420))
        yield _line(
            rng,
            SHORT_SCRATCH,
            rng.uniform(0, SIZE),
            int(rng.integers(SIZE)) - length // 2,
            length,
            slope=rng.normal(0, rng.choice([0.004, 0.012, 0.03])),
            width=log_uniform(rng, 0.4, 1.8),
            opacity=log_uniform(rng, 0.07, 0.6),
            level=_level(rng, dark_share),
        )


def _long_scratches(rng: Rng, count: int) -> list[list[Stamp]]:
    """Return, for each frame, scratches that run its whole height and wander from frame to frame."""
    frames: list[list[Stamp]] = [[] for _ in range(FRAMES)]
    for _ in range(count):
        places = rng.uniform(0, SIZE) + np.cumsum(rng.normal(0, rng.uniform(0.2, 1.6), FRAMES))
        look = {
            "slope": rng.normal(0, 0.006),
            "width": log_uniform(rng, 0.45, 2.3),
            "level": _level(rng, 0.5),
        }
        opacity = log_uniform(rng, 0.1, 0.9)
        for number in range(max(0, rng.integers(-12, 3)), min(FRAMES, rng.integers(3, 18))):
            frames[number].append(_line(rng, LONG_SCRATCH, places[number], 0, SIZE, opacity=opacity, **look))
    return frames


def _dropouts(rng: Rng, count: float, line_step: int, other: np.ndarray) -> Iterator[Stamp]:
    """Yield streaks on every `line_step`-th line, and blocks that are flat, garbled or taken from `other`."""
    digital = rng.random() < 0.25
    for _ in range(rng.poisson(count)):
        left, top = (int(value) for value in rng.integers(-20, SIZE, 2))
        if digital:
            height, width = rng.choice([4, 8, 8, 16]), rng.choice([8, 16, 32])
            waves = [np.cos((np.arange(n) % 8 + 0.5) * np.pi / 8 * rng.integers(8)) for n in (height, width)]
            garbled = rng.uniform(0, 255) + rng.choice([0, rng.uniform(20, 120)]) * np.outer(*waves)
            y, x = rng.integers(SIZE - 32, size=2)
            content = garbled if rng.random() < 0.7 else other[y : y + height, x : x + width]
            yield Stamp(DROPOUT, left, top, np.ones((height, width), np.float32), content.clip(0, 255))
            continue
        length, lines = int(log_uniform(rng, 10, 400)), int(rng.choice([1, 1, 2, 3, 4]))
        opacity = np.zeros((line_step * lines, length), np.float32)
        tail = np.linspace(1, 0, length) ** rng.uniform(0.7, 2) * log_uniform(rng, 0.7, 8)
        opacity[::line_step] = np.clip(tail, 0, 1) * rng.choice([1, 1, rng.uniform(0.4, 1)])
        noise = rng.choice([0, 0, 30]) * rng.standard_normal(opacity.shape)
        yield Stamp(DROPOUT, left - length // 3, top, opacity, np.clip(_level(rng, 0.4) + noise, 0, 255))


def _apply(frame: np.ndarray, stamps: list[Stamp]) -> tuple[np.ndarray, np.ndarray]:
    """Return the frame with the marks on it, and the class of the strongest mark at each pixel."""
    frame, kinds, strongest = frame.copy(), np.zeros(frame.shape, np.uint8), np.zeros_like(frame)
    for kind, left, top, opacity, level in stamps:
        rows = slice(max(top, 0), max(min(top + opacity.shape[0], SIZE), 0))
        columns = slice(max(left, 0), max(min(left + opacity.shape[1], SIZE), 0))
        if not frame[rows, columns].size:
            continue
        part = slice(rows.start - top, rows.stop - top), slice(columns.start - left, columns.stop - left)
        frame[rows, columns] += opacity[part] * (
            np.broadcast_to(level, opacity.shape)[part] - frame[rows, columns]
        )
        kinds[rows, columns][opacity[part] > strongest[rows, columns]] = kind
        strongest[rows, columns] = np.maximum(strongest[rows, columns], opacity[part])
    return frame, kinds


def damage_scene(rng: Rng, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the damaged frames as uint8, the grey levels that the marks add to them, and their classes."""
    dirt = log_uniform(rng, 5, 60) * (rng.random() < 0.85)
    short, tape = (log_uniform(rng, 2, 30) * (rng.random() < share) for share in (0.25, 0.22))
    lasting = _long_scratches(rng, rng.integers(1, 4) * (rng.random() < 0.2))
    dark_share, hard, line_step = (
        rng.choice([0.5, 0.5, 0.1, 0.9]),
        rng.random() < 0.2,
        int(rng.integers(1, 3)),
    )
    strength, size = rng.choice([0.3, 1, 1, 1]) * log_uniform(rng, 1.3, 10), rng.uniform(0.3, 1.2)
    tilt, quality = rng.uniform(-0.6, 0.6), int(rng.integers(45, 95) * (rng.random() < 0.25))
    results = []
    for frame, stamps in zip(frames, lasting, strict=True):
        stamps += [*_dirt(rng, dirt, dark_share, hard), *_short_scratches(rng, short, dark_share)]
        marked, kinds = _apply(frame, [*stamps, *_dropouts(rng, tape / 2, line_step, frames[0])])
        grain = blur(rng.standard_normal(frame.shape, np.float32), size)
        grain *= strength / grain.std() * (1 + tilt * (frame.clip(0, 255) / 128 - 1))
        seen = compress(marked + grain, quality) if quality else np.rint(marked + grain).clip(0, 255)
        added = (marked + grain).clip(0, 255) - (frame + grain).clip(0, 255)
        results.append((seen.astype(np.uint8), added, kinds))
    damaged, added, kinds = map(np.stack, zip(*results, strict=True))
    return damaged, added, kinds
