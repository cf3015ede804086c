"""The demo's reel: three pans over generated landscapes, with grain, sound and several kinds of damage."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.job.item import Box
from vinbatch.media.generate import SAMPLE_RATE

WIDTH, HEIGHT = 640, 360
RATE = 24
SHOT_FRAMES = 24
LOGO = Box(x=500, y=112, width=104, height=36)
DETECTORS = ("dirt", "scratches", "dropouts", "text", "lost")

_MARGIN = (200, 24)  # of the landscape around the frame, across and down
Colour = tuple[int, int, int]

_TERRAIN_SIZE = 1024  # side of the height field
_DEPTHS = np.geomspace(150, 1000, 900, dtype=np.float32)[:, None]


class LandscapeStyle(NamedTuple):
    """A landscape's light and ground. `shore` is the lake's edge, as a share of the height."""

    seed: int
    zenith: Colour
    haze: Colour
    sunlight: Colour
    lowland: Colour
    rock: Colour
    snow_line: float
    shore: float


_STYLES = (
    LandscapeStyle(
        8, (40, 112, 206), (190, 216, 240), (255, 250, 238), (72, 98, 52), (134, 122, 110), 100, 0.64
    ),
    LandscapeStyle(
        5, (74, 70, 140), (250, 164, 110), (255, 190, 130), (112, 96, 60), (184, 126, 96), 400, 0.6
    ),
    LandscapeStyle(
        3, (62, 104, 176), (246, 200, 168), (255, 216, 170), (58, 92, 48), (150, 128, 116), 105, 0.62
    ),
)
_PANS = (-6.6, 6.9, -7.3)  # pixels a frame


def clean_frames() -> Iterator[np.ndarray]:
    """Yield the undamaged frames as (H, W, 3) uint8 RGB."""
    rng = np.random.default_rng(1)
    for style, pan in zip(_STYLES, _PANS, strict=True):
        scene = draw_landscape(style, WIDTH + _MARGIN[0], HEIGHT + _MARGIN[1])
        for time in np.arange(SHOT_FRAMES) - (SHOT_FRAMES - 1) / 2:
            x, y = _MARGIN[0] / 2 + pan * time, _MARGIN[1] / 2 + 3 * np.sin(time / 5)
            view = cv2.warpAffine(
                scene, np.array([[1, 0, -x], [0, 1, -y]]), (WIDTH, HEIGHT), flags=cv2.INTER_CUBIC
            )
            grain = 1.8 * rng.standard_normal((HEIGHT, WIDTH, 1), np.float32)
            yield np.clip(view + grain, 0, 255).astype(np.uint8)


def damaged_frames() -> Iterator[np.ndarray]:
    """Yield the demo's frames as (H, W, 3) uint8 RGB. All have 30 specks and the logo.

    The first shot also has long scratches, the second a subtitle and dropouts, and the third a black frame.
    """
    rng = np.random.default_rng(2)
    for number, frame in enumerate(clean_frames()):
        shot, place = divmod(number, SHOT_FRAMES)
        if shot == 0:
            _add_scratches(frame, rng)
        elif shot == 1:
            _add_subtitle(frame)
            _add_dropouts(frame, rng)
        elif place == SHOT_FRAMES // 3:
            frame[:] = 0
        for _ in range(30):
            _add_speck(frame, rng)
        _add_logo(frame)
        yield frame


def make_sound() -> np.ndarray:
    """Return the demo's mono samples as floats: one decaying chord for each shot."""
    time = np.arange(SAMPLE_RATE * SHOT_FRAMES // RATE) / SAMPLE_RATE
    envelope = np.minimum(time * 100, 1) * (1 - time / time[-1]) ** 2
    chords = [
        np.sin(2 * np.pi * root * np.outer((1, 1.25, 1.5), time)).sum(axis=0) for root in (220, 294, 330)
    ]
    return np.concatenate([0.1 * envelope * chord for chord in chords])


def _add_speck(frame: np.ndarray, rng: np.random.Generator) -> None:
    """Draw a crumb of dirt or a curl of fibre, dark as on a print or bright as on a negative."""
    centre = rng.uniform((0, 0), (WIDTH, HEIGHT))
    is_on_light = frame[int(centre[1]), int(centre[0])].mean() > 120
    colour = (22, 18, 14) if is_on_light else (244, 242, 232)
    if rng.random() < 0.15:
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0.15, 0.3, 12))
        curl = centre + 2.2 * np.cumsum(np.column_stack([np.cos(heading), np.sin(heading)]), axis=0)
        cv2.polylines(frame, [(16 * curl).astype(np.int32)], False, colour, 1, cv2.LINE_AA, shift=4)
    else:
        angles = np.linspace(0, 2 * np.pi, 7, endpoint=False)
        radii = rng.uniform(1, 4) * rng.uniform(0.5, 1.3, (7, 1))
        outline = centre + radii * np.column_stack([np.cos(angles), np.sin(angles)])
        cv2.fillPoly(frame, [(16 * outline).astype(np.int32)], colour, cv2.LINE_AA, shift=4)


