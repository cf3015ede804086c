"""Non-local space-time inpainting (Newson et al. 2014; Cinthuriya and Nuthal Srinivasan)."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field, field_validator

from vinbatch.methods.base import Clip, Context, Method, Repair
from vinbatch.methods.non_local.alignment import Alignment
from vinbatch.methods.non_local.camera import CameraPath
from vinbatch.methods.non_local.footage import Footage, Window, windows
from vinbatch.methods.non_local.pyramid import Settings, build_pyramid
from vinbatch.methods.non_local.solver import Effort, solve

# The first frames of each block are solved on their own. The rest are solved between two such
# anchors, so blocks join without a jump and still none depends on the one before.
_ANCHOR = 4


class NonLocal(Method):
    """Fills holes so that every space-time patch in them resembles one outside."""

    patch: int = Field(5, ge=3, le=11, description="Width and height of a patch in pixels; odd.")
    patch_frames: int = Field(5, ge=1, le=9, description="Length of a patch in frames; odd.")
    texture: float = Field(50, ge=0, le=400, description="Weight of the texture features against colour.")
    levels: int = Field(0, ge=0, le=10, description="Pyramid levels; 0 derives them from the hole's size.")
    iterations: int = Field(10, ge=1, le=100, description="Most rounds of matching and voting on a level.")
    sweeps: int = Field(2, ge=1, le=20, description="PatchMatch sweeps in a round.")
    spacing: int = Field(2, ge=1, le=4, description="Step between matched patches; 1 matches them all.")
    align: bool = Field(True, description="Cancel the dominant motion first.")
    block: int = Field(16, ge=2 * _ANCHOR, le=200, description="Frames from one anchor to the next.")
    reach: int = Field(10, ge=0, le=200, description="Frames searched before and after those being solved.")

    @field_validator("patch", "patch_frames")
    @classmethod
    def _odd(cls, size: int) -> int:
        if size % 2 == 0:
            raise ValueError("a patch has a centre, so give an odd number")
        return size

    @property
    def context(self) -> Context:
        return Context(self.block - 1 + self.reach, self.block - 1 + self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        solved: dict[range, Footage] = {}
        path = CameraPath(clip, moving=self.align)
        for frame in clip.wanted:
            if clip.hole(frame) is None:
                yield Repair()
                continue
            start = frame - (frame - clip.shot.start) % self.block
            edges = start, start + _ANCHOR, start + self.block, start + self.block + _ANCHOR
            first, middle, last = (_overlap(range(*edges[i : i + 2]), clip.frames) for i in range(3))
            solved = {run: solved[run] for run in (first, middle, last) if run in solved}
            for run in (first,) if frame in first else (first, last, middle):
                if run not in solved:
                    with clip.clock.stage("inpaint", _overlap(run, clip.wanted) or frame):
                        solved[run] = self._solve(
                            clip, path, run, list(solved.values()) if run is middle else []
                        )
            yield Repair(solved[first if frame in first else middle].fills[frame])

    def _solve(self, clip: Clip, path: CameraPath, run: range, anchors: list[Footage]) -> Footage:
        searched = _overlap(range(run.start - self.reach, run.stop + self.reach), clip.frames)
        footage = Footage(clip, run, anchors)
        for window in windows(footage.holes_of_run()):
            self._fill(footage, window, path.towards(run[len(run) // 2], searched))
        return footage

    def _fill(self, footage: Footage, window: Window, to_middle: dict[int, np.ndarray]) -> None:
        holes = {frame: hole for frame in footage.run if (hole := footage.hole(frame, window.core)).any()}
        if not holes:
            return
        alignment = Alignment(footage, window, to_middle, holes)
        settings = Settings(self.patch // 2, self.patch_frames // 2, self.texture, self.levels)
        pyramid = build_pyramid(*alignment.volumes(), settings)
        effort = Effort(self.iterations, self.sweeps, self.spacing)
        sources = solve(footage.clip.backend, pyramid, effort) if pyramid else None
        for frame, values in alignment.samples(sources).items():
            footage.fill(frame, window.core, values)


def _overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
