"""Transfers repeat frames. A repeat is given the very same repair, or the hole alone would stir."""

from dataclasses import dataclass

import numpy as np

from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip, Repair
from vinbatch.methods.flow.fusion import LEVEL
from vinbatch.methods.flow.grain import Grain
from vinbatch.methods.flow.sheet import Sheet

_LONGEST_RUN = 4  # frames; anything longer is a still shot
_CODING_NOISE = 0.3 * LEVEL
_SHARE_OF_GRAIN = 0.5  # a repeat differs by less than this, where a new frame differs by 1.4
_SPACING = 7  # working pixels between the samples that are compared


@dataclass(frozen=True)
class Held:
    """The last repair that was worked out."""

    frame: int
    picture: Picture
    hole: np.ndarray
    sheet: Sheet
    grain: Grain
    repair: Repair

    def has_hole(self, hole: np.ndarray) -> bool:
        return hole is self.hole or np.array_equal(hole, self.hole)

    def is_repeated(self, clip: Clip, frame: int) -> bool:
        """Say whether `frame`, whose hole is the same, shows the same picture."""
        if frame - self.frame >= _LONGEST_RUN:
            return False
        lattice = (slice(None, None, _SPACING * self.sheet.scale),) * 2
        known = ~self.hole[lattice]
        old, new = (picture.planes[0][lattice][known] for picture in (self.picture, clip.picture(frame)))
        allowed = max(_CODING_NOISE, _SHARE_OF_GRAIN * self.grain.variance**0.5) * clip.layout.peak
        if not known.any() or not np.square(new.astype(np.float32) - old).mean() <= allowed**2:
            return False
        # Something small may be moving just here.
        change = self.sheet.known(clip.picture(frame)) - self.sheet.known(self.picture)
        return bool(np.abs(change).max() * clip.layout.peak <= 10 * allowed)
