"""Anchors: frames whose filled holes are carried along the flow to their neighbours."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from vinbatch.imaging.poisson import forward_differences
from vinbatch.imaging.regions import downscale_rect
from vinbatch.imaging.resize import downscale_planes
from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip
from vinbatch.methods.flow.candidates import Candidate, Cast
from vinbatch.methods.flow.fusion import Fusion
from vinbatch.methods.flow.sampling import footprint, sample_picture
from vinbatch.methods.flow.sheet import Pixels, Sheet
from vinbatch.methods.flow.synthesis import synthesise

_SYNTHETIC_AGE = 25.0  # synthesised pixels count as much as real ones this many frames old
_SPARE = 16  # pixels by which a crop is made larger than needed, so that it serves again


class Anchor:
    """A picture and a blend for its hole, with the `missing` pixels synthesised.

    Most anchors are never read, so nothing is worked out until then.
    """

    def __init__(self, clip: Clip, frame: int, picture: Picture, fusion: Fusion, missing: np.ndarray) -> None:
        self._clip, self.frame, self.picture = clip, frame, picture
        self._fusion, self._missing = fusion, missing & fusion.sheet.hole
        self._crop: tuple[Rect, Picture] | None = None

    def history(self, points: np.ndarray) -> np.ndarray:
        """Return (N, 2): the age and the real share of the anchor at working positions."""
        height, width, _ = self._history.shape
        x, y = np.rint(points).astype(np.intp).T
        return self._history.reshape(-1, 2).take(y.clip(0, height - 1) * width + x.clip(0, width - 1), axis=0)

    def carried(self, frame: int, sheet: Sheet, passing: np.ndarray, weight: np.ndarray) -> Candidate:
        """Sample the anchor where those of the sheet's points that have a `weight` pass it."""
        cast, clip = Cast(sheet, weight > 0, passing), self._clip
        rect, filled = self._filled(footprint(cast.points, clip.rect))
        found = sample_picture(filled, None, cast.points - np.array(rect[:2], np.float32), clip.backend)
        values = cast.images(found, clip.layout.channels)
        age, real = self.history(np.nan_to_num(passing)).T
        age = np.clip(age + abs(frame - self.frame), 1, _SYNTHETIC_AGE)
        return Candidate(
            values, forward_differences(values), *map(cast.spread, (weight / np.sqrt(age), age, real))
        )

    def _filled(self, needed: Rect) -> tuple[Rect, Picture]:
        if self._crop is None or needed & self._crop[0] != needed:
            rect = needed.padded(_SPARE) & self._clip.rect
            canvas = self._filling.paste(self.picture.canvas(rect), rect)
            layout = replace(self._clip.layout, is_float=True, chroma_shift=(0, 0))
            self._crop = rect, Picture(layout, tuple(canvas.transpose(2, 0, 1).copy()))
        return self._crop

    @cached_property
    def _filling(self) -> Pixels:
        sheet = self._fusion.sheet
        return sheet.pixels(synthesise(self._clip, self.picture, sheet, self._fusion.plain(), self._missing))

    @cached_property
    def _history(self) -> np.ndarray:
        sheet = self._fusion.sheet
        real = self._fusion.real() * ~self._missing
        planes = downscale_planes(
            np.stack([np.where(real > 0, self._fusion.age(), _SYNTHETIC_AGE), real]), sheet.scale
        )
        working = downscale_rect(self._clip.rect, sheet.scale)
        history = np.zeros((working.height, working.width, 2), np.float32)
        history[..., 1] = 1
        return Pixels(sheet.points.astype(np.intp), planes[:, sheet.squares]).paste(history, working)
