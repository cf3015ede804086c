"""A model of how likely a repair is to be seen, computed without the true picture.

Mahalingam (2010) found that a bad repair draws the gaze into the hole. Here each glance at a hole gets cues
for what would draw it, all in 8-bit levels, and they are set against the contrast that would mask them.
Arrays are (glances, side, side), and regions are float32 weights of 0 or 1.
"""

import cv2
import numpy as np

from vinbatch.analytics.glances import SIDE, Glances
from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture

_COLOUR_WEIGHT = 0.25
_SEAM_WEIGHT = 2.0
_LEAST_CONTRAST = 4.0  # keeps a step of one level on a blank wall from counting as glaring
_MOTION_REACH = 12  # points of a glance, each way
_NEAR = np.ones((7, 7), np.uint8)


def most_visible(after: Picture, hole: np.ndarray, previous: Picture | None) -> tuple[float, Rect]:
    """Return the frame's score from 0 to 1, and the spot that is most likely to be seen.

    `previous` is the repaired frame before, if there is one. `hole` must be contiguous and not empty.
    """
    glances = Glances.at(hole)
    covered, shown = glances.take(hole), glances.on_picture()
    inside, around = (covered & shown).astype(np.float32), (~covered & shown).astype(np.float32)
    judged = around.any(axis=(1, 2))
    if not judged.any():
        return 1.0, after.rect  # nothing is left to compare it with, so somebody has to look
    colours = glances.colours(after)
    flicker = (
        _flicker(glances.grey(after, 0), glances.grey(previous, _MOTION_REACH), inside) if previous else 0.0
    )
    strength = _strength(colours, inside, around, flicker, glances.breadth)
    relative = strength[judged] / _contrast(colours[0, judged], around[judged])
    overall = float(np.sqrt(np.mean(relative**2)))
    return overall / (1 + overall), glances.spots[np.flatnonzero(judged)[relative.argmax()]]


def _strength(
    colours: np.ndarray,
    inside: np.ndarray,
    around: np.ndarray,
    flicker: np.ndarray | float,
    breadth: np.ndarray,
) -> np.ndarray:
    luma = colours[0]
    near = np.stack([cv2.dilate(region, _NEAR) for region in inside]) * around
    steps = np.abs(np.diff(luma, axis=1)), np.abs(np.diff(luma, axis=2))
    texture_in, texture_near = _mean_step(steps, inside, inside), _mean_step(steps, near, near)
    # Saliency is the centre's difference from its surround, in colour and in texture.
    colour = np.linalg.norm([_mean(c, inside) - _mean(c, near) for c in colours], axis=0)
    texture = abs(texture_in - texture_near) / (texture_in + texture_near + 1) * _spread(luma, near)
    # A rim much smoother than the picture beside it gives a repair away as a step does.
    seam = abs(_mean_step(steps, inside, around) - texture_near)
    # The broader a hole in busy or changing picture, the more a plausible fill can have got wrong.
    doubt = np.sqrt(breadth) * np.hypot(texture_near, flicker)
    return np.linalg.norm([_COLOUR_WEIGHT * colour, texture, _SEAM_WEIGHT * seam, doubt], axis=0)


def _flicker(luma: np.ndarray, earlier: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the RMS change in the hole that no shift of the whole glance explains."""
    aligned = []
    for now, before in zip(luma, earlier, strict=True):
        x, y = cv2.minMaxLoc(cv2.matchTemplate(before, now, cv2.TM_SQDIFF))[2]
        aligned.append(before[y : y + SIDE, x : x + SIDE])
    return np.sqrt(_mean((luma - aligned) ** 2, inside))


def _contrast(luma: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Return the contrast around each glance, taken half from itself and half from all of them together."""
    own = _spread(luma, around) ** 2
    together = own.mean() + _mean(luma, around).var()
    return np.sqrt((own + together) / 2) + _LEAST_CONTRAST


def _mean_step(steps: tuple[np.ndarray, np.ndarray], one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the mean difference between neighbours of which one lies in each region."""
    down = one[:, 1:] * other[:, :-1] + one[:, :-1] * other[:, 1:]
    across = one[:, :, 1:] * other[:, :, :-1] + one[:, :, :-1] * other[:, :, 1:]
    pairs = down.sum(axis=(1, 2)) + across.sum(axis=(1, 2))
    return (_sum(steps[0], down) + _sum(steps[1], across)) / np.maximum(pairs, 1)


def _spread(values: np.ndarray, region: np.ndarray) -> np.ndarray:
    return np.sqrt(_mean((values - _mean(values, region)[:, None, None]) ** 2, region))


def _mean(values: np.ndarray, region: np.ndarray) -> np.ndarray:
    return _sum(values, region) / np.maximum(region.sum(axis=(1, 2)), 1)


def _sum(values: np.ndarray, region: np.ndarray) -> np.ndarray:
    return np.einsum("gyx,gyx->g", values, region)
