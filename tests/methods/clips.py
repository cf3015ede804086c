"""Small synthetic shots, and a harness that runs a method on them as the pipeline would."""

import cv2
import numpy as np

from vinbatch.kernels.table import CPU
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.methods.base import Clip
from vinbatch.pipeline.paste import make_write_mask, paste

RGB = PixelLayout("rgb")


def texture(height, width, *, seed=0, grain=2.0):
    """Return a canvas of coloured, smoothed noise between 0.2 and 0.8."""
    noise = np.random.default_rng(seed).random((height, width, 3), np.float32)
    return cv2.normalize(cv2.GaussianBlur(noise, (0, 0), grain), None, 0.2, 0.8, cv2.NORM_MINMAX)


def pan(count, height, width, *, speed=1, **look):
    """Return canvases of a texture that moves left."""
    wide = texture(height, width + count * speed, **look)
    return np.stack([wide[:, frame * speed : frame * speed + width] for frame in range(count)])


def box(shape, top, left, height, width):
    """Return masks of the given shape, (H, W) or (T, H, W), with one rectangular hole."""
    hole = np.zeros(shape, bool)
    hole[..., top : top + height, left : left + width] = True
    return hole


def picture_of(canvas, layout):
    if not layout.is_float:
        canvas = np.rint(canvas * layout.peak).astype(np.uint8 if layout.depth == 8 else np.uint16)
    across, down = layout.chroma_shift
    others = [canvas[:: 1 << down, :: 1 << across, channel] for channel in range(1, layout.channels)]
    return Picture(layout, tuple(plane.copy() for plane in (canvas[..., 0], *others)))


def run_method(method, canvases, holes, layout=RGB, *, wanted=None, backend=CPU):
    """Return the canvases of the `wanted` frames after repair."""
    pictures = [picture_of(canvas, layout) for canvas in canvases]
    results = repair_pictures(method, pictures, holes, wanted=wanted, backend=backend)
    return np.stack([picture.canvas() for picture in results])


def repair_pictures(method, pictures, holes, *, wanted=None, backend=CPU):
    """Return the repaired pictures of the `wanted` frames, checking what the method reads and returns."""
    shot, layout = range(len(pictures)), pictures[0].layout
    wanted, (before, after) = wanted or shot, method.context
    frames = range(max(0, wanted.start - before), min(shot.stop, wanted.stop + after))
    stencils = [make_write_mask(hole.copy(), layout) for hole in holes]
    unknown = [stencil and stencil.unknown for stencil in stencils]
    for array in [*(plane for picture in pictures for plane in picture.planes), *unknown]:
        if array is not None:
            array.flags.writeable = False
    results = []

    def watched(values):
        def read(frame):
            now = wanted.start + len(results)
            assert frame in frames and now - before <= frame <= now + after, f"read {frame} at {now}"
            return values[frame]

        return read

    rect = pictures[0].rect
    clip = Clip(wanted, frames, shot, rect, layout, watched(pictures), watched(unknown), backend)
    for frame, repair in zip(wanted, method.repair(clip), strict=True):
        _check(repair, unknown[frame], pictures[frame])
        result = pictures[frame].copy()
        if stencils[frame]:
            paste(result, stencils[frame], repair.fills)
        results.append(result)
    return results


def _check(repair, hole, picture):
    hole = np.zeros(picture.planes[0].shape, bool) if hole is None else hole
    left = hole.copy()
    for rect, canvas in repair.fills:
        assert rect & picture.rect == rect
        assert canvas.shape == (rect.height, rect.width, picture.layout.channels)
        assert np.isfinite(canvas[hole[rect.slices]]).all()
        left[rect.slices] = False
    assert not left.any(), "the fills do not cover the hole"
    assert 0 <= repair.recovered <= hole.sum()
