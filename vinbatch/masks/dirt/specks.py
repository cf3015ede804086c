"""Spots that a picture has and its neighbours lack: how sure each is, and how far it reaches."""

from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.masks.dirt.comparison import Comparison
from vinbatch.masks.dirt.spots import Spots
from vinbatch.media.picture import Picture
from vinbatch.methods.holes import grown
from vinbatch.motion.regions import touching

_RIM, RING = 2, 8  # a speck's surroundings lie between these distances from it
USUAL_AREA = 20
# What a grey level of each sign that a spot belongs to the scene counts against it.
_UNREST, _TEXTURE, _COLOUR = 0.4, 0.4, 0.07


@dataclass(frozen=True)
class Speck:
    rect: Rect  # the speck and its surroundings
    core: np.ndarray  # bool, of the size of `rect`
    sign: int  # +1 bright, -1 dark
    level: float
    contrast: float
    unrest: float  # how badly the better neighbour fits the surroundings
    certainty: float  # strength over the signs that it belongs to the scene


class Specks:
    """The candidates of one picture.

    `plain` has the flow as it came, which explains away all it can, and says how sure a spot is.
    `mended` has flow that ignores the spots, and gives their shapes.
    """

    def __init__(self, plain: Comparison, picture: Picture, faintest: float) -> None:
        self._plain = plain
        self._picture = picture
        self._faintest = faintest
        self._seeds = plain.seeds(faintest)
        self.mended = plain.ignoring(self._seeds)

    def candidates(self, sign: int, least: float) -> Iterator[Speck]:
        """Yield the bright (+1) or dark (-1) spots that may reach a certainty of `least`."""
        contrast, grey = self.mended.excess(sign), self.mended.grey
        clear = self.mended.excess(sign, slack=1) > self._faintest
        spots = Spots(contrast, (contrast > self._faintest) & grown(clear, 2))
        levels, contrasts = spots.mean(grey), spots.mean(contrast)
        firm = spots.mean(self._plain.excess(sign, slack=1))
        strengths = np.sqrt(contrasts * firm) * (spots.areas / USUAL_AREA) ** 0.15
        # A pixel or two are too few to show texture, so some is assumed.
        variances = np.maximum(spots.mean(grey, power=2) - levels**2, (contrasts / 3 / spots.areas) ** 2)
        doubts = 1 + _TEXTURE * np.sqrt(variances)
        hopeful = strengths > least * (doubts + _UNREST * spots.mean(self._plain.unrest) / 2)
        for index in np.flatnonzero(hopeful & (spots.mean(self._seeds & clear) > 0)).tolist():
            rect, core = spots.crop(index, RING)
            unrest = unrest_around(self._plain, rect, core)
            doubt = doubts[index] + _UNREST * unrest
            if strengths[index] > least * doubt:
                certainty = strengths[index] / (doubt + _COLOUR * self._colour(rect, core))
                yield Speck(rect, core, sign, levels[index], contrasts[index], unrest, certainty)

    def outline(self, speck: Speck) -> np.ndarray:
        """Return the whole of a speck in its `rect`: the core, a soft edge, and what a neighbour hid."""
        grey = self.mended.grey[speck.rect.slices].astype(np.int16)
        leads = [speck.sign * (grey - seen[speck.rect.slices]) for seen in self.mended.seen]
        soft = np.minimum(*leads) > max(3 * speck.unrest, speck.contrast / 8, 3)
        alike = speck.sign * (speck.level - grey) < speck.contrast / 6
        hidden = alike & (np.maximum(*leads) > max(2 * speck.unrest, speck.contrast / 6, self._faintest))
        return grown(touching(speck.core | soft | hidden, speck.core), 1)

    def _colour(self, rect: Rect, core: np.ndarray) -> float:
        """Return the range of the mean red, green and blue under `core`."""
        whole, (height, width) = self._picture.rect, self._plain.grey.shape
        factor = min(whole.height // height, whole.width // width)
        canvas = self._picture.canvas(Rect(*(factor * edge for edge in rect)))[::factor, ::factor]
        return float(np.ptp(self._picture.layout.to_rgb8(canvas[core].mean(axis=0)[None, None])))


def unrest_around(comparison: Comparison, rect: Rect, core: np.ndarray) -> float:
    """Return how badly the better neighbour fits the surroundings of `core`."""
    ring = (grown(core, RING) ^ grown(core, _RIM)).view(np.uint8)
    return min(cv2.mean(mismatch[rect.slices], ring)[0] for mismatch in comparison.mismatch)
