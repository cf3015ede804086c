"""The `graphcut` method: each pixel of a hole is copied from one of a window of registered frames."""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
from pydantic import Field

from vinbatch.imaging.regions import dilate
from vinbatch.imaging.warping import sample_points, transform_points
from vinbatch.job.geometry import Rect
from vinbatch.media.window import Recent
from vinbatch.methods.base import Clip, Context, Method, Repair
from vinbatch.methods.graphcut.energy import Candidate, Cells, candidate, energy
from vinbatch.methods.graphcut.expansion import cheapest_labels
from vinbatch.methods.sources import Collage, Source, in_turn, previews_of, registered, sides
from vinbatch.motion.proxy import Proxy
from vinbatch.motion.registration import RegionRegistration


class GraphCut(Method):
    """Stitches a hole from registered frames, with the seams where they show least (Ebdelli 2014)."""

    reach: int = Field(24, ge=1, le=200, description="How many frames away sources may be.")
    frames: int = Field(8, ge=1, le=30, description="Frames used on each side, spread over the reach.")
    regions: int = Field(3, ge=1, le=8, description="Most regions with a homography of their own.")
    alpha: float = Field(10, ge=0, le=100, description="Weight of the smoothness term.")
    guide: float = Field(0.3, ge=0, le=10, description="Weight of the guide term.")
    iterations: int = Field(2, ge=1, le=20, description="Most sweeps of expansion moves over all labels.")

    @property
    def context(self) -> Context:
        return Context(self.reach, self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        proxies = previews_of(clip)
        return in_turn(
            clip, lambda frame: proxies.forget(frame - self.reach), partial(self._propose, proxies)
        )

    def _propose(self, proxies: Recent[Proxy], collage: Collage, past: Source | None) -> None:
        clip, frame = collage.clip, collage.frame
        cells = Cells(collage.rect, collage.hole, proxies[frame].factor)
        with clip.clock.stage("flow", frame):
            candidates = self._candidates(clip, proxies, frame, collage.rect, cells)
        if not candidates:
            return
        guide = Collage(clip, frame, collage.rect)
        step = candidates[0].matrix if candidates[0].frame == frame - 1 else None
        if past and past.hole is not None and step is not None:
            places = transform_points(guide.points + guide.rect[:2], step)
            guide.take(
                past, step, sample_points(dilate(past.hole, 2).view(np.uint8), places, cv2.INTER_NEAREST) > 0
            )
        colours = sample_points(clip.layout.to_rgb8(guide.completed()[0]), cells.in_crop).astype(np.float32)
        costs, painted = energy(cells, candidates, colours, self.guide, self.alpha)
        labels = cheapest_labels(cells.lattice, costs, painted, self.alpha / cells.size, self.iterations)
        chosen = labels[cells.of_pixels(collage.points)]
        for label in np.unique(chosen[chosen < len(candidates)]):
            each = candidates[label]
            collage.take(Source.of(clip, each.frame), each.matrix, chosen == label)
        if past and step is not None:
            collage.take(past, step)

    def _candidates(
        self, clip: Clip, proxies: Recent[Proxy], frame: int, rect: Rect, cells: Cells
    ) -> list[Candidate]:
        planes = RegionRegistration(proxies[frame], rect, self.regions)
        found = [
            candidate(cells, other, proxies[other], plane, planes)
            for side in sides(clip, frame, self.frames, self.reach)
            for other, own in registered(planes, proxies, frame, side)
            for plane in own
        ]
        return [each for each in found if each.frame == frame - 1 or (each.seen & ~cells.ring).any()]
