"""The order of work: moving foreground, still background, then the rest; optionally at low resolution."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import ClassVar, Literal

import cv2
import numpy as np
from pydantic import Field

from vinbatch.imaging.regions import bounding_rect, dilate, image_rect
from vinbatch.imaging.resize import downscale, max_pool, upscale_rect
from vinbatch.imaging.warping import pixel_grid
from vinbatch.job.geometry import Rect
from vinbatch.kernels.reference.patchmatch import CHANNELS, VALUED, best_sources, patch_match, vote
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameCache
from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.methods.compositing import Composite, SourceFrame, repair_areas, repair_by_compositing
from vinbatch.methods.embedding.compensation import CompensatedView, MotionVectors, TemporalWindow, is_moving
from vinbatch.methods.embedding.foreground import EmbeddingSettings, ForegroundFiller
from vinbatch.methods.embedding.metrics import Metric
from vinbatch.methods.patches import PatchSize, nearest_sources, pad_zeros, pixel_states, source_centres

_DETAIL_RADIUS = 3  # pixels; the patch radius with which detail is restored
_DETAIL_SPACING = 2  # pixels between those patches
_DETAIL_SEARCH = 32  # pixels that their random search reaches
_DETAIL_ROUNDS = 5  # rounds of matching and voting

_TILE = 384  # a crop is filled in tiles no larger than this, which bounds memory


def _repair_downscaled(
    clip: Clip, factor: int, reach: int, copy: bool, repair: Callable[[Clip], Iterator[Repair]]
) -> Iterator[Repair]:
    """Run `repair` on the clip downscaled by `factor`, then upscale its fills and restore their detail.

    With `copy` the hole takes the pixels of the most similar known patches, and else only their detail.
    """
    layout = replace(clip.layout, chroma_shift=(0, 0))

    def reduce(frame: int) -> SourceFrame:
        picture, hole = clip.picture(frame), clip.hole(frame)
        samples = downscale(picture.canvas(), factor) * layout.peak
        samples = (samples if layout.is_float else np.rint(samples)).astype(picture.planes[0].dtype)
        small = Picture(layout, tuple(samples.transpose(2, 0, 1)))
        return SourceFrame(small, None if hole is None else max_pool(hole, factor))

    reduced = FrameCache(reduce)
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
        for rect in repair_areas(hole):
            composite = Composite(clip, frame, rect)
            blurred = upscale_rect(repaired, factor, rect, cv2.INTER_LANCZOS4)
            if copy:
                composite.proposal = _copy_matches(clip, composite, blurred)
            else:
                composite.proposal = blurred + _borrow_detail(clip, composite, blurred, factor)
            composite.seen[:] = True
            fills.append(Fill(rect, composite.finish()[0]))
        reduced.forget(frame - reach)
        yield Repair(fills, 0 if hole is None else min(int(hole.sum()), low.recovered * factor**2))


def _copy_matches(clip: Clip, composite: Composite, blurred: np.ndarray) -> np.ndarray:
    """Return a crop whose upscaled fill is replaced by the pixels of the most similar known patches."""
    hole = composite.hole
    sharp = np.where(hole[..., None], blurred, composite.canvas)
    if source_centres(~hole, _DETAIL_RADIUS).any():
        sharp[hole] = sharp[_nearest_pixels(clip, clip.layout.to_lab8(sharp), hole)]
    return sharp


def _borrow_detail(clip: Clip, composite: Composite, blurred: np.ndarray, factor: int) -> np.ndarray:
    """Return the fine detail to add to an upscaled fill, copied from the most similar known patches."""
    hole = composite.hole
    sharp = np.where(hole[..., None], blurred, composite.canvas)
    detail = sharp - upscale_rect(downscale(sharp, factor), factor, image_rect(hole), cv2.INTER_LANCZOS4)
    if source_centres(~hole, _DETAIL_RADIUS).any():
        rows, columns = _nearest_pixels(clip, clip.layout.to_lab8(sharp), hole)
        detail[hole] = detail[rows, columns]
    return np.asarray(detail)


def _nearest_pixels(clip: Clip, lab: np.ndarray, hole: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row and column of the best-matching known pixel for each hole pixel, by PatchMatch."""
    backend, state = clip.backend, pad_zeros(pixel_states(hole, ~hole, _DETAIL_RADIUS), _DETAIL_RADIUS)
    margin = 2 * _DETAIL_RADIUS
    voxels = np.zeros((*hole.shape, CHANNELS), np.uint8)
    voxels[..., :3], voxels[..., -1] = lab, VALUED
    lattice = np.zeros_like(hole)
    lattice[::_DETAIL_SPACING, ::_DETAIL_SPACING] = dilate(hole, _DETAIL_RADIUS)[
        ::_DETAIL_SPACING, ::_DETAIL_SPACING
    ]
    lattice, (distance, nearest) = pad_zeros(lattice, margin), nearest_sources(state)
    volume, usable, match, cost, targets, holes = map(
        backend.upload,
        (
            pad_zeros(voxels, margin)[None],
            (distance == 0)[None],
            np.where(lattice, nearest, -1).astype(np.int32)[None],
            np.full((1, *state.shape), -1, np.int32),
            np.flatnonzero(lattice).astype(np.int32),
            np.flatnonzero(pad_zeros(hole, margin)).astype(np.int32),
        ),
    )
    for turn in range(_DETAIL_ROUNDS):
        if turn:
            backend[vote](volume, holes, match, cost, _DETAIL_RADIUS, 0)
        sweeps = 1 if turn else 4
        backend[patch_match](
            volume,
            usable,
            targets,
            match,
            cost,
            _DETAIL_RADIUS,
            0,
            _DETAIL_SPACING,
            _DETAIL_SEARCH,
            sweeps,
            4 * turn,
        )
    rows, columns = np.divmod(
        backend.download(backend[best_sources](holes, match, cost, _DETAIL_RADIUS, 0)), state.shape[1]
    )
    return rows - margin, columns - margin


