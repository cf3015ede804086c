"""The image operations for a GPU, made of portable kernels. `opencv` says what each one does."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.kernels.image import dis, filters, labelling, pictures
from vinbatch.kernels.image.opencv import (
    Array,
    Components,
    ImageOperations,
    Resampling,
    Window,
    gaussian_taps,
)
from vinbatch.media.picture import Picture, PixelLayout

if TYPE_CHECKING:
    from vinbatch.kernels.table import Backend

_RESAMPLING = {"area": filters.AREA, "linear": filters.LINEAR, "nearest": filters.NEAREST}
_COARSEST_SIDE = 32  # pixels; the flow's pyramid ends when its longer side is under twice this
_REFINEMENTS = 4  # variational steps on each level


class DeviceImageOperations(ImageOperations):
    """Works in float32, so images of other types cost a conversion each way."""

    def __init__(self, backend: "Backend") -> None:
        self._backend = backend

    def canvas(self, picture: Picture, rect: Rect | None = None) -> Array:
        """Return an uploaded picture, or `rect` of it, as an (H, W, C) float32 canvas."""
        rect = rect or picture.rect
        canvas = self._backend.empty((rect.height, rect.width, picture.layout.channels), np.float32)
        self._backend[pictures.picture_to_canvas](pictures.planes_of(picture), rect.left, rect.top, canvas)
        return canvas

    def grey8(self, picture: Picture) -> Array:
        """Return the (H, W) uint8 luma of an uploaded picture."""
        grey, colours = (
            self._backend.empty(picture.planes[0].shape, np.uint8),
            pictures.colours_of(picture.layout),
        )
        self._backend[pictures.picture_to_grey](pictures.planes_of(picture), colours, grey)
        return grey

    def canvas_to_grey8(self, canvas: Array, layout: PixelLayout) -> Array:
        """Return the (H, W) uint8 luma of an (H, W, C) canvas."""
        grey = self._backend.empty(canvas.shape[:2], np.uint8)
        self._backend[pictures.canvas_to_grey](self._floats(canvas), pictures.colours_of(layout), grey)
        return grey

    def canvas_to_lab8(self, canvas: Array, layout: PixelLayout) -> Array:
        """Return an (H, W, C) canvas as (H, W, 3) uint8 CIE Lab."""
        lab = self._backend.empty((*canvas.shape[:2], 3), np.uint8)
        colours, table = pictures.colours_of(layout), self._backend.constant(pictures.LAB_TABLE)
        self._backend[pictures.canvas_to_lab](self._floats(canvas), colours, table, lab)
        return lab

    def resize(self, image: Array, shape: tuple[int, int], resampling: Resampling = "linear") -> Array:
        """Resize an image to (height, width)."""
        result = self._result(image, shape)
        self._backend[filters.resize](self._floats(image), _RESAMPLING[resampling], result)
        return self._like(image, result)

    def box_blur(self, image: Array, window: Window) -> Array:
        """Return the mean over a (height, width) window around each pixel."""
        return self._convolve(image, [np.full(side, 1 / side, np.float32) for side in window])

    def gaussian_blur(self, image: Array, sigma: float) -> Array:
        """Blur an image with a Gaussian of `sigma` pixels."""
        return self._convolve(image, [gaussian_taps(sigma)] * 2)

    def median(self, image: Array, window: Window) -> Array:
        """Return the median over a (height, width) window around each pixel."""
        result = self._result(image)
        self._backend[filters.median](self._floats(image), window[0] // 2, window[1] // 2, result)
        return self._like(image, result)

    def dilate(self, image: Array, window: Window) -> Array:
        """Return the maximum over a (height, width) window around each pixel."""
        return self._extreme(image, window, greatest=True)

    def erode(self, image: Array, window: Window) -> Array:
        """Return the minimum over a (height, width) window around each pixel."""
        return self._extreme(image, window, greatest=False)

    def remap(self, image: Array, positions: Array, *, cubic: bool = False) -> Array:
        """Interpolate an image at (h, w, 2) positions x, y."""
        return self._remap(image, positions, relative=False, cubic=cubic)

    def warp(self, image: Array, flow: Array, *, cubic: bool = False) -> Array:
        """Interpolate an image at each pixel's own position plus its (h, w, 2) flow."""
        return self._remap(image, flow, relative=True, cubic=cubic)

    def label(self, mask: Array, limit: int) -> Components:
        """Number the first `limit` 8-connected components of a bool mask, and find their boxes and areas."""
        backend, mask = self._backend, self._backend.xp.ascontiguousarray(mask)
        parents, numbers, labels = (
            backend.empty(shape, np.int32) for shape in (mask.size, *[mask.shape] * 2)
        )
        counts, earlier = (backend.empty(len(mask), np.int32) for _ in range(2))
        table, boxes = backend.zeros((5, limit + 1), np.int32), backend.empty((limit + 1, 4), np.int32)
        backend[labelling.start_trees](mask, parents)
        backend[labelling.join_neighbours](mask, parents)
        backend[labelling.number_roots](parents, counts, numbers)
        backend[labelling.sum_earlier_rows](counts, earlier)
        backend[labelling.label_pixels](parents, numbers, earlier, labels, table)
        backend[labelling.write_boxes](table, mask.shape[0], mask.shape[1], boxes)
        return Components(labels, boxes, table[4])

    def component_sums(self, components: Components, values: Array) -> Array:
        """Return the sum of (H, W) int32 `values` over each labelled component."""
        return self._reduce(components, values, greatest=False)

    def component_maxima(self, components: Components, values: Array) -> Array:
        """Return the maximum of (H, W) int32 `values` over each labelled component, at least 0."""
        return self._reduce(components, values, greatest=True)

    def dense_flow(self, pairs: Sequence[tuple[Array, Array]], *, rough: bool = False) -> list[Array]:
        """Return the (H, W, 2) DIS optical flow of each pair of uint8 images; unrefined if `rough`."""
        if not pairs:
            return []
        backend, count = self._backend, len(pairs)
        levels = [backend.xp.stack([grey for pair in pairs for grey in pair]).astype(np.float32)[..., None]]
        while len(levels) < 2 or max(levels[-1].shape[1:3]) >= 2 * _COARSEST_SIDE:
            height, width = levels[-1].shape[1:3]
            levels.append(backend.empty((2 * count, (height + 1) // 2, (width + 1) // 2, 1), np.float32))
            backend[dis.halve_images](levels[-2], levels[-1])
        flows = backend.zeros((count, 1, 1, 2), np.float32)
        for images in reversed(levels[1:]):  # like OpenCV, it stops at half size
            flows = self._flow_level(images, flows, 0 if rough else _REFINEMENTS)
        doubled = backend.empty((count, *levels[0].shape[1:3], 2), np.float32)
        backend[dis.double_flows](flows, doubled)
        return [doubled[index] for index in range(count)]

    def _flow_level(self, images: Array, coarser: Array, refinements: int) -> Array:
        """Return the optical flow of each image pair at one pyramid level, starting from the `coarser`
        level's.

        Patches are matched, averaged into a dense flow, and smoothed `refinements` times.
        """
        backend, count, size = self._backend, len(coarser), images.shape[1:3]
        first, second = (backend.empty((count, *map(dis.patch_count, size), 2), np.float32) for _ in range(2))
        backend[dis.search_patches](images, coarser, dis.STRIDE / 2, 2.0, first)
        backend[dis.search_patches](images, first, 1.0, 1.0, second)
        flows, spare = (backend.empty((count, *size, 2), np.float32) for _ in range(2))
        backend[dis.densify](images, second, flows)
        for _ in range(refinements):
            backend[dis.refine](images, flows, spare)
            flows, spare = spare, flows
        return flows

    def _convolve(self, image: Array, weights: list[np.ndarray]) -> Array:
        """Filter an image down its columns and then along its rows, with the two lists of weights."""
        values = self._floats(image)
        for axis, taps in enumerate(weights):
            if len(taps) > 1:
                values, source = self._result(image), values
                self._backend[filters.convolve_axis](source, self._backend.constant(taps), axis, values)
        return self._like(image, values)

    def _extreme(self, image: Array, window: Window, *, greatest: bool) -> Array:
        """Return the greatest or the least sample in a window around each pixel."""
        values = self._floats(image)
        for axis, side in enumerate(window):
            values, source = self._result(image), values
            self._backend[filters.extreme_along_axis](source, side // 2, axis, greatest, values)
        return self._like(image, values)

    def _remap(self, image: Array, positions: Array, *, relative: bool, cubic: bool) -> Array:
        """Interpolate an image at positions x, y, which count from each pixel itself if `relative`."""
        result = self._result(image, positions.shape[:2])
        self._backend[filters.remap](self._floats(image), self._floats(positions), relative, cubic, result)
        return self._like(image, result)

    def _reduce(self, components: Components, values: Array, *, greatest: bool) -> Array:
        """Return the maximum or the sum of int32 `values` over each labelled component."""
        backend = self._backend
        results, values = backend.zeros(len(components.areas), np.int32), backend.xp.ascontiguousarray(values)
        backend[labelling.reduce_components](components.labels, values, greatest, results)
        return results

    def _floats(self, image: Array) -> Array:
        """Return an image as a contiguous (H, W, C) float32 array."""
        return self._backend.xp.ascontiguousarray(image, np.float32).reshape(*image.shape[:2], -1)

    def _result(self, image: Array, shape: tuple[int, int] | None = None) -> Array:
        """Allocate an (H, W, C) float32 array with the channels of `image`, and its size or `shape`."""
        channels = image.shape[2] if image.ndim == 3 else 1
        return self._backend.empty((*(shape or image.shape[:2]), channels), np.float32)

    def _like(self, image: Array, result: Array) -> Array:
        """Give an (H, W, C) float32 result the type and the axes of `image`."""
        result = result.reshape(result.shape[:2] + image.shape[2:])
        if image.dtype == bool:
            return result > 0.5
        return result if image.dtype == np.float32 else (result + 0.5).clip(0, 255).astype(np.uint8)
