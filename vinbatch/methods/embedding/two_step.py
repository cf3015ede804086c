"""Filling at a low resolution, then restoring detail with PatchMatch (Ebdelli 2014, section 3.3)."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate, image_rect
from vinbatch.imaging.resize import downscale, max_pool, upscale_rect
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.patchmatch import CHANNELS, VALUED, best_sources, patch_match, vote
from vinbatch.media.picture import Picture
from vinbatch.media.window import Recent
from vinbatch.methods.base import Clip, Fill, Repair
from vinbatch.methods.exemplar.scene import nearest_sources, padded, pixel_states, source_centres
from vinbatch.methods.sources import Collage, Source, areas_of

_RADIUS = 3
_SPACING = 2
_SPAN = 32
_ROUNDS = 5


def in_two_steps(
    clip: Clip, factor: int, reach: int, repair: Callable[[Clip], Iterator[Repair]]
) -> Iterator[Repair]:
    """Run `repair`, which reads `reach` frames each way, on a clip `factor` times smaller."""
    layout = replace(clip.layout, chroma_shift=(0, 0))

    def reduce(frame: int) -> Source:
        picture, hole = clip.picture(frame), clip.hole(frame)
        samples = downscale(picture.canvas(), factor) * layout.peak
        samples = (samples if layout.is_float else np.rint(samples)).astype(picture.planes[0].dtype)
        small = Picture(layout, tuple(samples.transpose(2, 0, 1)))
        return Source(small, None if hole is None else max_pool(hole, factor))

    reduced = Recent(reduce)
    small = replace(
        clip,
        rect=Rect(0, 0, -(-clip.rect.width // factor), -(-clip.rect.height // factor)),
        layout=layout,
        picture=lambda frame: reduced[frame].picture,
        hole=lambda frame: reduced[frame].hole,
    )
    for frame, low in zip(clip.wanted, repair(small), strict=True):
        repaired, _ = replace(reduced[frame], fills=low.fills).crop(small.rect)
        fills, hole = [], clip.hole(frame)
        for rect in areas_of(hole):
            collage = Collage(clip, frame, rect)
            blurred = upscale_rect(repaired, factor, rect, cv2.INTER_LANCZOS4)
            collage.proposal = blurred + _detail(clip, collage, blurred, factor)
            collage.seen[:] = True
            fills.append(Fill(rect, collage.completed()[0]))
        reduced.forget(frame - reach)
        yield Repair(fills, 0 if hole is None else min(int(hole.sum()), low.recovered * factor**2))


def _detail(clip: Clip, collage: Collage, blurred: np.ndarray, factor: int) -> np.ndarray:
    """Return what reduction took from the known patches that look most like each part of the fill."""
    hole = collage.hole
    sharp = np.where(hole[..., None], blurred, collage.canvas)
    detail = sharp - upscale_rect(downscale(sharp, factor), factor, image_rect(hole), cv2.INTER_LANCZOS4)
    if source_centres(~hole, _RADIUS).any():
        rows, columns = _nearest_pixels(clip, clip.layout.to_lab8(sharp), hole)
        detail[hole] = detail[rows, columns]
    return np.asarray(detail)


def _nearest_pixels(clip: Clip, lab: np.ndarray, hole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and column of a known pixel for each of the hole's: the iterated field of 3.3.2."""
    backend, state = clip.backend, padded(pixel_states(hole, ~hole, _RADIUS), _RADIUS)
    margin = 2 * _RADIUS
    voxels = np.zeros((*hole.shape, CHANNELS), np.uint8)
    voxels[..., :3], voxels[..., -1] = lab, VALUED
    lattice = np.zeros_like(hole)
    lattice[::_SPACING, ::_SPACING] = dilate(hole, _RADIUS)[::_SPACING, ::_SPACING]
    lattice, (distance, nearest) = padded(lattice, margin), nearest_sources(state)
    volume, usable, match, cost, targets, holes = map(
        backend.upload,
        (
            padded(voxels, margin)[None],
            (distance == 0)[None],
            np.where(lattice, nearest, -1).astype(np.int32)[None],
            np.full((1, *state.shape), -1, np.int32),
            np.flatnonzero(lattice).astype(np.int32),
            np.flatnonzero(padded(hole, margin)).astype(np.int32),
        ),
    )
    for turn in range(_ROUNDS):
        if turn:
            backend[vote](volume, holes, match, cost, _RADIUS, 0)
        sweeps = 1 if turn else 4
        backend[patch_match](
            volume, usable, targets, match, cost, _RADIUS, 0, _SPACING, _SPAN, sweeps, 4 * turn
        )
    rows, columns = np.divmod(
        backend.download(backend[best_sources](holes, match, cost, _RADIUS, 0)), state.shape[1]
    )
    return rows - margin, columns - margin
