"""Background subtraction for a still or panning camera."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import keep_seeded
from vinbatch.media.window import FrameCache
from vinbatch.motion.proxy import Proxy, match_exposure
from vinbatch.motion.registration import register

BACKGROUND_PROXY_PIXELS = 120_000  # area of the proxies for which the sizes here are tuned

_MEDIAN_FRAMES = 9  # frames whose median is the background
_MIN_MOTION = 0.1  # pixels a frame; less camera motion than this is registration noise
# Hysteresis thresholds for foreground, in 8-bit levels outside the background's range.
_LOW_THRESHOLD, _HIGH_THRESHOLD = 10, 24
_DARKEST_SHADOW = 0.7  # a shadow keeps at least this share of the brightness
_SHADOW_TINT = 8  # and changes the hue by less than this many 8-bit levels


class BackgroundPlate(NamedTuple):
    """The estimated background of one frame, at the size of its proxy."""

    rgb: np.ndarray  # (h, w, 3) uint8
    spread: np.ndarray  # (h, w) uint8 variation of each pixel from frame to frame
    known: np.ndarray  # (h, w) bool: enough frames show this pixel


class BackgroundModel:
    """Estimates a frame's background as the median of other frames, aligned for camera motion."""

    def __init__(self, proxies: FrameCache[Proxy]) -> None:
        self._proxies = proxies
        self.steps = FrameCache(self._register_next)  # the 3 x 3 matrix from each preview to the next

    def plate(self, frame: int, among: range) -> BackgroundPlate:
        """Return the background of `frame`, from a few frames spread over `among`, which contains it."""
        own, path = self._proxies[frame], self._chain_transforms(frame, among)
        picks = np.unique(
            np.linspace(among.start, among.stop - 1, _MEDIAN_FRAMES).round().astype(int)
        ).tolist()
        views = [_align_frame(self._proxies[other], path[other], own) for other in picks]
        count = np.sum([seen for _, seen in views], axis=0)
        ranked = _sort_pixelwise([rgb for rgb, _ in views])
        middle = np.maximum(count - 1, 0) // 2
        below, median, above = (
            _select_pixelwise(ranked, rank)
            for rank in (np.maximum(middle - 1, 0), middle, np.minimum(middle + 1, count - 1))
        )
        spread = _max_channel(cv2.min(cv2.absdiff(median, below), cv2.absdiff(above, median)))
        return BackgroundPlate(median, cv2.blur(spread, (5, 5)), (count >= min(3, len(picks))) & ~own.hole)

    def forget(self, before: int) -> None:
        """Drop the cached camera motion of frames earlier than `before`."""
        self.steps.forget(before)

    def _chain_transforms(self, frame: int, among: range) -> dict[int, np.ndarray]:
        """Return the 3 x 3 camera transform from `frame` to each frame of `among`."""
        path = {frame: np.eye(3)}
        for other in range(frame + 1, among.stop):
            path[other] = self.steps[other - 1] @ path[other - 1]
        for other in reversed(range(among.start, frame)):
            path[other] = np.linalg.pinv(self.steps[other]) @ path[other + 1]
        return path

    def _register_next(self, frame: int) -> np.ndarray:
        """Return the 3 x 3 camera transform from `frame` to the next; the identity if it is tiny."""
        first, second = self._proxies[frame], self._proxies[frame + 1]
        step = register(first.grey, match_exposure(second.grey, first.grey), first.hole, second.hole)
        height, width = first.hole.shape
        shifts = (step - np.eye(3)) @ [(0, width, 0, width), (0, 0, height, height), (1, 1, 1, 1)]
        return step if np.abs(shifts).mean() > _MIN_MOTION else np.eye(3)


def find_foreground(
    rgb: np.ndarray, plate: BackgroundPlate, *, strictness: float = 1, shadows: bool
) -> np.ndarray:
    """Return the (h, w) bool mask of the pixels of a uint8 proxy that differ from its background plate.

    One pixel of misalignment is allowed. `strictness` multiplies the thresholds. Unless `shadows` is set,
    pixels that are only somewhat darker are left out (Horprasert et al. 1999).
    """
    square = np.ones((3, 3), np.uint8)
    beyond = cv2.max(
        cv2.subtract(rgb, cv2.dilate(plate.rgb, square)), cv2.subtract(cv2.erode(plate.rgb, square), rgb)
    )
    excess = (_max_channel(beyond) - 2 * plate.spread.astype(np.float32)) * plate.known / strictness
    faint = excess > _LOW_THRESHOLD
    if not shadows:
        faint[faint] = ~_is_shadow(rgb[faint].astype(np.float32), plate.rgb[faint].astype(np.float32))
    seeds = cv2.erode((faint & (excess > _HIGH_THRESHOLD)).view(np.uint8), square) > 0
    closed = cv2.morphologyEx(faint.view(np.uint8), cv2.MORPH_CLOSE, square) > 0
    return np.asarray(keep_seeded(closed, seeds) & plate.known)


def _is_shadow(colours: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Return which (N, 3) colours are a slightly darker version of their `lit` background colour."""
    brightness = (colours * lit).sum(axis=1) / (np.square(lit).sum(axis=1) + 1)
    tint = np.linalg.norm(colours - brightness[:, None] * lit, axis=1)
    return np.asarray((brightness > _DARKEST_SHADOW) & (brightness < 1) & (tint < _SHADOW_TINT))


def _align_frame(other: Proxy, matrix: np.ndarray, own: Proxy) -> tuple[np.ndarray, np.ndarray]:
    """Warp `other` onto `own` and match its brightness; return the RGB image and where it is valid."""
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


def _sort_pixelwise(images: list[np.ndarray]) -> list[np.ndarray]:
    """Sort each sample across the images. A sorting network is many times faster than `np.sort` here."""
    for turn in range(len(images)):
        for index in range(turn % 2, len(images) - 1, 2):
            pair = images[index : index + 2]
            images[index : index + 2] = np.minimum(*pair), np.maximum(*pair)
    return images


def _select_pixelwise(images: Sequence[np.ndarray], indices: np.ndarray) -> np.ndarray:
    """Return an image that takes each pixel from the one of `images` that `indices` names."""
    result = images[0].copy()
    for index in range(1, indices.max() + 1):
        cv2.copyTo(images[index], (indices == index).view(np.uint8), result)
    return result


def _max_channel(differences: np.ndarray) -> np.ndarray:
    """Return the largest of the three channels at each pixel."""
    red, green, blue = cv2.split(differences)
    return np.asarray(np.maximum(np.maximum(red, green), blue))
