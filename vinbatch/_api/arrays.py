"""Inpainting of arrays in the calling process."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

import cv2
import numpy as np
from numpy.typing import ArrayLike

from vinbatch.job.errors import RefusedError
from vinbatch.job.geometry import Rect
from vinbatch.job.options import BackendChoice
from vinbatch.kernels.backends import open_backend
from vinbatch.masks.detect.logo import MIN_SAMPLES
from vinbatch.masks.overlay import estimate_overlay
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.methods import create_method
from vinbatch.methods.base import Clip, Fill
from vinbatch.pipeline.paste import WriteMask, paste

P = ParamSpec("P")


def _allow_frames_parameter(function: Callable[P, np.ndarray]) -> Callable[P, np.ndarray]:
    """Treat a `frames=` keyword as the method's parameter when the pictures are given by position."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> np.ndarray:
        if arguments and "frames" in keywords:
            keywords["set"] = {**(keywords.get("set") or {}), "frames": keywords.pop("frames")}
        return function(*arguments, **keywords)

    return call


@_allow_frames_parameter
def inpaint(
    frames: ArrayLike,
    masks: ArrayLike,
    method: str = "flow",
    *,
    backend: BackendChoice = "auto",
    set: Mapping[str, object] | None = None,
    **parameters: object,
) -> np.ndarray:
    """Fill the holes in one shot's frames, in this process and without Ray.

    Args:
        frames: (T, H, W) grey, or (T, H, W, C) grey, RGB or RGBA, of uint8, uint16 or float32.
        masks: (T, H, W), or (H, W) for all frames. Non-zero is the hole.
        method: The name of the inpainting method.
        backend: "cpu", "gpu", or "auto" for a GPU if there is one.
        set: The method's parameters, by name.
        **parameters: The method's parameters as keywords.

    Returns:
        A repaired copy of `frames`. Alpha and all samples outside the holes are unchanged.

    Raises:
        RefusedError: An array's shape or type, the method or a parameter is invalid.

    Example:
        >>> import vinbatch
        >>> frames = np.full((3, 32, 32), 90, np.uint8)
        >>> frames[1, 10:14, 10:14] = 255
        >>> int(vinbatch.inpaint(frames, frames == 255).max())
        90
    """
    chosen = create_method(method, {**(set or {}), **parameters})
    video, holes = _validate_arrays(np.asarray(frames), np.asarray(masks))
    result = video.copy()
    if not holes.any():
        return result.reshape(np.shape(frames))
    layout, gain = _infer_layout(video, holes)
    if method == "unblend":
        holes = _unblend(result, holes, layout, gain)
        video = result.copy()
    whole = range(len(video))
    masks_by_frame = [hole if hole.any() else None for hole in holes]
    pictures = [_as_picture(frame, layout) for frame in (video if gain == 1 else video * np.float32(gain))]
    clip = Clip(
        wanted=whole,
        frames=whole,
        shot=whole,
        rect=pictures[0].rect,
        layout=layout,
        picture=pictures.__getitem__,
        hole=masks_by_frame.__getitem__,
        backend=open_backend(backend),
        opening=lambda: (pictures[0], masks_by_frame[0]),
    )
    for frame, hole, repair in zip(result, holes, chosen.repair(clip), strict=True):
        fills = [fill._replace(canvas=fill.canvas / gain) for fill in repair.fills]
        paste(_as_picture(frame, layout), WriteMask(hole, hole, hole), fills)
    return result.reshape(np.shape(frames))


def _unblend(video: np.ndarray, holes: np.ndarray, layout: PixelLayout, gain: float) -> np.ndarray:
    """Take the overlay out of (T, H, W, C) frames in place, where all have a hole. Return the holes left."""
    region = np.asarray(holes.all(axis=0))
    if len(video) < MIN_SAMPLES or not region.any():
        return holes
    left, top, width, height = cv2.boundingRect(region.view(np.uint8))
    pictures = [_as_picture(frame, layout) for frame in video]
    rect = Rect(left, top, left + width, top + height).padded(8) & pictures[0].rect
    canvases = np.stack([picture.canvas(rect) for picture in pictures]) * np.float32(gain)
    overlay, written = estimate_overlay(canvases, region[rect.slices]), region.copy()
    written[rect.slices] &= ~overlay.opaque
    for picture, canvas in zip(pictures, canvases, strict=True):
        fill = Fill(rect, (overlay.gain * canvas + overlay.offset) / np.float32(gain))
        paste(picture, WriteMask(written, written, written), [fill])
    return holes & ~written


def _validate_arrays(frames: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Check types and shapes. Return the frames as (T, H, W, C) and the holes as (T, H, W) bool."""
    if frames.dtype not in (np.uint8, np.uint16, np.float32):
        raise RefusedError(f"frames are {frames.dtype}; convert them to uint8, uint16 or float32")
    video = frames[..., None] if frames.ndim == 3 else frames
    if video.ndim != 4 or video.shape[3] not in (1, 3, 4):
        raise RefusedError(
            f"frames have shape {frames.shape}; give (T, H, W), or (T, H, W, C) with 1, 3 or 4 channels"
        )
    if masks.shape not in (video.shape[:3], video.shape[1:3]):
        raise RefusedError(
            f"masks have shape {masks.shape}; give {video.shape[:3]} or {video.shape[1:3]}"
            " (a single picture needs a leading axis: picture[None])"
        )
    return video, np.broadcast_to(masks != 0, video.shape[:3])


def _infer_layout(video: np.ndarray, holes: np.ndarray) -> tuple[PixelLayout, float]:
    """Return the frames' colour layout and bit depth, and a power of two that scales large floats to 0..1."""
    channels = video[..., :3]
    known = ~holes[..., None]
    plain = PixelLayout("grey" if channels.shape[3] == 1 else "rgb")
    if video.dtype == np.uint8:
        return plain, 1.0
    if video.dtype == np.uint16:
        highest = channels.max(where=known, initial=0)
        return PixelLayout(plain.family, next(bits for bits in (10, 12, 16) if int(highest) < 2**bits)), 1.0
    highest = channels.max(where=known & np.isfinite(channels), initial=0)
    gain = 1.0 if highest <= 2 else 2.0 ** -int(np.ceil(np.log2(highest)))
    return PixelLayout(plain.family, 32, is_float=True), gain


def _as_picture(frame: np.ndarray, layout: PixelLayout) -> Picture:
    """Wrap an (H, W, C) array as a `Picture` whose planes are views of it."""
    return Picture(layout, tuple(frame[..., channel] for channel in range(layout.channels)))