def _add_scratches(frame: np.ndarray, rng: np.random.Generator) -> None:
    """Draw a bright and a dark translucent line down the whole frame, each unsteady by a pixel."""
    for column, level in ((150, 255), (420, 0)):
        line = frame[:, column + rng.integers(2) :][:, :2]
        line[:] = 0.55 * line + 0.45 * level


def _add_dropouts(frame: np.ndarray, rng: np.random.Generator) -> None:
    """Draw two bright streaks of videotape, each with a fading tail."""
    for left, top, length in rng.integers((0, 20, 40), (WIDTH - 120, HEIGHT - 80, 120), (2, 3)):
        streak = frame[top : top + 2, left : left + length]
        streak[:] = _mix(streak, (245, 245, 245), np.linspace(2, 0.3, length))


def _add_subtitle(frame: np.ndarray) -> None:
    """Draw a line of white text with a black outline near the bottom of the frame."""
    letters = np.zeros((40, WIDTH, 3), np.uint8)
    write_centred(letters, "We should reach the lake before dark.")
    band, cover = frame[-60:-20], letters[..., 0] / 255
    band[:] = _mix(
        _mix(band, (0, 0, 0), cv2.dilate(cover, np.ones((3, 3), np.uint8))), (255, 255, 255), cover
    )


def _add_logo(frame: np.ndarray) -> None:
    """Draw the opaque "DEMO TV" logo on an RGB frame, in place."""
    plate = np.full((LOGO.height, LOGO.width, 3), (188, 32, 44), np.uint8)
    cv2.rectangle(plate, (2, 2), (LOGO.width - 3, LOGO.height - 3), (255, 255, 255))
    write_centred(plate, "DEMO TV")
    frame[LOGO.y : LOGO.y + LOGO.height, LOGO.x : LOGO.x + LOGO.width] = plate


def write_centred(image: np.ndarray, text: str) -> None:
    """Draw white text in the centre of an image, in place."""
    font = cv2.FONT_HERSHEY_DUPLEX
    (width, height), _ = cv2.getTextSize(text, font, 0.6, 1)
    corner = (image.shape[1] - width) // 2, (image.shape[0] + height) // 2 - 1
    cv2.putText(image, text, corner, font, 0.6, (255, 255, 255), 1, cv2.LINE_AA)


def draw_landscape(style: LandscapeStyle, width: int, height: int) -> np.ndarray:
    """Return (height, width, 3) float32 RGB from 0 to 255."""
    rng = np.random.default_rng(style.seed)
    rows = round(height * style.shore)
    land, covered = _draw_mountains(style, rng, 2 * width, 2 * rows)
    above = np.where(covered[..., None], land, _draw_sky(style, rng, 2 * width, 2 * rows))
    above = cv2.resize(above, (width, rows), interpolation=cv2.INTER_AREA)
    return np.vstack([above, _draw_lake(above, rng, height - rows)])


def _smooth_noise(rng: np.random.Generator, size: tuple[int, int], cells: tuple[int, int]) -> np.ndarray:
    """Return smooth random noise with a deviation of about 1. `size` and `cells` are (across, down)."""
    return cv2.resize(rng.standard_normal(cells[::-1], np.float32), size, interpolation=cv2.INTER_CUBIC)


