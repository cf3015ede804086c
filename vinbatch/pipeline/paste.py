"""Writing a repair into a picture: the one place where samples change."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.masks.limits import RemovalLimits, measure_lines
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.methods.base import Fill

_LUMA_WEIGHTS = 0.299, 0.587, 0.114
_COLOUR_SHARE = 0.7  # a mark changes the colour by at most this share of its change in luma
_Indices = tuple[np.ndarray, np.ndarray]  # rows and columns


@dataclass(frozen=True)
class WriteMask:
    """Which samples of a progressive picture, or of one field, a repair replaces. All are bool arrays."""

    luma: np.ndarray
    chroma: np.ndarray  # at the size of the second and third planes
    unknown: np.ndarray  # the hole and every pixel that shares a chroma sample with it

    @cached_property
    def unknown_pixels(self) -> int:
        """The number of pixels in `unknown`."""
        return int(np.count_nonzero(self.unknown))


def field_lines(field: int | None) -> slice:
    """Return the lines of one field, or all of them for None."""
    return slice(None) if field is None else slice(field, None, 2)


def make_write_mask(
    hole: np.ndarray, layout: PixelLayout, *, protect: np.ndarray | None = None, field: int | None = None
) -> WriteMask | None:
    """Return the samples to replace for an (H, W) hole, in one field if given. None if there are none."""
    lines = field_lines(field)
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
                values = np.rint(np.minimum(np.maximum(values, 0), 1) * np.float32(layout.peak))
            np.copyto(samples, values[: len(samples)], casting="unsafe", where=where[area.slices])


def limit_repair(before: Picture, after: Picture, limits: RemovalLimits, *, interlaced: bool) -> None:
    """Move repaired samples back towards the source, so that only a translucent mark is taken out of them.
    The luma that the repair removed is brought within `limits`, and the change of colour is limited in
    proportion. `after` is changed in place, only at the limits' pixels.

    Linear-light pictures are left as they are.
    """
    layout, pixels = before.layout, (limits.rows, limits.columns)
    if layout.linear:  # the limits are in grey levels as a screen shows them
        return
    if limits.line_sign.any():
        limits = measure_lines(limits, before.grey8(), after.grey8())
    least, most = (levels * np.float32(layout.peak / 255) for levels in (limits.least, limits.most))
    colour_limit = _COLOUR_SHARE * np.maximum(-least, most)
    if layout.family == "rgb":
        old, new = (
            np.stack([plane[pixels] for plane in each.planes], dtype=np.float32) for each in (before, after)
        )
        removed = sum(weight * change for weight, change in zip(_LUMA_WEIGHTS, old - new, strict=True))
        change = np.clip(removed, least, most) + np.clip(old - new - removed, -colour_limit, colour_limit)
        for plane, values in zip(after.planes, old - change, strict=True):
            _write_samples(plane, pixels, values, layout)
        return
    _limit_change(before.planes[0], after.planes[0], pixels, least, most, layout)
    if layout.family == "yuv":
        across, down = layout.chroma_shift
        rows = limits.rows >> down
        if interlaced and down:  # a chroma line belongs to one field
            rows = np.minimum(limits.rows // 4 * 2 + limits.rows % 2, len(before.planes[1]) - 1)
        samples, widest = (rows, limits.columns >> across), np.zeros(before.planes[1].shape, np.float32)
        np.maximum.at(widest, samples, colour_limit)
        for old, new in zip(before.planes[1:], after.planes[1:], strict=True):
            _limit_change(old, new, samples, -widest[samples], widest[samples], layout)


def _limit_change(
    old: np.ndarray,
    new: np.ndarray,
    samples: _Indices,
    least: np.ndarray,
    most: np.ndarray,
    layout: PixelLayout,
) -> None:
    """Change some samples of the plane `new` so that `old - new` lies between `least` and `most`."""
    source = old[samples].astype(np.float32)
    _write_samples(new, samples, source - np.clip(source - new[samples], least, most), layout)


def _write_samples(plane: np.ndarray, samples: _Indices, values: np.ndarray, layout: PixelLayout) -> None:
    """Write floats to some samples of a plane, within its range. Values that are not finite are skipped."""
    if layout.is_float:
        plane[samples] = np.where(np.isfinite(values), values, plane[samples])
    else:
        plane[samples] = np.rint(np.clip(values, 0, layout.peak))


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
    if margins != ((0, 0), (0, 0)):
        values = np.pad(values, margins, mode="edge")
    total = reduce(
        np.add, [values[row::down, column::across] for row in range(down) for column in range(across)]
    )
    left, top = rect.left // across, rect.top // down
    return Rect(left, top, left + total.shape[1], top + total.shape[0]), total / (across * down)