class Embedding(Method):
    """Estimates each patch as a combination of its nearest neighbours in nearby frames (Ebdelli 2014)."""

    version: ClassVar[int] = 4

    patch_size: PatchSize = 17
    search: int = Field(2, ge=0, le=16, description="Pixels searched round the motion-compensated place.")
    reach: int = Field(10, ge=1, le=100, description="How many frames away sources may be.")
    neighbours: int = Field(20, ge=1, le=50, description="Most patches combined; 1 is template matching.")
    alpha: float = Field(
        10, ge=1, le=100, description="Patches within this many times the least distance count."
    )
    metric: Metric = Field(
        "ssd", description="How patches are compared: ssd, bhattacharyya, bh1, ssim, nmi, kl or dot."
    )
    threshold: float = Field(0.15, ge=0, le=100, description="Pixels a frame from which something is moving.")
    downscale: int = Field(
        1, ge=1, le=8, description="Fill at this fraction of the size, then restore detail."
    )
    second_step: Literal["detail", "copy"] = Field(
        "detail", description="With downscale: add the detail of similar patches, or copy their pixels."
    )

    @property
    def context(self) -> Context:
        """The frames read around the current one: `reach` each way."""
        return Context(self.reach, self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield each wanted frame's repair, working at low resolution first if `downscale` is set."""
        if self.downscale > 1:
            return _repair_downscaled(
                clip, self.downscale, self.reach, self.second_step == "copy", self._repair_full_size
            )
        return self._repair_full_size(clip)

    def _repair_full_size(self, clip: Clip) -> Iterator[Repair]:
        """Yield each wanted frame's repair, working at the clip's own resolution."""
        vectors = MotionVectors(clip, self.reach)
        return repair_by_compositing(clip, vectors.start_frame, partial(self._fill_composite, vectors))

    def _fill_composite(self, vectors: MotionVectors, composite: Composite, past: SourceFrame | None) -> None:
        """Fill a composite's hole from nearby frames, tile by tile."""
        if len(composite.clip.frames) > 1:
            window = TemporalWindow(composite.clip, vectors, composite.frame, self.reach, past)
            for tile in _tiles(dilate(composite.hole, 1)):
                self._fill_tile(composite, window, tile)

    def _fill_tile(self, composite: Composite, window: TemporalWindow, tile: Rect) -> None:
        """Fill one tile of a composite: still background by copying, moving foreground by patch
        estimation.
        """
        crop = tile.padded(self.patch_size + self.search) & image_rect(composite.hole)
        rect = crop.within(Rect(-composite.rect.left, -composite.rect.top, 0, 0))
        points = pixel_grid(rect.height, rect.width) + np.array(rect[:2], np.float32)
        hole, own = composite.hole[crop.slices], np.zeros((crop.height, crop.width), bool)
        own[tile.within(crop).slices] = dilate(hole, 1)[tile.within(crop).slices]
        target = CompensatedView(composite.canvas[crop.slices], ~hole, window.velocity(window.frame, points))
        proposal, seen, shot = (
            composite.proposal[crop.slices],
            composite.seen[crop.slices],
            np.zeros_like(own),
        )
        if (resting := own & ~dilate(is_moving(target.velocity, self.threshold), self.patch_size // 2)).any():
            proposal[resting], shot[resting], seen[resting] = window.sample_background(
                points, resting, hole, self.threshold, self.patch_size // 2
            )
        if (wanted := own & hole & ~seen).any():
            views, shown, available = window.compensate(rect, dilate(hole, self.patch_size // 2))
            estimates, estimated, moving = ForegroundFiller(window.clip, target, views, self._settings).fill(
                wanted & shown
            )
            # Blending an earlier repair again would blur it more with every frame.
            np.copyto(estimates, views[0].canvas, where=~(shown & estimated)[..., None])
            taken = own & available & (~seen | moving & estimated & shown)
            proposal[taken], shot[taken], seen[taken] = estimates[taken], shown[taken], True
        composite.recovered += int(np.count_nonzero(shot & hole))

    @property
    def _settings(self) -> EmbeddingSettings:
        """The settings of the foreground filler, from this method's parameters."""
        return EmbeddingSettings(
            self.patch_size // 2, self.search, self.neighbours, self.alpha, self.metric, self.threshold
        )


def _tiles(mask: np.ndarray) -> Iterator[Rect]:
    """Split a bool mask into square tiles, and yield the bounding box of its pixels in each that has any."""
    box = bounding_rect(mask)
    for top in range(box.top, box.bottom, _TILE):
        for left in range(box.left, box.right, _TILE):
            tight = bounding_rect(mask[top : top + _TILE, left : left + _TILE])
            if not tight.empty:
                yield tight.within(Rect(-left, -top, 0, 0))
