"""The `symmetry` method: `exemplar`, except where a hole hides part of a symmetric object."""

from collections.abc import Iterator

import cv2
import numpy as np
from pydantic import Field

from vinbatch.imaging.poisson import smooth_fill
from vinbatch.imaging.regions import clear_outside, dilate, split_holes
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Fill, Repair
from vinbatch.methods.exemplar import Exemplar
from vinbatch.methods.exemplar.still import fill_still
from vinbatch.methods.symmetry.outlines import open_outlines
from vinbatch.methods.symmetry.rotation import completion, find_rotation, resampled

_SUBPIXEL_BITS = 4
# A completed outline must run through the hole, give or take this many pixels.
_STRAY = 5


class Symmetry(Exemplar):
    """Completion of rotationally symmetric objects (Mahalingam 2010, chapter 3)."""

    highest_order: int = Field(
        24, ge=2, le=90, description="Most times that a shape may repeat in a full turn."
    )
    tolerance: float = Field(
        1.0, gt=0, le=20, description="How far an outline may be from symmetric, in pixels."
    )
    reach: float = Field(
        2.0, gt=0, le=50, description="How far an object may extend from the hole, in hole sizes."
    )

    def repair(self, clip: Clip) -> Iterator[Repair]:
        for frame, plain in zip(clip.wanted, super().repair(clip), strict=True):
            fills = list(plain.fills)
            if (hole := clip.hole(frame)) is not None:
                # A hole that one patch spans hides no corner worth rebuilding.
                boxes = [box for box, _ in split_holes(hole) if min(box.width, box.height) > self.patch_size]
                fills += [fill for box in boxes if (fill := self._complete(clip, frame, hole, box))]
            yield Repair(fills)

    def _complete(self, clip: Clip, frame: int, all_holes: np.ndarray, box: Rect) -> Fill | None:
        rect = box.padded(round(self.reach * max(box.width, box.height))) & clip.rect
        unknown, inner = all_holes[rect.slices], box.within(rect)
        if unknown.all():
            return None
        canvas = smooth_fill(clip.picture(frame).canvas(rect), ~unknown)
        hole = clear_outside(unknown, inner)
        outline = self._outline(clip.layout.to_lab8(canvas), hole)
        if outline is None:
            return None
        cover = _coverage(outline, hole.shape)
        fill = np.zeros_like(canvas)
        for share in (cover, 1 - cover):
            # Pixels beside the outline mix both sides, and are no sources for either.
            usable = ~dilate(share < 1, 1) & ~unknown
            if not usable.any():
                return None
            part = hole & (share > 0)
            side = fill_still(
                canvas, part, clip.layout, clip.backend, patch_size=self.patch_size, usable=usable
            )
            fill += share[..., None] * side
        return Fill(box, fill[inner.slices])

    def _outline(self, lab: np.ndarray, hole: np.ndarray) -> np.ndarray | None:
        """Return the closed outline of the largest symmetric object that the hole cuts into."""
        allowed = np.pad(dilate(hole, _STRAY), 1)
        for stretch in sorted(open_outlines(lab, hole), key=len, reverse=True):
            curve = resampled(stretch)
            rotation = find_rotation(curve, self.highest_order)
            if rotation is None or rotation.misfit > self.tolerance:
                continue
            if (added := completion(curve, rotation, self.tolerance)) is not None:
                pixels = np.rint([added.imag + 1, added.real + 1]).astype(int)
                if allowed.take(np.ravel_multi_index(tuple(pixels), allowed.shape, mode="clip")).all():
                    return np.concatenate([curve, added])
        return None


def _coverage(outline: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return how much of each pixel lies inside an outline through the outermost pixels' centres."""
    corners = np.rint(np.column_stack([outline.real, outline.imag]) * 2**_SUBPIXEL_BITS).astype(np.int32)
    inside = cv2.fillPoly(np.zeros(shape, np.uint8), [corners], (255,), cv2.LINE_8, _SUBPIXEL_BITS)
    return cv2.GaussianBlur(inside, (3, 3), 0.5).astype(np.float32) / 255
