"""Preparing an image for the patch kernels: pixel states, source patches, search areas and pyramids."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import cv2
import numpy as np
from pydantic import AfterValidator, Field

from vinbatch.imaging.regions import hole_rects, image_rect, merge_rects
from vinbatch.imaging.resize import halve
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.patches import KNOWN, MISSING, SOURCE, VOID, Scene
from vinbatch.kernels.table import Backend

MIN_PATCH_RADIUS = 2  # pixels; the patch kernels accept no smaller radius


def _require_odd(size: int) -> int:
    """Return a patch size unchanged, or raise ValueError if it is even."""
    if size % 2 == 0:
        raise ValueError("a patch has a centre pixel, so its size must be odd")
    return size


PatchSize = Annotated[
    int, Field(ge=3, le=31, description="Side of a patch, in pixels; odd."), AfterValidator(_require_odd)
]


def source_centres(usable: np.ndarray, radius: int) -> np.ndarray:
    """Return the (H, W) bool mask of the centres of patches that lie wholly inside `usable` and the image."""
    square = np.ones((2 * radius + 1,) * 2, np.uint8)
    return cv2.erode(usable.view(np.uint8), square, borderType=cv2.BORDER_CONSTANT, borderValue=0).view(bool)


def nearest_sources(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's distance to the nearest SOURCE pixel of `state`, and that pixel's flat index."""
    others = (state != SOURCE).view(np.uint8)
    distance, labels = cv2.distanceTransformWithLabels(others, cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL)
    return distance, np.flatnonzero(others == 0).take(labels - 1)


def largest_patch_radius(usable: np.ndarray, radius: int) -> int | None:
    """Return the largest radius up to `radius` at which a patch fits inside `usable`, or None."""
    sizes = range(max(radius, MIN_PATCH_RADIUS), MIN_PATCH_RADIUS - 1, -1)
    return next((size for size in sizes if source_centres(usable, size).any()), None)


def search_areas(hole: np.ndarray, search: int, radius: int) -> list[Rect]:
    """Return crops that together contain all holes and the source patches within `search` pixels of them."""
    return [
        expand_to_source(rect, hole, radius) for rect in merge_rects(hole_rects(hole, search + radius + 1))
    ]


def expand_to_source(rect: Rect, hole: np.ndarray, radius: int) -> Rect:
    """Enlarge `rect` until it contains a whole patch outside the hole, or is the whole picture."""
    whole = image_rect(hole)
    rect &= whole
    while rect != whole and not source_centres(~hole[rect.slices], radius).any():
        rect = rect.padded(max(rect.width, rect.height) // 2 + 1) & whole
    return rect


def pad_zeros(image: np.ndarray, radius: int) -> np.ndarray:
    """Pad an (H, W, ...) image with `radius` zeros on each side."""
    return np.pad(image, [(radius, radius)] * 2 + [(0, 0)] * (image.ndim - 2))


def pixel_states(hole: np.ndarray, usable: np.ndarray, radius: int) -> np.ndarray:
    """Return the padded uint8 map of VOID, MISSING, KNOWN and SOURCE pixels that the patch kernels take."""
    state = np.where(usable, np.uint8(KNOWN), np.uint8(VOID))
    state[source_centres(usable, radius)] = SOURCE
    state[hole] = MISSING
    return pad_zeros(state, radius)


def upload_scene(
    backend: Backend, layers: Sequence[np.ndarray], state: np.ndarray, weights: Sequence[tuple[int, int]]
) -> Scene:
    """Pad (H, W, 3) uint8 layers like `state` and upload them for the patch kernels.

    `weights` has a pair for each layer: its weight at known pixels and at missing ones.
    """
    radius = (len(state) - len(layers[0])) // 2
    planes = np.zeros((len(layers), 3, *state.shape), np.uint8)
    for stack, layer in zip(planes, layers, strict=True):
        stack[:, radius:-radius, radius:-radius] = layer.transpose(2, 0, 1)
    by_state = np.array([[0, missing, given, given, given] for given, missing in weights], np.int32)
    return Scene(backend.upload(planes), backend.upload(state.copy()), backend.upload(by_state), radius)


@dataclass(frozen=True)
class PyramidLevel:
    """Images and bool masks of one size. A pixel is hole if any part of it is, and usable if all of it is."""

    layers: list[np.ndarray]
    hole: np.ndarray
    usable: np.ndarray

    @property
    def hole_depth(self) -> np.ndarray:
        """The (H, W) distance in pixels from each hole pixel to the nearest pixel outside the hole."""
        return cv2.distanceTransform(self.hole.view(np.uint8), cv2.DIST_L2, 3)

    def next_coarser(self) -> "PyramidLevel":
        """Return this level at half the size."""
        hole, unusable = (halve(mask * np.uint8(255)) > 0 for mask in (self.hole, ~self.usable))
        return PyramidLevel([halve(layer) for layer in self.layers], hole, ~unusable)


def build_image_pyramid(finest: PyramidLevel, radius: int) -> list[PyramidLevel]:
    """Return levels from fine to coarse, until a patch about spans the hole or too few sources are left."""
    levels = [finest]
    while levels[-1].hole_depth.max() > 1.5 * radius:
        coarser = levels[-1].next_coarser()
        if source_centres(coarser.usable, radius).sum() < (2 * radius + 1) ** 2:
            break
        levels.append(coarser)
    return levels
