"""`--detect logo`: finding overlays that stand still while the pictures change, in frames from a whole item.

An overlay's edges are at the same pixels, with the same direction, in nearly every frame. So are the edges
of a scene in front of a locked-off camera, and then nothing can be told.
"""

from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate, fill_enclosed, keep_seeded

MIN_SAMPLES = 8

_MIN_EDGE = 2.5  # grey levels per pixel of the median gradient
_AGREEMENT = 0.8  # share of the frames in which a fixed edge shows
_MAX_FIXED_SHARE = 0.3  # if more of a frame's edges are fixed, the camera does not move
_WEAK_AGREEMENT = 0.65  # enough for an edge beside a logo's clear ones, where the picture is busy
_CENTRE = 0.22  # share of the width from the centre within which a logo must last the whole item
_JOIN = 0.025  # fixed edges within this share of the picture's height belong to one logo
_MIN_SIDES = 0.02, 0.055  # of a logo, the shorter and the longer, as shares of the picture's height
_MAX_AREA = 0.08  # of a logo's box, as a share of the picture
_MIN_EDGE_SHARE = 0.12  # of a logo's box that its fixed edges cover at least
_MIN_ROUNDNESS = 0.2  # a logo has edges in all directions; a horizon or a border has one direction
_MAX_FIXED_AROUND = 0.01  # share of the surroundings that may have fixed edges of their own
_MIN_CHANGE = 8.0  # mean grey levels by which two different backgrounds differ
_MIN_VIEWS = 4  # different backgrounds on which a logo must be seen; twice as many in a third of the item
_MARGIN = 5  # pixels around the fixed edges that belong to the logo


class LogoSearch(NamedTuple):
    """The logos found, each as an (h, w) bool mask and the indices of the samples that were searched."""

    logos: list[tuple[np.ndarray, range]]
    is_locked_off: bool  # the pictures change too little to tell a logo from the scene


def find_logos(lumas: np.ndarray, strictness: float) -> LogoSearch:
    """Search (T, h, w) uint8 samples of an item, and then each third for a logo that comes and goes."""
    count = len(lumas)
    parts = [range(count), *(range(count * n // 3, count * (n + 1) // 3) for n in range(3) if count >= 48)]
    logos: list[tuple[np.ndarray, range]] = []
    verdicts = []
    for part in parts:
        views = _MIN_VIEWS * (1 if len(part) == count else 2)
        masks = (
            _find_in(lumas[part.start : part.stop], strictness, views) if len(part) >= MIN_SAMPLES else None
        )
        verdicts.append(masks is None)
        for mask in masks or ():
            middle = np.flatnonzero(mask.any(axis=0)).mean() / mask.shape[1]
            if len(part) < count and abs(middle - 0.5) < _CENTRE:
                continue  # a subtitle that stays long, or a subject that the camera follows
            if not any((mask & known).any() for known, _ in logos):
                logos.append((mask, part))
    return LogoSearch(logos, all(verdicts))


def _find_in(lumas: np.ndarray, strictness: float, views: int) -> list[np.ndarray] | None:
    """Return the masks of the logos that nearly all samples show, or None if the camera is locked off.

    A logo must be seen on at least `views` different backgrounds.
    """
    gradients = np.stack(
        [[cv2.Sobel(luma, cv2.CV_16S, *axis) for luma in lumas] for axis in ((1, 0), (0, 1))]
    )
    median = np.partition(gradients, len(lumas) // 2, axis=1)[:, len(lumas) // 2].astype(np.float32)
    power, threshold = (median * median).sum(axis=0), (8 * _MIN_EDGE * strictness) ** 2
    agreeing, edges = np.zeros(power.shape, np.float32), 0
    for gradient in gradients.swapaxes(0, 1):
        agreeing += (gradient * median).sum(axis=0) > 0.3 * power
        edges += int(np.count_nonzero(np.square(gradient, dtype=np.float32).sum(axis=0) > threshold))
    fixed = (power > threshold) & (agreeing >= _AGREEMENT * len(lumas))
    height, width = fixed.shape
    for line in ((1, width // 3), (height // 3, 1)):  # the borders of letterbox bars
        fixed &= ~dilate(
            cv2.morphologyEx(fixed.view(np.uint8), cv2.MORPH_OPEN, np.ones(line, np.uint8)) > 0, 2
        )
    change = np.abs(np.diff(lumas[:: max(1, len(lumas) // 8)].astype(np.int16), axis=0)).mean(axis=0)
    if np.count_nonzero(fixed) > _MAX_FIXED_SHARE * edges / len(lumas) and np.median(change) < _MIN_CHANGE:
        return None

    # Single pixels agree by chance.
    _, labels, stats, _ = cv2.connectedComponentsWithStats(fixed.view(np.uint8))
    fixed &= (stats[:, cv2.CC_STAT_AREA] >= 12)[labels]
    reach = max(2, round(_JOIN * height / 2))
    count, groups = cv2.connectedComponents(dilate(fixed, reach).view(np.uint8))
    weak = (power > threshold) & (agreeing >= _WEAK_AGREEMENT * len(lumas))
    masks: list[np.ndarray] = []
    for label in range(1, count):
        own = fixed & (groups == label)
        _, _, across, down = cv2.boundingRect(own.view(np.uint8))
        if (
            np.less(sorted((across / height, down / height)), _MIN_SIDES).any()
            or across * down > _MAX_AREA * fixed.size
        ):
            continue
        directions = np.linalg.eigvalsh(median[:, own] @ median[:, own].T)
        around = dilate(own, 6 * reach) & (groups != label)
        distinct = _distinct_views(lumas[:, around])
        shown = (gradients[:, :, own][:, distinct] * median[:, None, own]).sum(axis=0) > 0.3 * power[own]
        if (
            np.count_nonzero(own) > _MIN_EDGE_SHARE * across * down
            and directions[0] > _MIN_ROUNDNESS * directions[1]
            and fixed[around].mean() < _MAX_FIXED_AROUND
            and len(distinct) >= views
            and shown.mean() > _AGREEMENT
        ):
            whole = weak & keep_seeded(dilate(weak, reach), own)
            if np.count_nonzero(dilate(whole, reach)) > _MAX_AREA * fixed.size:
                whole = own
            mask = fill_enclosed(dilate(whole | own, _MARGIN))
            if not any((mask & other).any() for other in masks):
                masks.append(mask)
    return masks


def _distinct_views(surroundings: np.ndarray) -> list[int]:
    """Return the indices of those (T, pixels) samples that differ from all earlier ones that are returned."""
    values, kept = surroundings.astype(np.int16), [0]
    for number, sample in enumerate(values):
        if np.abs(values[kept] - sample).mean(axis=1).min() > _MIN_CHANGE:
            kept.append(number)
    return kept
