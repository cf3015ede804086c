"""Non-local space-time inpainting (Newson et al. 2014; Cinthuriya and Nuthal Srinivasan)."""

from collections.abc import Iterator
from itertools import pairwise

from pydantic import Field, field_validator

from vinbatch.methods.base import Clip, Context, Method, Repair
from vinbatch.methods.non_local.alignment import Alignment
from vinbatch.methods.non_local.camera import CameraPath
from vinbatch.methods.non_local.footage import Footage, Window, windows
from vinbatch.methods.non_local.pyramid import Settings, build_pyramid
from vinbatch.methods.non_local.solver import Effort, solve


class NonLocal(Method):
    """Fills holes so that every space-time patch in them resembles one outside."""

    patch: int = Field(5, ge=3, le=11, description="Width and height of a patch in pixels; odd.")
    patch_frames: int = Field(5, ge=1, le=9, description="Length of a patch in frames; odd.")
    texture: float = Field(150, ge=0, le=400, description="Weight of the texture features against colour.")
    levels: int = Field(0, ge=0, le=10, description="Pyramid levels; 0 derives them from the hole's size.")
    iterations: int = Field(10, ge=1, le=100, description="Most rounds of matching and voting at the start.")
    sweeps: int = Field(2, ge=1, le=20, description="PatchMatch sweeps in a round.")
    spacing: int = Field(3, ge=1, le=4, description="Step between matched patches; 1 matches them all.")
    align: bool = Field(True, description="Cancel the dominant motion first.")
    block: int = Field(16, ge=10, le=200, description="Frames from one anchor to the next.")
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
        path = CameraPath(clip, moving=self.align)
        solved: dict[range, Footage] = {}

        def solution(run: range, *anchors: range) -> Footage:
            if run not in solved:
                footage = Footage(clip, run, [solution(anchor) for anchor in anchors])
                with clip.clock.stage("inpaint", _overlap(run, clip.wanted) or frame):
                    for window in windows(footage.holes_of_run()):
                        self._fill(footage, window, path)
                solved[run] = footage
            return solved[run]

        for frame in clip.wanted:
            first, middle, last = self._runs(clip, frame)
            solved = {run: solved[run] for run in (first, middle, last) if run in solved}
            path.forget_before(first.start - self.reach)
            if clip.hole(frame) is None:
                yield Repair()
            else:
                footage = solution(first) if frame in first else solution(middle, first, last)
                yield Repair(footage.fills[frame])

    def _runs(self, clip: Clip, frame: int) -> list[range]:
        """Return the anchor of a frame's block, the rest of that block, and the next one's anchor.

        An anchor is one patch long and solved on its own. The rest is solved between two anchors,
        so that blocks join up and still none depends on the one before.
        """
        start = frame - (frame - clip.shot.start) % self.block
        edges = start, start + self.patch_frames, start + self.block, start + self.block + self.patch_frames
        return [_overlap(range(*ends), clip.frames) for ends in pairwise(edges)]

    def _fill(self, footage: Footage, window: Window, path: CameraPath) -> None:
        run = footage.run
        holes = {frame: hole for frame in run if (hole := footage.hole(frame, window.core)).any()}
        if not holes:
            return
        searched = _overlap(range(min(holes) - self.reach, max(holes) + 1 + self.reach), footage.clip.frames)
        to_middle = path.towards((min(holes) + max(holes)) // 2, searched, window.core)
        alignment = Alignment(footage, window, to_middle, holes)
        settings = Settings(self.patch // 2, self.patch_frames // 2, self.texture, self.levels)
        pyramid = build_pyramid(*alignment.volumes(), settings)
        if pyramid:
            effort = Effort(self.iterations, self.sweeps, self.spacing)
            proposals = alignment.proposals(solve(footage.clip.backend, pyramid, effort))
        else:  # nothing to copy from
            proposals = {frame: footage.canvas(frame, window.core) for frame in holes}
        for frame, proposal in proposals.items():
            footage.fill(frame, window.core, proposal)


def _overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
