"""Inpainting of arrays in the calling process."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from vinbatch.job.errors import RefusedError
from vinbatch.job.options import BackendChoice
from vinbatch.kernels.backends import open_backend
from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.methods import create_method
from vinbatch.methods.base import Clip
from vinbatch.pipeline.paste import Stencil, paste


def inpaint(
    frames: ArrayLike,
    masks: ArrayLike,
    method: str = "flow",
    *,
    backend: BackendChoice = "auto",
    set: Mapping[str, object] | None = None,
    **parameters: object,
) -> np.ndarray:
    """Return a copy of `frames`, which are one shot, with the holes filled.

    `frames` is (T, H, W) grey or (T, H, W, C) grey, RGB or RGBA, of uint8, uint16 or float32.
    Alpha is left as it is. `masks` is (T, H, W), or (H, W) for all frames; non-zero is the hole.
    The method's parameters are given as keywords or in `set`.
    """
    chosen = create_method(method, {**(set or {}), **parameters})
    video, holes = _checked(np.asarray(frames), np.asarray(masks))
    result = video.copy()
    if not holes.any():
        return result.reshape(np.shape(frames))
    layout, gain = _layout_of(video, holes)
    whole = range(len(video))
    masks_by_frame = [hole if hole.any() else None for hole in holes]
    pictures = [_picture(frame, layout) for frame in (video if gain == 1 else video * np.float32(gain))]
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
        paste(_picture(frame, layout), Stencil(hole, hole, hole), fills)
    return result.reshape(np.shape(frames))


def _checked(frames: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return frames as (T, H, W, C) and holes as (T, H, W)."""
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


def _layout_of(video: np.ndarray, holes: np.ndarray) -> tuple[Layout, float]:
    """Return the layout, and the power of two that brings floats far above 1 into range."""
    channels = video[..., :3]
    known = ~holes[..., None]
    plain = Layout("grey" if channels.shape[3] == 1 else "rgb")
    if video.dtype == np.uint8:
        return plain, 1.0
    if video.dtype == np.uint16:
        highest = channels.max(where=known, initial=0)
        return Layout(plain.family, next(bits for bits in (10, 12, 16) if int(highest) < 2**bits)), 1.0
    highest = channels.max(where=known & np.isfinite(channels), initial=0)
    gain = 1.0 if highest <= 2 else 2.0 ** -int(np.ceil(np.log2(highest)))
    return Layout(plain.family, 32, is_float=True), gain


def _picture(frame: np.ndarray, layout: Layout) -> Picture:
    return Picture(layout, tuple(frame[..., channel] for channel in range(layout.channels)))
