"""Reading pictures between their pixels, straight from the source's planes."""

from itertools import pairwise

import cv2
import numpy as np

from vinbatch.imaging.regions import downscale_rect, scale_rect
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.tracing import PHASES, TAPS, sample
from vinbatch.kernels.table import Backend
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip

_CHROMA_GRID = 4  # crops start on the grid of any subsampling


def _lanczos() -> np.ndarray:
    offsets = np.arange(TAPS) - 2 - np.arange(PHASES + 1)[:, None] / PHASES
    weights = np.round(np.sinc(offsets) * np.sinc(offsets / 3), 9)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


_TAPS = _lanczos()


def footprint(points: np.ndarray, outer: Rect) -> Rect:
    """Return the part of a picture that sampling at the points reads."""
    left, top, width, height = cv2.boundingRect(points)
    left, right = (min(max(x, 0), outer.width - 1) for x in (left, left + width))
    top, bottom = (min(max(y, 0), outer.height - 1) for y in (top, top + height))
    box = Rect(left, top, right, bottom).padded(TAPS // 2 + 1)
    return scale_rect(downscale_rect(box, _CHROMA_GRID), _CHROMA_GRID) & outer


def sample_picture(
    picture: Picture, hole: np.ndarray | None, points: np.ndarray, backend: Backend
) -> np.ndarray:
    """Return (N, 4): the canvas's components at the points and a positive mark, or zeros in the hole."""
    layout, rect = picture.layout, footprint(points, picture.rect)
    if 2 * rect.width > picture.rect.width:  # whole rows can often be passed without a copy
        rect = Rect(0, rect.top, picture.rect.width, rect.bottom)
    across, down = layout.chroma_shift
    chroma = (
        slice(rect.top >> down, -(-rect.bottom >> down)),
        slice(rect.left >> across, -(-rect.right >> across)),
    )
    crops = [plane[chroma if index else rect.slices] for index, plane in enumerate(picture.planes)]
    if layout.is_float:
        crops = [_finite(crop.astype(np.float32, copy=False)) for crop in crops]
    elif crops[-1].shape[0] << down < rect.height:  # a field's chroma can be a line short
        crops[1:] = [np.pad(crop, ((0, 1), (0, 0)), "edge") for crop in crops[1:]]
    planes = [backend.upload(crop) for crop in crops] * (3 // len(crops))
    mask = np.zeros(crops[0].shape, bool) if hole is None else hole[rect.slices]
    arrays = mask, points - np.array(rect[:2], np.float32), _TAPS
    values = backend.zeros((len(points), 4), np.float32)
    backend[sample]((planes[0], planes[1], planes[2]), (across, down), *map(backend.upload, arrays), values)  # type: ignore[call-arg]
    found = backend.download(values)
    found *= np.float32(1 / layout.peak)
    return found


def _finite(plane: np.ndarray) -> np.ndarray:
    return plane if np.isfinite(plane).all() else np.nan_to_num(plane, posinf=1, neginf=0)


def sample_frame(clip: Clip, frame: int, points: np.ndarray) -> np.ndarray:
    """Like `sample_picture`, in one frame of a clip."""
    (picture, place), hole = clip.excerpt(frame, footprint(points, clip.rect)), clip.hole(frame)
    inside = points - np.array(place[:2], np.float32)
    return sample_picture(picture, None if hole is None else hole[place.slices], inside, clip.backend)


def sample_frames(clip: Clip, frame: int, offsets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Like `sample_picture`, with each point in the frame that is its int16 offset from `frame`."""
    order = np.argsort(offsets, kind="stable")
    sources, points = offsets[order], points.take(order, axis=0)
    starts = [0, *(np.flatnonzero(np.diff(sources)) + 1), len(order)]
    values = np.empty((len(order), 4), np.float32)
    for start, stop in pairwise(starts):
        values[start:stop] = sample_frame(clip, frame + int(sources[start]), points[start:stop])
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    return values.take(back, axis=0)
