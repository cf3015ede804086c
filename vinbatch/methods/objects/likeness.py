"""The dissimilarity of an object and its templates (Mahalingam 2010, equations 4.4 to 4.6).

It is linear in three images of the object and three of the template, so all templates are compared
at all shifts in one matrix product. Grey levels run from 0 to 1, and an uncovered pixel costs 1.
"""

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vinbatch.imaging.resize import downscale
from vinbatch.imaging.warping import translation_matrix
from vinbatch.methods.objects.tracks import Sighting, Tracker

_LONGEST_SIDE = 48


class Templates:
    """Whole sightings of one object, each centred in a box of the same size."""

    def __init__(self, tracker: Tracker, sightings: list[Sighting]) -> None:
        self._tracker = tracker
        self.sightings = sightings
        self.area = float(np.median([each.area for each in sightings]))
        spans = [
            np.reshape(each.rect, (2, 2)) + tracker.origins[each.frame] - each.centre for each in sightings
        ]
        size = 2 * np.abs(spans).max(axis=(0, 1)) + 2
        self._factor = int(np.ceil(size.max() / _LONGEST_SIDE))
        self._size = np.ceil(size / self._factor).astype(int) * self._factor
        self._coarse = np.array([downscale(self._template(each), self._factor).ravel() for each in sightings])

    def mutual(self) -> np.ndarray:
        """Return the dissimilarity of each template to each other, over the object's area."""
        return np.array([self._search(each, each.centre, 1)[0] for each in self.sightings])

    def compare(self, sighting: Sighting, expected: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each template's least dissimilarity to a sighting, and where its centre then lies."""
        return self._search(sighting, expected, int(self._size.max() // self._factor // 5) + 1)

    def refined(self, sighting: Sighting, template: int, centre: np.ndarray) -> np.ndarray:
        """Return a template's best centre near `centre`, to a fraction of a pixel."""
        reach = self._factor + 1
        observed, _ = self._observed(sighting, centre, self._size + 2 * reach)
        costs = cv2.matchTemplate(observed, self._template(self.sightings[template]), cv2.TM_CCORR)
        weights = np.exp((costs.min() - costs) / (0.005 * self.area))
        shift = np.tensordot(np.indices(costs.shape), weights / weights.sum())[::-1]
        return np.asarray(centre + shift - reach)

    def _search(self, sighting: Sighting, centre: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
        factor = self._factor
        observed, area = self._observed(sighting, centre, self._size + 2 * reach * factor)
        width, height = self._size // factor
        windows = sliding_window_view(downscale(observed, factor), (height, width, 3))
        costs = (windows.reshape(-1, height * width * 3) @ self._coarse.T * factor**2 + area) / self.area
        shifts = np.column_stack(np.divmod(costs.argmin(axis=0), 2 * reach + 1))[:, ::-1] - reach
        return costs.min(axis=0), centre + shifts * factor

    def _template(self, sighting: Sighting) -> np.ndarray:
        mask, grey, _ = self._images(sighting, sighting.centre, self._size)
        return np.dstack([mask, mask * grey, mask * grey**2])

    def _observed(self, sighting: Sighting, centre: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the images that pair with a template's, and the constant term.

        A template also pays for what it would cover that is plainly background.
        """
        mask, grey, visible = self._images(sighting, centre, size)
        return np.dstack([mask * (grey**2 - 1) + visible * (1 - mask), -2 * mask * grey, mask]), sighting.area

    def _images(self, sighting: Sighting, centre: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
        """Return a sighting's mask, its frame's grey levels and what is not hole, in a box round `centre`."""
        own = self._tracker.proxies[sighting.frame]
        corner = centre - self._tracker.origins[sighting.frame] - (size - 1) / 2

        def cut(image: np.ndarray, start: np.ndarray) -> np.ndarray:
            boxed = cv2.warpAffine(image, translation_matrix(*-start)[:2], size.tolist())
            return boxed.astype(np.float32) / 255

        white = np.uint8(255)
        return [
            cut(sighting.mask * white, corner - sighting.rect[:2]),
            cut(own.grey, corner),
            cut((own.hole_distance > 1) * white, corner),
        ]
