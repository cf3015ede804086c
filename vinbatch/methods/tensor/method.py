"""The `tensor` method: each frame is filled from itself, edges first."""

from collections.abc import Iterator

import cv2
import numpy as np
from pydantic import Field

from vinbatch.imaging.poisson import smooth_fill
from vinbatch.imaging.regions import clear_outside, split_holes
from vinbatch.job.geometry import Rect
from vinbatch.kernels.table import Backend
from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.methods.exemplar.pyramid import Level, pyramid
from vinbatch.methods.exemplar.scene import PatchSize, fitting_radius, widened
from vinbatch.methods.tensor.filling import Filling, Settings
from vinbatch.methods.tensor.geometry import structure_tensors


class Tensor(Method):
    """Exemplar-based inpainting on local geometry (Le Meur, Gautier and Guillemot 2011)."""

    patch_size: PatchSize = 9
    search: int = Field(
        24, ge=1, le=512, description="How far beyond the nearest source to search, in pixels."
    )
    percentile: float = Field(
        10, gt=0, le=100, description="Share of the front filled per round, in percent."
    )
    alpha: float = Field(0.01, gt=0, le=1, description="Priority of flat places, where an edge has 1.")
    levels: int = Field(3, ge=1, le=8, description="Most levels of the pyramid that carries the tensors.")
    nu: float = Field(
        0.6, ge=0, le=1, description="Weight of a level's own tensors against the coarser ones."
    )
    steering: float = Field(
        10, ge=0, le=1e6, description="Weight of the penalty for sources off the isophote."
    )
    neighbours: int = Field(10, ge=1, le=64, description="Most sources blended into one patch.")
    variance: float = Field(300, gt=0, description="Variance of lightness at which about half as many are.")

    @property
    def context(self) -> Context:
        return Context(0, 0)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        for frame in clip.wanted:
            hole = clip.hole(frame)
            yield Repair(
                [] if hole is None else [self._fill(clip, frame, hole, box) for box, _ in split_holes(hole)]
            )

    def _fill(self, clip: Clip, frame: int, hole: np.ndarray, box: Rect) -> Fill:
        # Each coarser level needs a border of whole patches too.
        border = min(self.patch_size << self.levels, max(box.width, box.height))
        rect = widened(box.padded(max(border, self.search + self.patch_size)), hole, self.patch_size // 2)
        usable, inner = ~hole[rect.slices], box.within(rect)
        canvas = smooth_fill(clip.picture(frame).canvas(rect), usable)
        if radius := fitting_radius(usable, self.patch_size // 2):
            lab = clip.layout.to_lab8(canvas).astype(np.float32)
            levels = pyramid(Level([lab], clear_outside(~usable, inner), usable), radius)[: self.levels]
            levels[0].layers.append(canvas)
            canvas = self._descend(levels, radius, clip.backend)[1]
        return Fill(box, canvas[inner.slices])

    def _descend(self, levels: list[Level], radius: int, backend: Backend) -> list[np.ndarray]:
        """Fill each level, coarsest first, with the tensors of the one before; return the finest's layers."""
        settings = Settings(radius=radius, **self.model_dump(exclude={"patch_size", "levels"}))
        coarser = None
        for level, finer in zip(levels[:0:-1], levels[-2::-1], strict=True):
            (lab,) = Filling(level, coarser, settings, backend).run()
            tensors = structure_tensors(lab, level.usable | level.hole)
            if coarser is not None:
                tensors = self.nu * tensors + (1 - self.nu) * coarser
            coarser = cv2.resize(tensors, None, fx=2, fy=2)[: len(finer.hole), : finer.hole.shape[1]]
        return Filling(levels[0], coarser, settings, backend).run()
