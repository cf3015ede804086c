"""Preparing a crop for the patch kernels: what each pixel is, and where sources may be found."""

from collections.abc import Sequence
from typing import Annotated

import cv2
import numpy as np
from pydantic import AfterValidator, Field

from vinbatch.imaging.regions import hole_rects, image_rect, merge_rects
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.patches import KNOWN, MISSING, SOURCE, VOID, Scene
from vinbatch.kernels.table import Backend

SMALLEST_RADIUS = 2


def _odd(size: int) -> int:
    if size % 2 == 0:
        raise ValueError("a patch has a centre pixel, so its size must be odd")
    return size


PatchSize = Annotated[
    int, Field(ge=3, le=31, description="Side of a patch, in pixels; odd."), AfterValidator(_odd)
]


def source_centres(usable: np.ndarray, radius: int) -> np.ndarray:
    """Return the centres of the patches that lie wholly in the picture and in the bool mask."""
    square = np.ones((2 * radius + 1,) * 2, np.uint8)
    return cv2.erode(usable.view(np.uint8), square, borderType=cv2.BORDER_CONSTANT, borderValue=0).view(bool)


def nearest_sources(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's distance to the nearest source of a scene, and that source's position."""
    others = (state != SOURCE).view(np.uint8)
    distance, labels = cv2.distanceTransformWithLabels(others, cv2.DIST_L2, 3, labelType=cv2.DIST_LABEL_PIXEL)
    return distance, np.flatnonzero(others == 0).take(labels - 1)


def fitting_radius(usable: np.ndarray, radius: int) -> int | None:
    """Return the largest patch radius up to `radius` at which there is a source, if there is one."""
    sizes = range(max(radius, SMALLEST_RADIUS), SMALLEST_RADIUS - 1, -1)
    return next((size for size in sizes if source_centres(usable, size).any()), None)


def search_areas(hole: np.ndarray, search: int, radius: int) -> list[Rect]:
    """Return crops that together hold all holes and the source patches within `search` of them."""
    return [widened(rect, hole, radius) for rect in merge_rects(hole_rects(hole, search + radius + 1))]


def widened(rect: Rect, hole: np.ndarray, radius: int) -> Rect:
    """Return the crop, enlarged until it holds a source patch or is the whole picture."""
    whole = image_rect(hole)
    rect &= whole
    while rect != whole and not source_centres(~hole[rect.slices], radius).any():
        rect = rect.padded(max(rect.width, rect.height) // 2 + 1) & whole
    return rect


def padded(image: np.ndarray, radius: int) -> np.ndarray:
    """Return the image inside a border of zeros, as a scene holds it."""
    return np.pad(image, [(radius, radius)] * 2 + [(0, 0)] * (image.ndim - 2))


def pixel_states(hole: np.ndarray, usable: np.ndarray, radius: int) -> np.ndarray:
    """Return a scene's state. What is neither hole nor usable is ignored."""
    state = np.where(usable, np.uint8(KNOWN), np.uint8(VOID))
    state[source_centres(usable, radius)] = SOURCE
    state[hole] = MISSING
    return padded(state, radius)


def upload_scene(
    backend: Backend, layers: Sequence[np.ndarray], state: np.ndarray, weights: Sequence[tuple[int, int]]
) -> Scene:
    """Send (H, W, 3) uint8 layers to the backend. Each has a weight for given and for missing pixels."""
    radius = (len(state) - len(layers[0])) // 2
    planes = np.zeros((len(layers), 3, *state.shape), np.uint8)
    for stack, layer in zip(planes, layers, strict=True):
        stack[:, radius:-radius, radius:-radius] = layer.transpose(2, 0, 1)
    by_state = np.array([[0, missing, given, given, given] for given, missing in weights], np.int32)
    return Scene(backend.upload(planes), backend.upload(state.copy()), backend.upload(by_state), radius)
