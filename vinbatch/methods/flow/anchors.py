"""Anchors: frames whose filled holes are carried along the flow to their neighbours."""

from dataclasses import dataclass, replace

import numpy as np

from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip
from vinbatch.methods.flow.candidates import Candidate, Cast
from vinbatch.methods.flow.fusion import Fusion
from vinbatch.methods.flow.sampling import footprint, sample_picture
from vinbatch.methods.flow.sheet import Pixels, Sheet
from vinbatch.methods.flow.synthesis import synthesise
from vinbatch.motion.springs import differences

_SYNTHETIC_AGE = 25.0  # synthesised pixels count as much as real ones this many frames old


@dataclass(frozen=True)
class Anchor:
    """A picture, the filling of its hole, and for each filled pixel its age and real share."""

    frame: int
    picture: Picture
    filling: Pixels
    history: Pixels

    def real_at(self, points: np.ndarray) -> np.ndarray:
        return self._history_at(points)[:, 1]

    def carried(
        self, clip: Clip, frame: int, sheet: Sheet, passing: np.ndarray, weight: np.ndarray
    ) -> Candidate:
        """Sample the anchor where the hole pixels of `frame` that have a `weight` pass it."""
        cast = Cast(sheet, weight > 0, passing)
        rect = footprint(cast.points, clip.rect)
        canvas = self.filling.paste(self.picture.canvas(rect), rect)
        layout = replace(clip.layout, is_float=True, chroma_shift=(0, 0))
        filled = Picture(layout, tuple(canvas.transpose(2, 0, 1)))
        found = sample_picture(filled, None, cast.points - np.float32(rect[:2]), clip.backend)
        values = np.stack([cast.image(found[:, channel]) for channel in range(layout.channels)])
        age, real = self._history_at(cast.points).T
        age = np.clip(age + abs(frame - self.frame), 1, _SYNTHETIC_AGE)
        weights = cast.image(weight[cast.owners] / np.sqrt(age))
        return Candidate(values, differences(values), weights, cast.image(age), cast.image(real))

    def _history_at(self, points: np.ndarray) -> np.ndarray:
        rect = footprint(points, self.picture.rect)
        planes = np.zeros((rect.height, rect.width, 2), np.float32)
        planes[..., 1] = 1
        self.history.paste(planes, rect)
        x, y = np.rint(points - np.float32(rect[:2])).astype(np.intp).T
        return planes.reshape(-1, 2).take(
            y.clip(0, rect.height - 1) * rect.width + x.clip(0, rect.width - 1), axis=0
        )


def complete(clip: Clip, frame: int, picture: Picture, fusion: Fusion, missing: np.ndarray) -> Anchor:
    """Make an anchor of a blend, with its `missing` pixels synthesised."""
    sheet = fusion.sheet
    image = synthesise(clip, picture, sheet, fusion.plain(), missing & sheet.hole)
    real = fusion.real() * ~missing
    age = np.where(real > 0, fusion.age(), _SYNTHETIC_AGE)
    return Anchor(frame, picture, sheet.pixels(image), sheet.pixels(np.stack([age, real])))
