"""The `embedding` method: moving foreground, then background from other frames, then the rest."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from pydantic import Field

from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.methods.embedding.estimates import Metric
from vinbatch.methods.embedding.foreground import Foreground, Settings
from vinbatch.methods.embedding.two_step import in_two_steps
from vinbatch.methods.embedding.vectors import Vectors
from vinbatch.methods.embedding.window import View, Window, is_moving
from vinbatch.methods.exemplar.scene import PatchSize
from vinbatch.methods.holes import bounds, frame_of, grown
from vinbatch.methods.sources import Collage, Source, in_turn
from vinbatch.motion.warping import grid

_TILE = 384  # a crop is filled in tiles no larger than this, which bounds memory


class Embedding(Method):
    """Estimates each patch as a combination of its nearest neighbours in nearby frames (Ebdelli 2014)."""

    patch_size: PatchSize = 17
    search: int = Field(2, ge=0, le=16, description="Pixels searched round the motion-compensated place.")
    reach: int = Field(10, ge=1, le=100, description="How many frames away sources may be.")
    neighbours: int = Field(12, ge=1, le=50, description="Most patches combined; 1 is template matching.")
    alpha: float = Field(
        4, ge=1, le=100, description="Patches within this many times the least distance count."
    )
    metric: Metric = Field("ssd", description="How patches are compared: ssd, bhattacharyya or ssim.")
    threshold: float = Field(0.2, ge=0, le=100, description="Pixels a frame from which something is moving.")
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
        vectors = Vectors(clip)
        return in_turn(
            clip, lambda frame: vectors.forget(frame - self.reach), partial(self._fill, clip, vectors)
        )

    def _fill(
        self, clip: Clip, vectors: Vectors, frame: int, rect: Rect, past: Source | None
    ) -> tuple[Fill, int]:
        collage, window, recovered = (
            Collage(clip, frame, rect),
            Window(clip, vectors, frame, self.reach, past),
            0,
        )
        if len(clip.frames) > 1:
            for tile in _tiles(grown(collage.hole, 1)):
                recovered += self._fill_tile(collage, window, tile)
        return Fill(rect, collage.completed()), recovered

    def _fill_tile(self, collage: Collage, window: Window, tile: Rect) -> int:
        """Propose pixels for the hole and its rim in one tile; return how many of the hole's were shot."""
        crop = tile.padded(self.patch_size + self.search) & frame_of(collage.hole)
        rect = crop.within(Rect(-collage.rect.left, -collage.rect.top, 0, 0))
        points = grid(rect.height, rect.width) + np.array(rect[:2], np.float32)
        hole, own = collage.hole[crop.slices], np.zeros((crop.height, crop.width), bool)
        own[tile.within(crop).slices] = grown(hole, 1)[tile.within(crop).slices]
        target = View(collage.canvas[crop.slices], ~hole, window.velocity(window.frame, points))
        proposal, shot, seen, moving = self._moving_part(window, rect, target, own)
        if (resting := own & ~moving).any():
            values, found = window.background(points[resting], self.threshold)
            shot[resting] = found | shot[resting] & seen[resting]
            if window.past:  # what was synthesised once stays put
                kept = ~shot[resting]
                values[kept], found[kept] = window.past.sample(points[resting][kept])
            resting[resting] = found
            proposal[resting], seen[resting] = values[found], True
        collage.proposal[crop.slices][own], collage.seen[crop.slices][own] = proposal[own], seen[own]
        return int(np.count_nonzero(own & hole & seen & shot))

    def _moving_part(
        self, window: Window, rect: Rect, target: View, own: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return estimates, where they rest on frames as shot, where there are any, and what moves."""
        if not is_moving(target.velocity[own], self.threshold).any():
            return np.zeros_like(target.canvas), *np.zeros((3, *own.shape), bool)
        views, shot, available = window.compensated(rect, grown(~target.seen, self.patch_size // 2))
        settings = Settings(
            self.patch_size // 2, self.search, self.neighbours, self.alpha, self.metric, self.threshold
        )
        estimates, estimated, moving = Foreground(window.clip, target, views, settings).fill(
            own & ~target.seen
        )
        return estimates, shot, estimated & available, moving & estimated


def _tiles(mask: np.ndarray) -> Iterator[Rect]:
    """Yield the box of a bool mask's pixels in each tile that has any."""
    box = bounds(mask)
    for top in range(box.top, box.bottom, _TILE):
        for left in range(box.left, box.right, _TILE):
            tight = bounds(mask[top : top + _TILE, left : left + _TILE])
            if not tight.empty:
                yield tight.within(Rect(-left, -top, 0, 0))
