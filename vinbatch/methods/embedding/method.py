"""The `embedding` method: moving foreground, then background from other frames, then the rest."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from pydantic import Field

from vinbatch.imaging.regions import bounding_rect, dilate, image_rect
from vinbatch.imaging.warping import pixel_grid
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Context, Method, Repair
from vinbatch.methods.embedding.estimates import Metric
from vinbatch.methods.embedding.foreground import Foreground, Settings
from vinbatch.methods.embedding.two_step import in_two_steps
from vinbatch.methods.embedding.vectors import Vectors
from vinbatch.methods.embedding.window import View, Window, is_moving
from vinbatch.methods.exemplar.scene import PatchSize
from vinbatch.methods.sources import Collage, Source, in_turn

_TILE = 384  # a crop is filled in tiles no larger than this, which bounds memory


class Embedding(Method):
    """Estimates each patch as a combination of its nearest neighbours in nearby frames (Ebdelli 2014)."""

    patch_size: PatchSize = 17
    search: int = Field(2, ge=0, le=16, description="Pixels searched round the motion-compensated place.")
    reach: int = Field(10, ge=1, le=100, description="How many frames away sources may be.")
    neighbours: int = Field(20, ge=1, le=50, description="Most patches combined; 1 is template matching.")
    alpha: float = Field(
        10, ge=1, le=100, description="Patches within this many times the least distance count."
    )
    metric: Metric = Field("ssd", description="How patches are compared: ssd, bhattacharyya or ssim.")
    threshold: float = Field(0.15, ge=0, le=100, description="Pixels a frame from which something is moving.")
    downscale: int = Field(
        1, ge=1, le=8, description="Fill at this fraction of the size, then restore detail."
    )

    @property
    def context(self) -> Context:
        return Context(self.reach, self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        if self.downscale > 1:
            return in_two_steps(clip, self.downscale, self.reach, self._repair)
        return self._repair(clip)

    def _repair(self, clip: Clip) -> Iterator[Repair]:
        vectors = Vectors(clip, self.reach)
        return in_turn(clip, vectors.focus, partial(self._propose, vectors))

    def _propose(self, vectors: Vectors, collage: Collage, past: Source | None) -> None:
        if len(collage.clip.frames) > 1:
            window = Window(collage.clip, vectors, collage.frame, self.reach, past)
            for tile in _tiles(dilate(collage.hole, 1)):
                self._fill_tile(collage, window, tile)

    def _fill_tile(self, collage: Collage, window: Window, tile: Rect) -> None:
        """Propose pixels for the hole and its rim. Moving foreground takes precedence over background."""
        crop = tile.padded(self.patch_size + self.search) & image_rect(collage.hole)
        rect = crop.within(Rect(-collage.rect.left, -collage.rect.top, 0, 0))
        points = pixel_grid(rect.height, rect.width) + np.array(rect[:2], np.float32)
        hole, own = collage.hole[crop.slices], np.zeros((crop.height, crop.width), bool)
        own[tile.within(crop).slices] = dilate(hole, 1)[tile.within(crop).slices]
        target = View(collage.canvas[crop.slices], ~hole, window.velocity(window.frame, points))
        proposal, seen, shot = collage.proposal[crop.slices], collage.seen[crop.slices], np.zeros_like(own)
        if (resting := own & ~dilate(is_moving(target.velocity, self.threshold), self.patch_size // 2)).any():
            proposal[resting], shot[resting], seen[resting] = window.background(
                points[resting], self.threshold
            )
        if (wanted := own & hole & ~seen).any():
            views, shown, available = window.compensated(rect, dilate(hole, self.patch_size // 2))
            estimates, estimated, moving = Foreground(window.clip, target, views, self._settings).fill(
                wanted & shown
            )
            # Blending an earlier repair again would blur it more with every frame.
            np.copyto(estimates, views[0].canvas, where=~(shown & estimated)[..., None])
            taken = own & available & (~seen | moving & estimated & shown)
            proposal[taken], shot[taken], seen[taken] = estimates[taken], shown[taken], True
        collage.recovered += int(np.count_nonzero(shot & hole))

    @property
    def _settings(self) -> Settings:
        return Settings(
            self.patch_size // 2, self.search, self.neighbours, self.alpha, self.metric, self.threshold
        )


def _tiles(mask: np.ndarray) -> Iterator[Rect]:
    """Yield the box of a bool mask's pixels in each tile that has any."""
    box = bounding_rect(mask)
    for top in range(box.top, box.bottom, _TILE):
        for left in range(box.left, box.right, _TILE):
            tight = bounding_rect(mask[top : top + _TILE, left : left + _TILE])
            if not tight.empty:
                yield tight.within(Rect(-left, -top, 0, 0))
