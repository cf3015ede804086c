"""Filling from exemplars what no frame reveals."""

import numpy as np

from vinbatch.imaging.regions import bounding_rect, uncrop_rect
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip
from vinbatch.methods.exemplar.still import fill_still
from vinbatch.methods.flow.sheet import Sheet

_SOURCE_MARGIN = 32, 96  # working pixels searched round a gap: as far as it is deep, within these bounds
_PATCH_RADIUS = 4


def synthesise(
    clip: Clip, picture: Picture, sheet: Sheet, image: np.ndarray, missing: np.ndarray
) -> np.ndarray:
    """Return a sheet's image with the `missing` pixels copied from the picture and the rest of it."""
    if not missing.any():
        return image
    pixels, gaps, image = sheet.pixels(image), sheet.pixels(missing[None]), image.copy()
    for tile, place, _ in sheet.tiles:
        own = missing[place.slices]
        if not own.any():
            continue
        depth = own.sum() / max(bounding_rect(own).width, bounding_rect(own).height)
        margin = int(np.clip(depth, *np.multiply(_SOURCE_MARGIN, sheet.scale)))
        box = uncrop_rect(bounding_rect(own), tile)
        rect = box.padded(margin) & clip.rect
        unknown = gaps.paste(np.zeros((rect.height, rect.width, 1), bool), rect)[..., 0]
        hole = np.zeros_like(unknown)
        hole[box.within(rect).slices] = own[bounding_rect(own).slices]
        filled = fill_still(
            pixels.paste(picture.canvas(rect), rect),
            hole,
            clip.layout,
            clip.backend,
            patch_size=2 * _PATCH_RADIUS * sheet.scale + 1,
            usable=~unknown,
        )
        image[:, *place.slices][:, own] = filled[hole].T
    return image
