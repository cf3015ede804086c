"""Telling what moves from the background, under a still or panning camera."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.media.window import Recent
from vinbatch.motion.previews import Preview, exposed_like
from vinbatch.motion.regions import touching
from vinbatch.motion.registration import register

BACKDROP_PIXELS = 120_000  # the size of the previews that the pixel measures here are meant for

_SAMPLES = 9
_STILL = 0.1  # pixels a frame: less than this is the registration's own noise
_FAINT, _STRONG = 10, 24  # 8-bit levels beyond the background's range: the two ends of a hysteresis
_DARKEST_SHADOW = 0.7
_SHADOW_TINT = 8


class Plate(NamedTuple):
    """The background of one frame, as a preview."""

    rgb: np.ndarray
    spread: np.ndarray  # how much each pixel varies from frame to frame
    known: np.ndarray


class Backdrop:
    """The camera's path through a shot, and the median of frames aligned along it."""

    def __init__(self, previews: Recent[Preview]) -> None:
        self._previews = previews
        self.steps = Recent(self._step)  # the 3 x 3 matrix from each preview to the next

    def plate(self, frame: int, among: range) -> Plate:
        """Return the background of `frame`, from a few frames spread over `among`, which holds it."""
        own, path = self._previews[frame], self._path(frame, among)
        picks = np.unique(np.linspace(among.start, among.stop - 1, _SAMPLES).round().astype(int)).tolist()
        views = [_aligned(self._previews[other], path[other], own) for other in picks]
        count = np.sum([seen for _, seen in views], axis=0)
        ranked = _ranked([rgb for rgb, _ in views])
        middle = np.maximum(count - 1, 0) // 2
        below, median, above = (
            _chosen(ranked, rank)
            for rank in (np.maximum(middle - 1, 0), middle, np.minimum(middle + 1, count - 1))
        )
        spread = _strongest(cv2.min(cv2.absdiff(median, below), cv2.absdiff(above, median)))
        return Plate(median, cv2.blur(spread, (5, 5)), (count >= min(3, len(picks))) & ~own.hole)

    def forget(self, before: int) -> None:
        self.steps.forget(before)

    def _path(self, frame: int, among: range) -> dict[int, np.ndarray]:
        path = {frame: np.eye(3)}
        for other in range(frame + 1, among.stop):
            path[other] = self.steps[other - 1] @ path[other - 1]
        for other in reversed(range(among.start, frame)):
            path[other] = np.linalg.pinv(self.steps[other]) @ path[other + 1]
        return path

    def _step(self, frame: int) -> np.ndarray:
        first, second = self._previews[frame], self._previews[frame + 1]
        step = register(first.grey, exposed_like(second.grey, first.grey), first.hole, second.hole)
        height, width = first.hole.shape
        shifts = (step - np.eye(3)) @ [(0, width, 0, width), (0, 0, height, height), (1, 1, 1, 1)]
        return step if np.abs(shifts).mean() > _STILL else np.eye(3)


def foreground(rgb: np.ndarray, plate: Plate, *, strictness: float = 1, shadows: bool) -> np.ndarray:
    """Return the pixels that depart from the plate, allowing it a pixel of misalignment.

    Without `shadows`, those that are only somewhat darker are left out (Horprasert et al. 1999).
    """
    square = np.ones((3, 3), np.uint8)
    beyond = cv2.max(
        cv2.subtract(rgb, cv2.dilate(plate.rgb, square)), cv2.subtract(cv2.erode(plate.rgb, square), rgb)
    )
    excess = (_strongest(beyond) - 2 * plate.spread.astype(np.float32)) * plate.known / strictness
    faint = excess > _FAINT
    if not shadows:
        faint[faint] = ~_shaded(rgb[faint].astype(np.float32), plate.rgb[faint].astype(np.float32))
    seeds = cv2.erode((faint & (excess > _STRONG)).view(np.uint8), square) > 0
    closed = cv2.morphologyEx(faint.view(np.uint8), cv2.MORPH_CLOSE, square) > 0
    return np.asarray(touching(closed, seeds) & plate.known)


def solid(mask: np.ndarray) -> np.ndarray:
    """Return a bool mask with whatever it encloses added."""
    outlines, _ = cv2.findContours(mask.view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    return cv2.drawContours(np.zeros(mask.shape, np.uint8), outlines, -1, (1,), cv2.FILLED) > 0


def _shaded(colours: np.ndarray, lit: np.ndarray) -> np.ndarray:
    brightness = (colours * lit).sum(axis=1) / (np.square(lit).sum(axis=1) + 1)
    tint = np.linalg.norm(colours - brightness[:, None] * lit, axis=1)
    return np.asarray((brightness > _DARKEST_SHADOW) & (brightness < 1) & (tint < _SHADOW_TINT))


def _aligned(other: Preview, matrix: np.ndarray, own: Preview) -> tuple[np.ndarray, np.ndarray]:
    """Return another frame as `own` would show it, white where it cannot, and where it can."""
    flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, own.hole.shape[::-1]
    rgb, clear = (
        cv2.warpAffine(image, matrix[:2], size, flags=flags)
        for image in (other.rgb, ~other.hole * np.uint8(255))
    )
    seen = clear == 255
    if (both := (seen & ~own.hole)[::4, ::4]).any():  # even out flicker
        ratios = (own.rgb[::4, ::4][both] + 1.0) / (rgb[::4, ::4][both] + 1.0)
        rgb = cv2.convertScaleAbs(rgb, alpha=float(np.median(ratios)))
    return cv2.copyTo(rgb, seen.view(np.uint8), np.full_like(rgb, 255)), seen


def _ranked(images: list[np.ndarray]) -> list[np.ndarray]:
    """Sort each sample across the images. A sorting network is many times faster than `np.sort` here."""
    for turn in range(len(images)):
        for index in range(turn % 2, len(images) - 1, 2):
            pair = images[index : index + 2]
            images[index : index + 2] = np.minimum(*pair), np.maximum(*pair)
    return images


def _chosen(images: Sequence[np.ndarray], indices: np.ndarray) -> np.ndarray:
    result = images[0].copy()
    for index in range(1, indices.max() + 1):
        cv2.copyTo(images[index], (indices == index).view(np.uint8), result)
    return result


def _strongest(differences: np.ndarray) -> np.ndarray:
    red, green, blue = cv2.split(differences)
    return np.asarray(np.maximum(np.maximum(red, green), blue))
