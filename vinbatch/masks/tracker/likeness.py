"""Remembered pictures of an object, by which it is recognised after being hidden."""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.masks.tracker.evidence import weighted_lab
from vinbatch.methods.holes import bounds

_SIZE = 14  # pixels; the search shrinks an object's area to the square of this
_MOST_PIXELS = 60_000
_ZOOMS = 1.0, 0.87, 1.15
_ON_TRACK = 0.4  # the share of a likeness that must lie on the tracker's mask


@dataclass(frozen=True)
class Sighting:
    """The best place for a likeness in a frame. Costs are mean distances in colour."""

    centre: np.ndarray
    zoom: float
    cost: float
    rival: float  # the cost at the best other place, now or while the object was in view
    usual: float  # the cost at most places
    at_track: float  # the least cost where the tracker has the object


class Likeness:
    def __init__(self, rgb: np.ndarray, mask: np.ndarray) -> None:
        box = bounds(mask)
        self._shape = mask.shape
        self._mask = mask[box.slices].astype(np.float32)
        self._scale = min(1, _SIZE / self._mask.sum() ** 0.5, (_MOST_PIXELS / mask.size) ** 0.5)
        self._templates = [
            (weighted_lab(_shrunk(rgb[box.slices], scale)), _shrunk(self._mask, scale) ** 2 + 1e-6)
            for scale in self._scale * np.array(_ZOOMS)
        ]
        self._rival = np.inf
        self.sought(rgb, mask)

    def sought(self, rgb: np.ndarray, track: np.ndarray | None) -> Sighting:
        """Search the whole of a frame. `track` is the tracker's mask in it, if it has one.

        A lookalike seen together with the object is remembered, so as not to be taken for it later.
        """
        lab = weighted_lab(_shrunk(rgb, self._scale))
        costs = np.array([_costs(lab, *template) for template in self._templates])
        best, y, x = np.unravel_index(costs.argmin(), costs.shape)
        least = costs.min(axis=0)
        down, across = (side // 2 + 1 for side in self._templates[0][1].shape)
        others = least.copy()
        others[max(0, y - down) : y + down + 1, max(0, x - across) : x + across + 1] = np.inf
        at_track = np.inf if track is None else least[self._overlaps(track) > _ON_TRACK].min(initial=np.inf)
        rival = min(self._rival, float(others.min()))
        if at_track <= least[y, x]:
            self._rival = rival
        centre = (x, y) + np.array(self._templates[best][1].shape[::-1]) % 2 / 2
        centre *= np.divide(self._shape, least.shape)[::-1]
        return Sighting(centre, _ZOOMS[best], least[y, x], rival, float(np.median(least)), at_track)

    def mask_at(self, sighting: Sighting) -> np.ndarray:
        corner = sighting.centre - sighting.zoom * np.array(self._mask.shape[::-1]) / 2
        move = np.column_stack([sighting.zoom * np.eye(2), corner])
        return cv2.warpAffine(self._mask, move, self._shape[::-1]) > 0.5

    def _overlaps(self, track: np.ndarray) -> np.ndarray:
        """Return how much of the likeness lies on `track`, for each place of its centre."""
        weights = self._templates[0][1]
        small = _shrunk(track * np.uint8(255), self._scale) / np.float32(255)
        return cv2.filter2D(small, -1, weights / weights.sum(), borderType=cv2.BORDER_CONSTANT)


def _costs(lab: np.ndarray, template: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted root mean square distance of `template`, centred on each pixel of `lab`."""
    weights = weights / weights.sum()
    squares = cv2.filter2D(cv2.transform(lab * lab, np.ones((1, 3))), -1, weights)
    for channel, own in zip(cv2.split(lab), cv2.split(template), strict=True):
        squares += np.sum(weights * own**2) - 2 * cv2.filter2D(channel, -1, weights * own)
    return np.sqrt(np.abs(squares))


def _shrunk(image: np.ndarray, scale: float) -> np.ndarray:
    """Halve first: that is many times quicker than averaging over areas of any other size."""
    size = [max(1, round(side * scale)) for side in image.shape[1::-1]]
    while image.shape[1] >= 4 * size[0] and image.shape[0] >= 4 * size[1]:
        image = cv2.resize(image, (image.shape[1] // 2, image.shape[0] // 2))
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)
