"""Whole-frame optical flow between the frames of a shot, cached for the detectors."""

from collections.abc import Sequence

from vinbatch.imaging.regions import image_rect
from vinbatch.imaging.resize import downscale_factor
from vinbatch.imaging.transfers import UploadedPictures
from vinbatch.job.timer import StageTimer
from vinbatch.kernels.table import CPU, Backend, DeviceArray
from vinbatch.media.window import FrameCache, FrameWindow

_MIN_SIDE = 32  # pixels; OpenCV's DIS refuses, or crashes on, images with a shorter side


class PairFlows:
    """Cache of whole-frame optical flow between frames of a shot, which the detectors share.

    The flow is computed at about SD size, on the pictures as they are, damage included. `uploaded` has the
    pictures in the memory of `backend`, and `luma` their (h, w) uint8 luma at the flow's size.
    """

    def __init__(self, pictures: FrameWindow, clock: StageTimer, backend: Backend = CPU) -> None:
        self.backend = backend
        self.uploaded = UploadedPictures(pictures.__getitem__, backend, pictures.excerpt)
        self.luma: FrameCache[DeviceArray] = FrameCache(self._downscale_luma)
        self._clock = clock
        self._from: FrameCache[dict[int, DeviceArray]] = FrameCache(lambda _: {})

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

    def forget(self, before: int) -> None:
        """Drop the cached pictures and flows of frames earlier than `before`."""
        for cache in (self.uploaded, self.luma, self._from):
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
