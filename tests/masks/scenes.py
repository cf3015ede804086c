"""Small synthetic shots with known damage, and ways to run detectors and the tracker on them."""

import cv2
import numpy as np

from vinbatch.job.timer import StageTimer
from vinbatch.kernels.table import CPU
from vinbatch.masks.detect.base import DetectorInput, DetectorSettings, detector_class
from vinbatch.masks.tracker import follow
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.window import FrameWindow
from vinbatch.motion.dense import PairFlows

HEIGHT, WIDTH = 120, 160


def make_background(width=400, height=HEIGHT, seed=0):
    noise = np.random.default_rng(seed).normal(size=(height, width)).astype(np.float32)
    layers = [cv2.GaussianBlur(noise, (0, 0), sigma) for sigma in (1.5, 5)]
    return 130 + 8 * layers[0] / layers[0].std() + 14 * layers[1] / layers[1].std()


def pan(count, speed=3, scene=None):
    """Return (count, HEIGHT, WIDTH) float frames of a scene that moves left."""
    scene = make_background() if scene is None else scene
    return np.stack([scene[:, speed * frame : speed * frame + WIDTH] for frame in range(count)])


def disc(x, y, radius):
    return cv2.circle(np.zeros((HEIGHT, WIDTH), np.uint8), (int(x), int(y)), radius, 1, -1) > 0


def add_grain_and_flicker(frames, grain=2.0, flicker=0.06):
    rng = np.random.default_rng(1)
    gains = rng.uniform(1 - flicker, 1 + flicker, (len(frames), 1, 1))
    return frames * gains + rng.normal(0, grain, frames.shape)


def picture(frame, layout=None):
    """Return a picture of (H, W) grey or (H, W, 3) RGB levels from 0 to 255."""
    layout = layout or PixelLayout("grey" if frame.ndim == 2 else "rgb")
    planes = list(np.moveaxis(np.atleast_3d(np.clip(frame, 0, 255) / 255), 2, 0))
    if layout.family == "yuv":
        across, down = layout.chroma_shift
        planes += [np.full_like(planes[0][:: 1 << down, :: 1 << across], 0.5)] * 2
    planes *= layout.channels // len(planes)
    dtype = np.float32 if layout.is_float else np.uint8 if layout.depth == 8 else np.uint16
    return Picture(layout, tuple((plane * layout.peak).astype(dtype) for plane in planes))


def detect(kind, frames, *, wanted=None, first=0, layout=None, backend=CPU, **settings):
    """Return the masks of `wanted`, giving the detector no more frames than its context."""
    detector_type, shot = detector_class(kind), range(first, first + len(frames))
    wanted, context = wanted or shot, detector_type.context
    given = range(max(wanted.start - context, shot.start), min(wanted.stop + context, shot.stop))
    window = FrameWindow((picture(frames[frame - first], layout) for frame in given), given)
    source = DetectorInput(window, PairFlows(window, StageTimer(), backend), shot)
    detector = detector_type(source, DetectorSettings(**settings))
    masks = []
    for frame in wanted:
        for kept in (window, source, detector):
            kept.forget(frame - context)
        masks.append(detector.find(frame).mask)
    return np.stack(masks)


def track(frames, outlines, *, first=0, layout=None):
    """Return the union of the tracker's masks for each frame, and its warnings."""
    masks, shot = np.zeros(frames.shape[:3], bool), range(first, first + len(frames))

    def read(wanted):
        assert wanted.step == 1 and wanted[0] in shot and wanted[-1] in shot
        return (picture(frames[frame - first], layout) for frame in wanted)

    def emit(frame, mask):
        assert frame in shot
        masks[frame - first] |= mask

    return masks, follow(read, shot, outlines, CPU, emit=emit, tick=lambda: None)


def covered_share(truth, masks):
    return (truth & masks).sum() / truth.sum()
