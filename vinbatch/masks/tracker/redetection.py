"""Template matching that finds an object again after it was hidden."""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect
from vinbatch.imaging.resize import downscale_by_halving
from vinbatch.masks.tracker.segmentation import to_weighted_lab

_TEMPLATE_SIDE = 14  # pixels; for the search, an object is downscaled to about this square
_MAX_SEARCH_PIXELS = 60_000  # and the frame to at most this area
_ZOOMS = 1.0, 0.87, 1.15  # scales at which the template is tried
_MIN_OVERLAP = 0.4  # share of a template on the tracker's mask for both to be one place


@dataclass(frozen=True)
class TemplateMatch:
    """The best position of a template in a frame. Costs are RMS distances in weighted Lab."""

    centre: np.ndarray
    zoom: float
    cost: float
    second_best: float  # lowest cost elsewhere, now or while the object was visible
    median_cost: float  # over the whole frame
    at_track: float  # the least cost where the tracker has the object


class ObjectTemplate:
    """A small picture of the object under the bool `mask` of a uint8 frame."""

    def __init__(self, rgb: np.ndarray, mask: np.ndarray) -> None:
        box = bounding_rect(mask)
        self._shape = mask.shape
        self._mask = mask[box.slices].astype(np.float32)
        self._scale = min(
            1, _TEMPLATE_SIDE / self._mask.sum() ** 0.5, (_MAX_SEARCH_PIXELS / mask.size) ** 0.5
        )
        self._templates = [
            (
                to_weighted_lab(downscale_by_halving(rgb[box.slices], scale)),
                downscale_by_halving(self._mask, scale) ** 2 + 1e-6,
            )
            for scale in self._scale * np.array(_ZOOMS)
        ]
        self._rival = np.inf
        self.search(rgb, mask)

    def search(self, rgb: np.ndarray, track: np.ndarray | None) -> TemplateMatch:
        """Return best match of this template in a whole frame. `track` is the tracker's mask there, or None.

        The cost of a similar object that is seen together with this one is remembered, so that it is not
        chosen later.
        """
        lab = to_weighted_lab(downscale_by_halving(rgb, self._scale))
        costs = np.array([match_costs(lab, *template) for template in self._templates])
        best, y, x = np.unravel_index(costs.argmin(), costs.shape)
        least = costs.min(axis=0)
        down, across = (side // 2 + 1 for side in self._templates[0][1].shape)
        others = least.copy()
        others[max(0, y - down) : y + down + 1, max(0, x - across) : x + across + 1] = np.inf
        at_track = (
            np.inf if track is None else least[self._overlaps(track) > _MIN_OVERLAP].min(initial=np.inf)
        )
        rival = min(self._rival, float(others.min()))
        if at_track <= least[y, x]:
            self._rival = rival
        centre = (x, y) + np.array(self._templates[best][1].shape[::-1]) % 2 / 2
        centre *= np.divide(self._shape, least.shape)[::-1]
        return TemplateMatch(centre, _ZOOMS[best], least[y, x], rival, float(np.median(least)), at_track)

    def mask_at(self, detection: TemplateMatch) -> np.ndarray:
        """Return the template's bool mask, moved and scaled to a match, at the size of the frame."""
        corner = detection.centre - detection.zoom * np.array(self._mask.shape[::-1]) / 2
        move = np.column_stack([detection.zoom * np.eye(2), corner])
        return cv2.warpAffine(self._mask, move, self._shape[::-1]) > 0.5

    def _overlaps(self, track: np.ndarray) -> np.ndarray:
        """Return the share of the template that lies on the mask `track`, for each position of its centre."""
        weights = self._templates[0][1]
        small = downscale_by_halving(track * np.uint8(255), self._scale) / np.float32(255)
        return cv2.filter2D(small, -1, weights / weights.sum(), borderType=cv2.BORDER_CONSTANT)


def match_costs(lab: np.ndarray, template: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted RMS distance between `template` and `lab`, with the template centred on each pixel."""
    weights = weights / weights.sum()
    squares = cv2.filter2D(cv2.transform(lab * lab, np.ones((1, 3))), -1, weights)
    for channel, own in zip(cv2.split(lab), cv2.split(template), strict=True):
        squares += np.sum(weights * own**2) - 2 * cv2.filter2D(channel, -1, weights * own)
    return np.sqrt(np.abs(squares))
