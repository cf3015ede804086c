"""Image operations in host memory. These are also the reference for the GPU's.

An image is (H, W) or (H, W, C) with up to four channels, of uint8 or float32, and a result has the type of
its input. A window is (height, width), both odd. Beyond its border, an image repeats its edge pixels.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal, NamedTuple

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture, PixelLayout

Array = Any  # NumPy's here, CuPy's on a GPU
Window = tuple[int, int]
Resampling = Literal["area", "linear", "nearest"]

MIN_FLOW_SIDE = 32  # pixels; OpenCV's DIS refuses, or crashes on, images with a shorter side

_RESAMPLING = {"area": cv2.INTER_AREA, "linear": cv2.INTER_LINEAR}


class Components(NamedTuple):
    """The 8-connected components of a mask, numbered from 1 in the order of their first pixels.

    The tables have a row for every possible label. Row 0 and the rows of unused labels are zero.
    """

    labels: Array  # (H, W) int32; 0 outside the mask
    boxes: Array  # (limit + 1, 4) int32 left, top, right, bottom; right and bottom are exclusive
    areas: Array  # (limit + 1,) int32 pixels


def gaussian_taps(sigma: float) -> np.ndarray:
    """Return the float32 weights of a Gaussian filter, out to three times `sigma`."""
    return cv2.getGaussianKernel(2 * max(1, round(3 * sigma)) + 1, sigma, cv2.CV_32F).ravel()


class ImageOperations:
    """Operations on images in the backend's memory. None of them makes the host wait for a GPU."""

    def canvas(self, picture: Picture, rect: Rect | None = None) -> Array:
        """Return the (H, W, C) float32 canvas (see `PixelLayout`) of an uploaded picture or its `rect`."""
        return picture.canvas(rect)

    def grey8(self, picture: Picture) -> Array:
        """Return the (H, W) uint8 luma of an uploaded picture."""
        return picture.grey8()

    def canvas_to_grey8(self, canvas: Array, layout: PixelLayout) -> Array:
        """Return the (H, W) uint8 luma of a canvas."""
        return layout.to_grey8(canvas)

    def canvas_to_lab8(self, canvas: Array, layout: PixelLayout) -> Array:
        """Return a canvas as (H, W, 3) uint8 CIE Lab, in OpenCV's scaling."""
        return layout.to_lab8(canvas)

    def resize(self, image: Array, shape: tuple[int, int], resampling: Resampling = "linear") -> Array:
        """Resize an image to (height, width). "area" only makes it smaller; "nearest" takes masks too."""
        if resampling == "nearest":  # OpenCV's rounding errors now and then pick the pixel before
            rows, columns = (
                np.arange(new) * old // new for new, old in zip(shape, image.shape, strict=False)
            )
            return image.take(rows, axis=0).take(columns, axis=1)
        resized = cv2.resize(image, shape[::-1], interpolation=_RESAMPLING[resampling])
        return _like(image, resized)

    def pyramid(self, image: Array, levels: int) -> list[Array]:
        """Return `levels` images: this one, and then each at half the size of the last, rounded up."""
        found = [image]
        while len(found) < levels:
            height, width = found[-1].shape[:2]
            found.append(self.resize(found[-1], ((height + 1) // 2, (width + 1) // 2), "area"))
        return found

    def box_blur(self, image: Array, window: Window) -> Array:
        """Return the mean over a window around each pixel."""
        return _like(image, cv2.blur(image, window[::-1], borderType=cv2.BORDER_REPLICATE))

    def gaussian_blur(self, image: Array, sigma: float) -> Array:
        """Blur with a Gaussian of `sigma` pixels."""
        taps = gaussian_taps(sigma)
        return _like(image, cv2.sepFilter2D(image, -1, taps, taps, borderType=cv2.BORDER_REPLICATE))

    def median(self, image: Array, window: Window) -> Array:
        """Return the median over a window around each pixel. Only 3 x 3 and 5 x 5 are fast on the CPU."""
        if window in ((3, 3), (5, 5)):
            return _like(image, cv2.medianBlur(_numeric(image), window[0]))
        from scipy import ndimage

        return ndimage.median_filter(image, window, mode="nearest", axes=(0, 1))

    def dilate(self, image: Array, window: Window) -> Array:
        """Return the maximum over a window around each pixel of an image or a bool mask."""
        return _like(image, cv2.dilate(_numeric(image), np.ones(window, np.uint8)))

    def erode(self, image: Array, window: Window) -> Array:
        """Return the minimum over a window around each pixel of an image or a bool mask."""
        return _like(image, cv2.erode(_numeric(image), np.ones(window, np.uint8)))

    def remap(self, image: Array, positions: Array, *, cubic: bool = False) -> Array:
        """Interpolate an image at (h, w, 2) float32 positions x, y. Pixel centres are at whole numbers."""
        interpolation = cv2.INTER_CUBIC if cubic else cv2.INTER_LINEAR
        return _like(image, cv2.remap(image, positions, None, interpolation, borderMode=cv2.BORDER_REPLICATE))

    def warp(self, image: Array, flow: Array, *, cubic: bool = False) -> Array:
        """Interpolate an image at each pixel's own position plus its (h, w, 2) float32 flow x, y."""
        return self.remap(image, np.ascontiguousarray(flow + _pixel_positions(*flow.shape[:2])), cubic=cubic)

    def label(self, mask: Array, limit: int) -> Components:
        """Find the components of an (H, W) bool mask. Those after the first `limit` get label 0."""
        count, labels, stats, _ = cv2.connectedComponentsWithStatsWithAlgorithm(
            _numeric(mask), 8, cv2.CV_32S, cv2.CCL_SAUF
        )
        table = np.zeros((limit + 1, 5), np.int32)
        table[1:count] = stats[1 : limit + 1]
        table[:, 2:4] += table[:, :2]
        if count > limit + 1:
            labels[labels > limit] = 0
        return Components(labels, table[:, :4].copy(), table[:, 4].copy())

    def component_sums(self, components: Components, values: Array) -> Array:
        """Return the (limit + 1,) int32 sum of (H, W) int32 `values` over each component."""
        inside = np.flatnonzero(components.labels)
        sums = np.bincount(components.labels.take(inside), values.take(inside), len(components.areas))
        return sums.astype(np.int32)

    def component_maxima(self, components: Components, values: Array) -> Array:
        """Return the (limit + 1,) int32 maximum of (H, W) int32 `values` over each component, at least 0."""
        inside, maxima = np.flatnonzero(components.labels), np.zeros(len(components.areas), np.int32)
        np.maximum.at(maxima, components.labels.take(inside), values.take(inside))
        return maxima

    def dense_flow(self, pairs: Sequence[tuple[Array, Array]], *, rough: bool = False) -> list[Array]:
        """Return the (H, W, 2) float32 optical flow x, y from the first to the second image of each pair.

        All images are (H, W) uint8, of one size. The method is DIS (Kroeger et al. 2016). `rough` leaves
        out its variational refinement, and takes a third of the time.
        """
        flows = []
        for pair in pairs:
            height, width = pair[0].shape
            below, beside = max(0, MIN_FLOW_SIDE - height), max(0, MIN_FLOW_SIDE - width)
            first, second = (
                cv2.copyMakeBorder(grey, 0, below, 0, beside, cv2.BORDER_REPLICATE) for grey in pair
            )
            solver = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
            if rough:
                solver.setPatchStride(4)
                solver.setGradientDescentIterations(12)
                solver.setVariationalRefinementIterations(0)
            flow = solver.calc(first, second, None)  # type: ignore[call-overload]
            flows.append(np.ascontiguousarray(flow[:height, :width]))
        return flows


@lru_cache(2)
def _pixel_positions(height: int, width: int) -> np.ndarray:
    """Return the (height, width, 2) float32 x, y of every pixel."""
    return np.dstack(np.meshgrid(np.arange(width, dtype=np.float32), np.arange(height, dtype=np.float32)))


def _numeric(image: np.ndarray) -> np.ndarray:
    """View a bool mask as uint8, which OpenCV requires."""
    return image.view(np.uint8) if image.dtype == bool else image


def _like(image: np.ndarray, result: np.ndarray) -> np.ndarray:
    """Give OpenCV's result the input's type and channel axis."""
    return result.view(image.dtype).reshape(result.shape[:2] + image.shape[2:])
