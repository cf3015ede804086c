"""Filling one frame's holes from a plate: warp it, refine the motion, match the light and add grain."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.regions import dilate, downscale_rect, hole_rects, image_rect, merge_rects
from vinbatch.imaging.resize import downscale, downscale_factor, max_pool, upscale_rect
from vinbatch.imaging.warping import is_inside, pixel_grid, transform_points
from vinbatch.job.geometry import Rect
from vinbatch.kernels.image.pictures import canvas_planes
from vinbatch.kernels.table import CPU
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.methods.base import Fill
from vinbatch.methods.flow.grain import GrainModel
from vinbatch.methods.plate.grain import make_grain
from vinbatch.motion.blocks import CELL, marked_pyramid, match_pyramids
from vinbatch.motion.completion import FIRST_ZONE, complete_flow

# In pixels of an SD picture.
_MARGIN = 32  # around a hole, in which motion and light are matched
_RIM = 3  # around a hole, on which the fill is levelled

_LEVELS = 3  # of the pyramid; they find 24 pixels of parallax
_NEEDED_GAIN = 0.03, 0.15  # shares of the mismatch that a refinement removes, to count at all and in full
_MAX_GAIN = 4.0  # of the light
_MIN_TOLERANCE = 8 / 255  # a rim that differs by much more than this shows something that the plate lacks


class PlateView(NamedTuple):
    """A plate as one frame sees it."""

    canvas: np.ndarray  # (H, W, C) float32 without grain, in the frames' own components
    opaque: np.ndarray  # (H, W) uint8: 1 where it shows something
    grain: GrainModel
    matrix: np.ndarray  # 3 x 3, from the frame's pixels to the plate's
    weight: float  # against the other plates of the shot


def fill_from_plates(
    picture: Picture,
    hole: np.ndarray,
    wanted: np.ndarray,
    views: Sequence[PlateView],
    grain: float,
    seed: int,
) -> Iterator[tuple[Fill, np.ndarray]]:
    """Yield a fill for each group of `wanted` holes, and the bool mask in it of what the plates show.

    `hole` is the (H, W) bool mask of all unknown pixels, and `wanted` a part of it. `grain` is its strength.
    """
    scale = downscale_factor(picture.rect)
    for rect in merge_rects(hole_rects(wanted, _MARGIN * scale)):
        unknown, canvas = np.ascontiguousarray(hole[rect.slices]), picture.canvas(rect)
        canvas[unknown] = 0
        total, weights = np.zeros_like(canvas), np.zeros(unknown.shape, np.float32)
        for view in views:
            fill, shown = _project(view, rect, canvas, unknown, picture.layout, scale)
            total += np.float32(view.weight) * shown[..., None] * fill
            weights += np.float32(view.weight) * shown
        total /= np.maximum(weights, 1e-12)[..., None]
        model = max(views, key=lambda view: view.weight).grain
        total += grain * make_grain(model, rect, canvas.shape[2], seed)
        yield Fill(rect, total), wanted[rect.slices] & (weights > 0)


def _project(
    view: PlateView, rect: Rect, canvas: np.ndarray, hole: np.ndarray, layout: PixelLayout, scale: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a plate fitted to the crop `canvas` at `rect` of a frame, and the bool mask of what it shows."""
    points = pixel_grid(rect.height, rect.width) + np.array(rect[:2], np.float32)
    fill, shown = _sample(view, points)
    if not (shown & ~hole).any():
        return fill, shown
    lit = _match_gain(fill, canvas, shown & ~hole, layout)
    flow = _remaining_flow(canvas, hole, lit, shown, layout, scale)
    moved, moved_shown = _sample(view, points + flow)
    # Where the surroundings are hidden or have no texture, the camera's motion is the better guess.
    band = dilate(hole, _MARGIN * scale // 2) & ~hole & shown & moved_shown
    if band.any():
        before, after = (
            _mismatch(_match_gain(each, canvas, band, layout), canvas, band) for each in (fill, moved)
        )
        share = np.interp(1 - after / max(before, 1e-6), _NEEDED_GAIN, (0, 1))
        if share > 0:
            fill, shown = (
                (moved, moved_shown) if share == 1 else _sample(view, points + np.float32(share) * flow)
            )
    known = shown & ~hole
    return _level_to_rim(_match_gain(fill, canvas, known, layout), canvas, hole, known, scale), shown


def _sample(view: PlateView, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the plate at (h, w, 2) points x, y of the frame, and whether it shows each."""
    places, border = transform_points(points, view.matrix), cv2.BORDER_REPLICATE
    values = cv2.remap(view.canvas, places, None, cv2.INTER_LANCZOS4, borderMode=border)
    opaque = cv2.remap(view.opaque, places, None, cv2.INTER_NEAREST, borderMode=border)
    in_front = points @ view.matrix[2, :2] + view.matrix[2, 2] > 0
    return values.reshape(*opaque.shape, -1), (opaque > 0) & is_inside(places, view.opaque.shape) & in_front


def _mismatch(fill: np.ndarray, canvas: np.ndarray, where: np.ndarray) -> float:
    """Return the mean absolute difference of two canvases on a bool mask, apart from their levels."""
    difference = canvas[where] - fill[where]
    return float(np.abs(difference - np.median(difference, axis=0)).mean())


def _remaining_flow(
    canvas: np.ndarray, hole: np.ndarray, fill: np.ndarray, shown: np.ndarray, layout: PixelLayout, scale: int
) -> np.ndarray:
    """Return the (h, w, 2) flow from a crop to the warped plate, along the crop's dominant layer."""
    own, other = (
        marked_pyramid(
            CPU, canvas_planes(np.moveaxis(image, 2, 0).copy()), layout, scale, max_pool(unknown, scale)
        )[:_LEVELS]
        for image, unknown in ((canvas, hole), (fill, ~shown))
    )
    box = downscale_rect(image_rect(hole), scale * CELL)
    cells = np.full((box.height, box.width), FIRST_ZONE, np.uint8)
    matches = match_pyramids(CPU, own, [other], cells, box)
    matches = matches._replace(values=matches.values.repeat(2, axis=0))  # layers are fitted both ways at once
    layers = complete_flow(CPU, matches, cells, np.array([box], np.int32))
    affine = layers.affine[0, 0, 0, :6].reshape(2, 3)
    flow = cv2.transform(CELL * pixel_grid(*cells.shape), affine) + np.moveaxis(layers.bend[0], 0, 2)
    return upscale_rect(flow * np.float32(scale), scale * CELL, image_rect(hole))


def _match_gain(fill: np.ndarray, canvas: np.ndarray, known: np.ndarray, layout: PixelLayout) -> np.ndarray:
    """Return `fill` with its light multiplied by the median ratio to `canvas` on the bool `known`."""
    if not known.any():
        return fill
    black, is_yuv = np.zeros(fill.shape[2], np.float32), layout.family == "yuv"
    if is_yuv:
        matrix = layout.yuv_to_rgb()
        black[:] = np.linalg.solve(matrix[:, :3], -matrix[:, 3])
    wanted, given = (np.maximum(image[known] - black, 1 / 255) for image in (canvas, fill))
    gain = np.clip(np.median(wanted / given, axis=0), 1 / _MAX_GAIN**2, _MAX_GAIN)
    return np.asarray(black + (gain[0] if is_yuv else gain) * (fill - black), np.float32)


def _level_to_rim(
    fill: np.ndarray, canvas: np.ndarray, hole: np.ndarray, known: np.ndarray, scale: int
) -> np.ndarray:
    """Add the smooth offset that joins `fill` to the rim. Parts of the rim that do not fit are left out."""
    rim = dilate(hole, _RIM * scale) & known
    if not rim.any():
        return fill
    difference = canvas - fill
    typical = np.median(difference[rim], axis=0)
    difference -= typical
    size = np.abs(difference).mean(axis=2)
    tolerance = max(_MIN_TOLERANCE, 6 * float(np.median(size[rim])))
    trust = rim / (1 + np.square(np.square(size / np.float32(tolerance))))
    sums, counts = (
        cv2.GaussianBlur(downscale(each, scale), (0, 0), 1.5)
        for each in (difference * trust[..., None], rim.astype(np.float32))
    )
    mean = sums.reshape(*counts.shape, -1) / np.maximum(counts, 1e-6)[..., None]
    offset = harmonic_fill(mean, ~max_pool(rim, scale))
    return np.asarray(fill + typical + upscale_rect(offset, scale, image_rect(hole)))