def _mix(one: np.ndarray | Colour, other: np.ndarray | Colour, share: np.ndarray) -> np.ndarray:
    """Blend two colours or images: `one` where `share` is 0 and `other` where it is 1."""
    share = np.clip(share, 0, 1)[..., None]
    return np.asarray(one, np.float32) * (1 - share) + np.asarray(other, np.float32) * share


def _draw_sky(style: LandscapeStyle, rng: np.random.Generator, width: int, height: int) -> np.ndarray:
    """Return an RGB image of a sky gradient with clouds."""
    down = np.linspace(0, 1.3, height, dtype=np.float32)[:, None]
    clouds = np.sum(
        [_smooth_noise(rng, (width, height), (4 << n, 6 << n)) * 0.55**n for n in range(7)], axis=0
    )
    lit = _mix(style.haze, style.sunlight, 0.8 + (clouds - np.roll(clouds, 5, axis=0)))
    return _mix(_mix(style.zenith, style.haze, down), lit, 0.8 * np.tanh(0.6 * clouds - 0.1))


def _make_terrain(style: LandscapeStyle, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights and sunlit colours of a map whose first row is nearest."""
    size = _TERRAIN_SIZE, _TERRAIN_SIZE
    ridges = np.sum(
        [(1 - np.abs(_smooth_noise(rng, size, (4 << n, 4 << n)))) * 0.47**n for n in range(7)], axis=0
    )
    ridges = (ridges - ridges.min()) / np.ptp(ridges)
    rise = np.clip(np.linspace(-0.22, 1.3, _TERRAIN_SIZE, dtype=np.float32), 0, 1)[:, None]
    heights = 300 * ridges**2 * rise
    away, across = np.gradient(heights)
    steepness = np.sqrt(1 + away**2 + across**2)
    patches = _smooth_noise(rng, size, (300, 300))
    ground = _mix(style.lowland, style.rock, (heights - 38 + 10 * patches) / 35) * (
        1 + 0.12 * patches[..., None]
    )
    ground = _mix(
        ground, (250, 250, 255), (heights - style.snow_line + 8 * patches) / 16 - 2 * steepness + 2.5
    )
    sun = np.clip((0.45 + 0.85 * across + 0.1 * away) / steepness, 0, 1)[..., None]
    light = sun * np.divide(style.sunlight, 230) + np.divide(style.zenith, 600) + 0.14
    return heights.astype(np.float32), (ground * light).astype(np.float32)


def _draw_mountains(
    style: LandscapeStyle, rng: np.random.Generator, width: int, height: int
) -> tuple[np.ndarray, np.ndarray]:
    """Render random terrain in perspective. Return its RGB image and the mask of pixels below the skyline."""
    heights, colours = _make_terrain(style, rng)
    map_x = _TERRAIN_SIZE / 2 + np.linspace(-0.5, 0.5, width, dtype=np.float32) * (300 + 0.7 * _DEPTHS)
    map_y = np.repeat(_DEPTHS, width, axis=1)
    seen = (cv2.remap(heights, map_x, map_y, cv2.INTER_LINEAR) - 14) / (_DEPTHS + 500)
    skyline = np.maximum.accumulate(seen, axis=0) / seen.max()
    hazy = _mix(cv2.remap(colours, map_x, map_y, cv2.INTER_LINEAR), style.haze, (map_y / 1700) ** 1.6)
    elevations = np.linspace(1.45, 1e-3, height)
    hits = np.stack([np.searchsorted(column, elevations) for column in skyline.T], axis=1)
    return hazy[np.minimum(hits, len(_DEPTHS) - 1), np.arange(width)], hits < len(_DEPTHS)


def _draw_lake(above: np.ndarray, rng: np.random.Generator, height: int) -> np.ndarray:
    """Return `height` RGB rows of water that mirror the image `above`, with ripples."""
    rows, width = above.shape[:2]
    x, y = np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32))
    ripples = _smooth_noise(rng, (width, height), (width // 24, height // 2)) * (0.3 + y / height)
    mirrored = cv2.remap(
        above,
        x + 1.5 * ripples,
        rows - 1 - 1.25 * y + 3 * ripples,
        cv2.INTER_LINEAR,
        borderMode=cv2.BORDER_REFLECT,
    )
    return _mix(cv2.blur(mirrored, (1, 3)), (14, 38, 52), 0.25 + 0.2 * y / height + 0.03 * ripples)
