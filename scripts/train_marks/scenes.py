"""Generated clean scenes: textured layers that move, with the things that are easily taken for dirt.

Those are limbs, poles, foliage, small flying objects, glints, spray and real rain. Images are float32
luma from 0 to 255.
"""

from collections.abc import Callable

import cv2
import numpy as np

Rng = np.random.Generator
SIZE = 256  # of a scene, in pixels
FRAMES = 5
_TEXTURE_SIZE = 640
_GRID = np.dstack(np.meshgrid(np.arange(SIZE), np.arange(SIZE))).astype(np.float32)


def log_uniform(rng: Rng, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """Apply a Gaussian blur, or none for a very small `sigma`."""
    return cv2.GaussianBlur(image, (0, 0), sigma) if sigma > 0.25 else image


def smooth_noise(rng: Rng, width: float, height: float | None = None, size: int = SIZE) -> np.ndarray:
    """Return square noise of about unit variance whose features have this width and height in pixels."""
    cells = max(2, int(size / (height or width))), max(2, int(size / width))
    return cv2.resize(rng.standard_normal(cells, np.float32), (size, size), interpolation=cv2.INTER_CUBIC)


def fractal_noise(rng: Rng, size: int = SIZE) -> np.ndarray:
    """Return square noise of unit variance with detail at every scale."""
    slope, stretch = rng.uniform(-0.1, 0.9), log_uniform(rng, 0.5, 2)
    total = sum(s**slope * smooth_noise(rng, s * stretch, s / stretch, size) for s in (2, 4, 8, 16, 40, 100))
    return total / total.std()


def make_texture(rng: Rng) -> np.ndarray:
    """Return overlapping shapes of all sizes (a dead-leaves image) with strokes, grids and shading."""
    size = _TEXTURE_SIZE
    image = np.full((size, size), rng.integers(256), np.uint8)
    count, smallest = int(log_uniform(rng, 150, 12000)), log_uniform(rng, 1, 12)
    radii = np.sort(np.minimum(smallest / rng.random(count) ** 0.6, 200))[::-1]
    kinds, heading, scatter = (
        rng.dirichlet([0.5] * 4),
        rng.choice([0, 90, 90, rng.uniform(0, 180)]),
        rng.random(),
    )
    for radius, kind in zip(radii, rng.choice(4, count, p=kinds), strict=True):
        centre, level = rng.uniform(0, size, 2), int(np.clip(rng.normal(120, 65), 0, 255))
        angle = heading + 90 * scatter**2 * rng.normal()
        if kind == 0:
            cv2.ellipse(
                image, (centre, (2 * radius, radius * rng.uniform(0.4, 2)), angle), level, -1, cv2.LINE_AA
            )
            continue
        sides = (
            (radius * rng.uniform(2, 12), rng.uniform(0.1, 3))
            if kind == 1
            else radius * rng.uniform(0.5, 3, 2)
        )
        corners = cv2.boxPoints((centre, tuple(sides), angle))
        if kind == 3:
            corners += rng.normal(0, radius / 2, (4, 2)).astype(np.float32)
        cv2.fillPoly(image, [(16 * corners).astype(np.int32)], level, cv2.LINE_AA, 4)
    for _ in range(rng.poisson(1.5)):  # fences, windows and bricks
        left, top, width, height = *rng.integers(0, size - 60, 2), *rng.integers(50, 350, 2)
        patch, period = image[top : top + height, left : left + width], int(rng.integers(4, 40))
        for lines in (patch, patch.T):
            if rng.random() < 0.65:
                lines[np.arange(len(lines)) % period < rng.integers(1, 4)] = rng.integers(256)
    texture = (image - np.float32(120)) * rng.uniform(0.35, 1)
    texture *= np.clip(0.8 + 0.4 * smooth_noise(rng, 120, size=size), 0.05, 1.3)
    grit = log_uniform(rng, 5, 50) * np.clip(0.7 + smooth_noise(rng, 90, size=size), 0, 1.5)
    return (texture + grit * fractal_noise(rng, size) + 20 * smooth_noise(rng, 200, size=size)).astype(
        np.float32
    )


def _motion(rng: Rng, velocity: np.ndarray, wobble: float) -> Callable[[int], np.ndarray]:
    """Return a function from the frame number to each pixel's (SIZE, SIZE, 2) position in a layer."""
    shake = rng.normal(0, 0.25 * rng.random() * np.hypot(*velocity) + 0.05, (FRAMES, 2))
    linear = rng.normal(0, 0.03 * wobble, (2, 2)) + rng.normal(0, 0.06 * wobble) * np.array([[0, 1], [-1, 0]])
    scale = log_uniform(rng, 25, 150)
    bends = [0.05 * wobble * scale * np.dstack([smooth_noise(rng, scale) for _ in "xy"]) for _ in range(2)]

    def positions(frame: int) -> np.ndarray:
        time = frame - FRAMES // 2
        shift = time * (velocity - linear @ (SIZE / 2, SIZE / 2)) + shake[frame]
        moved = cv2.transform(_GRID, np.column_stack([np.eye(2) + time * linear, shift]))
        return moved + np.float32(time) * bends[0] + np.float32(np.cos(1.3 * time)) * bends[1]

    return positions


def _motion_blur(image: np.ndarray, travel: np.ndarray) -> np.ndarray:
    """Blur along the x, y distance that the image moves while the shutter is open."""
    reach = min(int(np.abs(travel).max() / 2 + 0.5), 5)
    if not reach:
        return image
    end = np.rint(travel / np.abs(travel).max() * reach).astype(int)
    kernel = cv2.line(np.zeros((2 * reach + 1,) * 2, np.float32), reach - end, reach + end, 1.0)
    return cv2.filter2D(image, -1, kernel / kernel.sum())


def _silhouette(rng: Rng) -> np.ndarray:
    """Return the opacity of a foreground layer: foliage, poles and ropes, spokes, or a body with limbs."""
    kind, shape = rng.random(), np.zeros((SIZE, SIZE), np.uint8)
    if kind < 0.12:
        return np.clip(6 * (fractal_noise(rng) - rng.uniform(0, 1.5)), 0, 1).astype(np.float32)
    centre = rng.uniform(0, SIZE, 2)
    for _ in range(rng.integers(1, 9)):
        if kind < 0.42:
            start, lean = rng.uniform(0, SIZE, 2), rng.normal(0, rng.choice([0.01, 0.05, 0.5]))
            step = log_uniform(rng, 25, 300) * np.array([lean, 1])[:: 1 if kind < 0.37 else -1]
            ends, width = (start - step, start + step), log_uniform(rng, 1, 14)
        elif kind < 0.5:
            ends, width = (centre, centre + rng.normal(0, 40, 2)), log_uniform(rng, 1, 4)
        else:
            ends, width = (centre, centre + rng.normal(0, 30, 2)), log_uniform(rng, 4, 45)
            centre = ends[rng.integers(2)]
        cv2.line(shape, *(tuple(end.astype(int).tolist()) for end in ends), 255, int(width), cv2.LINE_AA)
    return shape / np.float32(255)


def _add_layer(
    frames: np.ndarray, rng: Rng, texture: np.ndarray, pan: np.ndarray, shutter: float, *, back: bool
) -> None:
    """Draw a moving layer on all frames. The back layer covers them."""
    own = rng.normal(0, log_uniform(rng, 0.8, 18), 2) * (1, 0.7)
    velocity = pan if back else rng.choice([0, 1, 1, rng.uniform(1, 2)]) * pan + own * (rng.random() < 0.8)
    wobble = log_uniform(rng, 0.01, 0.3) if back else log_uniform(rng, 0.05, 2)
    positions = _motion(rng, velocity, wobble)
    level = rng.uniform(50, 190) if back else rng.uniform(15, 225)
    contrast = log_uniform(rng, 0.6 if back else 0.2, 1.8)
    surface = _motion_blur(texture[:: rng.choice([-1, 1])] * contrast + level, shutter * velocity)
    opacity = (
        None if back else _motion_blur(blur(_silhouette(rng), log_uniform(rng, 0.2, 2)), shutter * velocity)
    )
    zoom, origin = np.float32(log_uniform(rng, 0.5, 1.3)), rng.uniform(0, 300)
    for number, frame in enumerate(frames):
        where = positions(number)
        drawn = cv2.remap(
            surface, where * zoom + origin, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT
        )
        frame += (drawn - frame) * (1 if back else cv2.remap(opacity, where, None, cv2.INTER_LINEAR))


def _add_water(frames: np.ndarray, rng: Rng, pan: np.ndarray) -> None:
    """Add an area of ripples, glints or spray that changes from frame to frame."""
    area = np.clip(2 * (smooth_noise(rng, 110) + rng.uniform(-0.8, 1)), 0, 1)
    height, memory = log_uniform(rng, 1.5, 12), rng.uniform(0.65, 0.97)
    width, strength = height * log_uniform(rng, 1, 6), log_uniform(rng, 6, 70) * rng.choice([1, 1, -1])
    peaks, waves = rng.uniform(0, 1.6) if rng.random() < 0.6 else None, smooth_noise(rng, width, height)
    for number, frame in enumerate(frames):
        waves = memory * waves + np.sqrt(1 - memory**2) * smooth_noise(rng, width, height)
        change = waves if peaks is None else 0.25 * waves + 2.5 * np.clip(waves - peaks, 0, 1)
        where = _GRID + ((number - FRAMES // 2) * pan).astype(np.float32)
        moved = cv2.remap(
            (strength * area * change).astype(np.float32),
            where,
            None,
            cv2.INTER_LINEAR,
            borderMode=cv2.BORDER_REFLECT,
        )
        frame += moved


def _add_particles(frames: np.ndarray, rng: Rng, shutter: float) -> None:
    """Add small, slow objects on smooth paths, or slanted streaks of real rain.

    Fast ones look just like dirt here. The detector knows them by their path through three frames.
    """
    is_rain = rng.random() < 0.2
    count = int(rng.integers(40, 200) if is_rain else log_uniform(rng, 1, 14))
    slant = np.array([rng.choice([-1, 1]) * rng.uniform(0.12, 0.6), 1]) * rng.uniform(8, 40)
    starts, level = (
        rng.uniform(0, SIZE, (count, 2)),
        235 if is_rain else rng.choice([20, 240, rng.uniform(0, 255)]),
    )
    speeds, pulls = rng.normal(0, log_uniform(rng, 1, 4), (count, 2)), rng.normal(0, 0.7, (count, 2))
    widths, opacity = (
        np.exp(rng.uniform(0, 2.6, count)),
        rng.uniform(0.1, 0.4) if is_rain else rng.uniform(0.5, 1),
    )
    for number, frame in enumerate(frames):
        time, shape = number - FRAMES // 2, np.zeros((SIZE, SIZE), np.uint8)
        places = rng.uniform(0, SIZE, (count, 2)) if is_rain else starts + time * speeds + time**2 * pulls
        for place, speed, width in zip(places, speeds, widths, strict=True):
            ends = (
                (16 * np.array([place, place + (slant if is_rain else shutter * speed)])).astype(int).tolist()
            )
            cv2.line(shape, *ends, 255, 1 if is_rain else int(width), cv2.LINE_AA, 4)
        frame += blur(shape * np.float32(opacity / 255), 0.7) * (level - frame)


def _add_smoke(frames: np.ndarray, rng: Rng) -> None:
    """Add faint, very soft patches of smoke or shade, which differ on every frame."""
    size, strength = log_uniform(rng, 14, 50), rng.choice([-1, 1]) * log_uniform(rng, 5, 25)
    for frame in frames:
        frame += strength * blur(np.clip(smooth_noise(rng, size) - 0.8, 0, 1), 3.5)


def compress(frame: np.ndarray, quality: int) -> np.ndarray:
    """Return a frame after JPEG coding."""
    coded = cv2.imencode(
        ".jpg", np.rint(frame).clip(0, 255).astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, quality]
    )
    return cv2.imdecode(coded[1], cv2.IMREAD_GRAYSCALE).astype(np.float32)


def make_scene(rng: Rng, textures: list[np.ndarray]) -> np.ndarray:
    """Return (FRAMES, SIZE, SIZE) frames of a random scene, with gate weave and flicker but no grain."""
    frames = np.zeros((FRAMES, SIZE, SIZE), np.float32)
    pan = rng.normal(0, log_uniform(rng, 0.3, 14), 2) * (1, 0.4) * (rng.random() < 0.85)
    shutter = rng.uniform(0.1, 0.7)
    for layer in range(rng.integers(2, 7)):
        _add_layer(frames, rng, textures[rng.integers(len(textures))], pan, shutter, back=layer == 0)
        if rng.random() < (0.2 if layer == 0 else 0.02):
            _add_water(frames, rng, pan)
    if rng.random() < 0.16:
        _add_particles(frames, rng, shutter)
    if rng.random() < 0.12:
        _add_smoke(frames, rng)
    softness, sharpening = log_uniform(rng, 0.25, 1.6), rng.choice([0, 0, rng.uniform(0, 1.2)])
    weave, flicker = rng.choice([0, rng.uniform(0, 1.5)]), rng.choice([0, 0.02, 0.05, 0.12]) * rng.random()
    quality, contrast = rng.choice([0, rng.integers(50, 98)]), rng.choice([1, rng.uniform(0.4, 1)])
    for frame in frames:
        image = blur(frame, softness * rng.uniform(0.85, 1.15))
        image = np.clip(image + sharpening * (image - blur(image, 1.5)), 0, 255).astype(np.float32)
        image = compress(image, int(quality)) if quality else image
        where = _GRID + rng.normal(0, weave, 2).astype(np.float32)
        image = cv2.remap(image, where, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
        gain = 1 + flicker * (rng.normal() + 0.6 * smooth_noise(rng, log_uniform(rng, 70, 250)))
        frame[:] = (110 + contrast * (image - 110)) * gain
    return frames
