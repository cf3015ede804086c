"""A crop around an object, at a size that costs the same whatever the object's."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.methods.holes import bounds, frame_of

_PIXELS = 32_000
_LEAST_MARGIN = 40
_LEAST_SIDE = 32  # what the flow solver needs


@dataclass(frozen=True)
class View:
    rect: Rect
    whole: Rect
    size: tuple[int, int]  # width and height of the crop

    @classmethod
    def around(cls, mask: np.ndarray) -> "View":
        box, whole = bounds(mask), frame_of(mask)
        rect = box.padded(max(_LEAST_MARGIN, (box.width + box.height) // 7)) & whole
        scale = min(1, (_PIXELS / (rect.width * rect.height)) ** 0.5)
        width, height = (max(_LEAST_SIDE, round(side * scale)) for side in (rect.width, rect.height))
        return cls(rect, whole, (width, height))

    @property
    def scale(self) -> float:
        return self.size[0] / self.rect.width

    def moved(self, step: np.ndarray) -> "View":
        """Return the view moved by `step`, as far as the picture allows."""
        rect, whole = self.rect, self.whole
        room = (-rect.left, -rect.top), (whole.right - rect.right, whole.bottom - rect.bottom)
        x, y = np.clip(np.rint(step), *room).astype(int).tolist()
        return replace(self, rect=Rect(rect.left + x, rect.top + y, rect.right + x, rect.bottom + y))

    def cut(self, image: np.ndarray) -> np.ndarray:
        # Area averaging is slow, and needed only where linear sampling would skip pixels.
        how = cv2.INTER_AREA if self.scale < 0.5 else cv2.INTER_LINEAR
        return cv2.resize(image[self.rect.slices], self.size, interpolation=how)

    def paste(self, crop: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
        """Return a copy of `onto`, or a blank picture, with `crop` in its place."""
        image = np.zeros((self.whole.height, self.whole.width), crop.dtype) if onto is None else onto.copy()
        image[self.rect.slices] = cv2.resize(crop, (self.rect.width, self.rect.height))
        return image
