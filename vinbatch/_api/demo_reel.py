"""The demo's reel: three panning shots with grain and sound, spoilt by a logo and by dirt."""

from collections.abc import Iterator

import cv2
import numpy as np

from vinbatch._api.scenery import Mood, landscape
from vinbatch.job.item import Box
from vinbatch.media.generate import SAMPLE_RATE

WIDTH, HEIGHT = 640, 360
RATE = 24
SHOT_FRAMES = 24
LOGO = Box(x=500, y=112, width=104, height=36)

_MARGIN = (200, 24)  # of the landscape around the frame, across and down
_MOODS = (
    Mood(8, (40, 112, 206), (190, 216, 240), (255, 250, 238), (72, 98, 52), (134, 122, 110), 100, 0.64),
    Mood(5, (74, 70, 140), (250, 164, 110), (255, 190, 130), (112, 96, 60), (184, 126, 96), 400, 0.6),
    Mood(3, (62, 104, 176), (246, 200, 168), (255, 216, 170), (58, 92, 48), (150, 128, 116), 105, 0.62),
)
_PANS = (-6.6, 6.9, -7.3)  # pixels a frame


def clean_frames() -> Iterator[np.ndarray]:
    """Yield the undamaged frames as (H, W, 3) uint8 RGB."""
    rng = np.random.default_rng(1)
    for mood, pan in zip(_MOODS, _PANS, strict=True):
        scene = landscape(mood, WIDTH + _MARGIN[0], HEIGHT + _MARGIN[1])
        for time in np.arange(SHOT_FRAMES) - (SHOT_FRAMES - 1) / 2:
            x, y = _MARGIN[0] / 2 + pan * time, _MARGIN[1] / 2 + 3 * np.sin(time / 5)
            view = cv2.warpAffine(
                scene, np.array([[1, 0, -x], [0, 1, -y]]), (WIDTH, HEIGHT), flags=cv2.INTER_CUBIC
            )
            grain = 1.8 * rng.standard_normal((HEIGHT, WIDTH, 1), np.float32)
            yield np.clip(view + grain, 0, 255).astype(np.uint8)


def damaged_frames() -> Iterator[np.ndarray]:
    rng = np.random.default_rng(2)
    for frame in clean_frames():
        for _ in range(30):
            _add_speck(frame, rng)
        _add_logo(frame)
        yield frame


def sound() -> np.ndarray:
    """Return a plucked chord for each shot."""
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


def _add_logo(frame: np.ndarray) -> None:
    plate = np.full((LOGO.height, LOGO.width, 3), (188, 32, 44), np.uint8)
    cv2.rectangle(plate, (2, 2), (LOGO.width - 3, LOGO.height - 3), (255, 255, 255))
    write_centred(plate, "DEMO TV")
    frame[LOGO.y : LOGO.y + LOGO.height, LOGO.x : LOGO.x + LOGO.width] = plate


def write_centred(image: np.ndarray, text: str) -> None:
    font = cv2.FONT_HERSHEY_DUPLEX
    (width, height), _ = cv2.getTextSize(text, font, 0.6, 1)
    corner = (image.shape[1] - width) // 2, (image.shape[0] + height) // 2 - 1
    cv2.putText(image, text, corner, font, 0.6, (255, 255, 255), 1, cv2.LINE_AA)
