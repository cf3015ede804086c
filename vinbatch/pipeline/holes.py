"""A frame's hole, from every kind of mask that the item asks for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import cv2
import numpy as np

from vinbatch.job.clock import Clock
from vinbatch.masks.given import GivenMasks
from vinbatch.media.layout import Layout
from vinbatch.media.window import Recent
from vinbatch.pipeline.paste import Stencil, cut_stencil

MaskSource = Callable[[int], np.ndarray | None]


@dataclass(frozen=True)
class Hole:
    mask: np.ndarray
    pixels: int
    stencils: dict[int | None, Stencil | None]  # by field; None stands for a progressive picture


class Holes(Recent[Hole | None]):
    """The union of the sources, grown, less what is protected. A fixed mask is worked out once."""

    def __init__(
        self,
        sources: Sequence[MaskSource],
        given: GivenMasks,
        *,
        grow: int,
        layout: Layout,
        fields: Sequence[int | None],
        clock: Clock,
    ) -> None:
        super().__init__(self._hole)
        self._sources = sources
        self._given = given
        self._grow = grow
        self._layout = layout
        self._fields = fields
        self._clock = clock
        self._last_masks: list[np.ndarray | None] = []
        self._last_hole: Hole | None = None

    def _hole(self, frame: int) -> Hole | None:
        with self._clock.stage("mask", frame):
            found = [mask for source in self._sources if (mask := source(frame)) is not None]
            if not found:
                return None
            protect = self._given.protect(frame)
            masks = [protect, *found]
            if list(map(id, masks)) != list(map(id, self._last_masks)):
                self._last_masks, self._last_hole = masks, self._combine(found, protect)
            return self._last_hole

    def _combine(self, masks: list[np.ndarray], protect: np.ndarray | None) -> Hole | None:
        mask = _widened(reduce(np.logical_or, masks), self._grow)
        if protect is not None:
            mask = mask & ~protect
        pixels = int(np.count_nonzero(mask))
        if not pixels:
            return None
        stencils = {
            field: cut_stencil(mask, self._layout, protect=protect, field=field) for field in self._fields
        }
        return Hole(mask, pixels, stencils)


def _widened(mask: np.ndarray, radius: int) -> np.ndarray:
    """Return the mask widened by every pixel within `radius` of it."""
    if not radius:
        return mask
    mask = np.ascontiguousarray(mask)
    x, y, width, height = cv2.boundingRect(mask.view(np.uint8))
    near = slice(max(y - radius, 0), y + height + radius), slice(max(x - radius, 0), x + width + radius)
    result = np.zeros_like(mask)
    if width:
        distance = cv2.distanceTransform((~mask[near]).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        result[near] = distance < radius + 0.5
    return result
