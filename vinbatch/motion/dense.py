"""Dense optical flow: between two images, around holes, and cached for the frames of a shot."""

from collections.abc import Sequence

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.regions import image_rect
from vinbatch.imaging.resize import downscale_factor
from vinbatch.imaging.uploads import UploadedPictures
from vinbatch.job.timer import StageTimer
from vinbatch.kernels.table import CPU, Backend, DeviceArray
from vinbatch.media.window import FrameCache, FrameWindow

_MIN_SIDE = 32  # pixels; OpenCV's DIS refuses, or crashes on, images with a shorter side


def dense_flow(
    first: np.ndarray, second: np.ndarray, *, rough: bool = False, start: np.ndarray | None = None
) -> np.ndarray:
    """Return the (H, W, 2) float32 DIS optical flow between two uint8 grey images (Kroeger et al. 2016).

    `rough` takes a third of the time and is good enough as a first guess. `start` is an initial x, y
    displacement for all pixels.
    """
    height, width = first.shape
    below, beside = max(0, _MIN_SIDE - height), max(0, _MIN_SIDE - width)
    pair = [cv2.copyMakeBorder(grey, 0, below, 0, beside, cv2.BORDER_REPLICATE) for grey in (first, second)]
    solver = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    if rough:
        solver.setPatchStride(4)
        solver.setGradientDescentIterations(12)
        solver.setVariationalRefinementIterations(0)
    initial = None if start is None else np.full((*pair[0].shape, 2), start, np.float32)
    return np.ascontiguousarray(solver.calc(*pair, initial)[:height, :width])  # type: ignore[call-overload]


def fill_grey(grey: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Fill the bool `hole` of a uint8 image smoothly, so that its content does not affect optical flow."""
    return cv2.convertScaleAbs(harmonic_fill(grey, hole))


def masked_flow(
    first: np.ndarray, second: np.ndarray, first_hole: np.ndarray, second_hole: np.ndarray, margin: int = 4
) -> np.ndarray:
    """Return the (H, W, 2) optical flow between two uint8 grey images, ignoring what their bool holes hold.

    In both holes, and `margin` pixels around them, the flow is interpolated from outside.
    """
    pair = fill_grey(first, first_hole), fill_grey(second, second_hole)
    square = np.ones((2 * margin + 1, 2 * margin + 1), np.uint8)
    doubtful = cv2.dilate((first_hole | second_hole).astype(np.uint8), square) > 0
    return harmonic_fill(dense_flow(*pair), doubtful)


class PairFlows:
    """Cache of whole-frame optical flow between frames of a shot, shared by detection and repair.

    The flow is computed at about SD size, on the pictures as they are, damage included. `uploaded` has the
    pictures in the memory of `backend`, and `luma` their (h, w) uint8 luma at the flow's size.
    """

    def __init__(self, pictures: FrameWindow, clock: StageTimer, backend: Backend = CPU) -> None:
        self.backend = backend
        self.uploaded = UploadedPictures(pictures.__getitem__, backend, pictures.excerpt)
        self.luma: FrameCache[DeviceArray] = FrameCache(self._downscale_luma)
        self._clock = clock
        self._from: FrameCache[dict[int, DeviceArray]] = FrameCache(lambda _: {})
        self._coarse: FrameCache[dict[int, np.ndarray]] = FrameCache(lambda _: {})

    def flows(self, frame: int, others: Sequence[int]) -> list[DeviceArray]:
        """Return the (h, w, 2) float32 flow from `frame` to each of `others`, in pixels of `luma`.

        Only the flow between adjacent frames is measured. Longer flows are chained from that.
        """
        known, image = self._from[frame], self.backend.image
        with self._clock.stage("flow", frame):
            steps = sorted({frame + (1 if other > frame else -1) for other in others} - known.keys())
            pairs = [(self.luma[frame], self.luma[other]) for other in steps]
            known.update(zip(steps, image.dense_flow(pairs, rough=True), strict=True))
            for other in others:
                if other not in known:
                    step = frame + (1 if other > frame else -1)
                    known[other] = known[step] + image.warp(self.flows(step, [other])[0], known[step])
        return [known[other] for other in others]

    def coarse(self, frame: int, other: int) -> np.ndarray:
        """Return the refined flow from `frame` straight to `other`, on the host. It is far slower."""
        known = self._coarse[frame]
        if other not in known:
            with self._clock.stage("flow", frame):
                [flow] = self.backend.image.dense_flow([(self.luma[frame], self.luma[other])])
                known[other] = self.backend.download(flow)
        return known[other]

    def forget(self, before: int) -> None:
        """Drop the cached pictures and flows of frames earlier than `before`."""
        for cache in (self.uploaded, self.luma, self._from, self._coarse):
            cache.forget(before)

    def _downscale_luma(self, frame: int) -> DeviceArray:
        """Return a frame's uint8 luma at about SD size."""
        grey = self.backend.image.grey8(self.uploaded[frame])
        factor = downscale_factor(image_rect(grey))
        height, width = (max(_MIN_SIDE, side // factor) for side in grey.shape)
        return (
            grey
            if grey.shape == (height, width)
            else self.backend.image.resize(grey, (height, width), "area")
        )
