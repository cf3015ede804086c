"""Writing a repair into a picture: the one place where samples change."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.methods.base import Fill


@dataclass(frozen=True)
class WriteMask:
    """Which samples of a progressive picture, or of one field, a repair replaces. All are bool arrays."""

    luma: np.ndarray
    chroma: np.ndarray  # at the size of the second and third planes
    unknown: np.ndarray  # the hole and every pixel that shares a chroma sample with it


def make_write_mask(
    hole: np.ndarray, layout: PixelLayout, *, protect: np.ndarray | None = None, field: int | None = None
) -> WriteMask | None:
    """Return the samples to replace for an (H, W) hole, in one field if given. None if there are none."""
    lines = slice(None) if field is None else slice(field, None, 2)
    luma = np.ascontiguousarray(hole[lines])
    if not luma.any():
        return None
    if layout.chroma_shift == (0, 0):
        return WriteMask(luma, luma, luma)
    chroma = _pool_to_chroma(luma, layout)
    across, down = layout.chroma_shift
    unknown = chroma.repeat(1 << across, axis=1).repeat(1 << down, axis=0)
    if field is not None and down:
        # Tools disagree on which lines an interlaced chroma sample covers: satisfy both readings.
        in_frame = _pool_to_chroma(hole, layout)[lines]
        chroma = chroma[: len(in_frame)] & in_frame
    if protect is not None:
        chroma = chroma & ~_pool_to_chroma(protect[lines], layout)[: len(chroma)]
    return WriteMask(luma, chroma, np.ascontiguousarray(unknown[: luma.shape[0], : luma.shape[1]]))


def paste(picture: Picture, write_mask: WriteMask, fills: Sequence[Fill]) -> None:
    """Write the fills into the picture's planes in place, only where `write_mask` allows."""
    layout = picture.layout
    for rect, canvas in fills:
        for index, plane in enumerate(picture.planes):
            values, where, area = canvas[..., index], write_mask.luma, rect
            if index and layout.chroma_shift != (0, 0):
                area, values = _subsample(rect, values, layout)
                where = write_mask.chroma
            samples = plane[area.slices]
            if not layout.is_float:
                values = np.rint(np.clip(values, 0, 1) * np.float32(layout.peak))
            np.copyto(samples, values[: len(samples)], casting="unsafe", where=where[area.slices])


def _pool_to_chroma(mask: np.ndarray, layout: PixelLayout) -> np.ndarray:
    """Return, for each chroma sample, whether any of its pixels is in the mask."""
    across, down = (1 << shift for shift in layout.chroma_shift)
    touched = mask[::down, ::across].copy()
    for row, column in list(np.ndindex(down, across))[1:]:
        phase = mask[row::down, column::across]
        touched[: phase.shape[0], : phase.shape[1]] |= phase
    return touched


def _subsample(rect: Rect, values: np.ndarray, layout: PixelLayout) -> tuple[Rect, np.ndarray]:
    """Return the chroma samples that `rect` reaches, and the mean of `values` over each."""
    across, down = (1 << shift for shift in layout.chroma_shift)
    margins = (rect.top % down, -rect.bottom % down), (rect.left % across, -rect.right % across)
    if np.any(margins):
        values = np.pad(values, margins, mode="edge")
    total = np.add.reduce([values[row::down, column::across] for row, column in np.ndindex(down, across)])
    left, top = rect.left // across, rect.top // down
    return Rect(left, top, left + total.shape[1], top + total.shape[0]), total / (across * down)
