"""Dividing a shot into blocks of frames, and solving each block window by window."""

from collections.abc import Iterator
from itertools import pairwise

from pydantic import Field, field_validator

from vinbatch.methods.base import Clip, Context, Method, Repair
from vinbatch.methods.non_local.solver import PyramidSettings, SolverEffort, build_pyramid, solve
from vinbatch.methods.non_local.volume import (
    AlignedVolume,
    CameraPath,
    PartialRepair,
    SearchWindow,
    cover_with_windows,
)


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
    def _require_odd(cls, size: int) -> int:
        """Return a patch size unchanged, or raise ValueError if it is even."""
        if size % 2 == 0:
            raise ValueError("a patch has a centre, so give an odd number")
        return size

    @property
    def context(self) -> Context:
        """The frames read around the current one: a block and `reach` each way."""
        return Context(self.block - 1 + self.reach, self.block - 1 + self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield each wanted frame's repair, solving a block of frames at a time."""
        path = CameraPath(clip, moving=self.align)
        solved: dict[range, PartialRepair] = {}

        def solution(run: range, *anchors: PartialRepair) -> PartialRepair:
            if run not in solved:
                partial = PartialRepair(clip, run, list(anchors))
                with clip.clock.stage("inpaint", _overlap(run, clip.wanted) or frame):
                    for window in cover_with_windows(partial.hole_union()):
                        self._fill_window(partial, window, path)
                solved[run] = partial
            return solved[run]

        for frame in clip.wanted:
            first, middle, last = self._block_ranges(clip, frame)
            solved = {run: solved[run] for run in (first, middle, last) if run in solved}
            path.forget_before(first.start - self.reach)
            if clip.hole(frame) is None:
                yield Repair()
            else:
                anchor = solution(first)
                partial = anchor if frame in first else solution(middle, anchor, solution(last))
                yield Repair(partial.fills[frame])

    def _block_ranges(self, clip: Clip, frame: int) -> list[range]:
        """Return three frame ranges: anchor of `frame`'s block, the rest of the block and the next anchor.

        An anchor is one patch long and is solved alone. The rest is solved between two anchors, so blocks
        join smoothly and none depends on the one before.
        """
        start = frame - (frame - clip.shot.start) % self.block
        edges = start, start + self.patch_frames, start + self.block, start + self.block + self.patch_frames
        return [_overlap(range(*ends), clip.frames) for ends in pairwise(edges)]

    def _fill_window(self, partial: PartialRepair, window: SearchWindow, path: CameraPath) -> None:
        """Align the frames around one window, solve its holes, and record the fills in `partial`."""
        run = partial.run
        holes = {frame: hole for frame in run if (hole := partial.hole(frame, window.core)).any()}
        if not holes:
            return
        searched = _overlap(range(min(holes) - self.reach, max(holes) + 1 + self.reach), partial.clip.frames)
        to_middle = path.transforms_to((min(holes) + max(holes)) // 2, searched, window.core)
        alignment = AlignedVolume(partial, window, to_middle, holes)
        settings = PyramidSettings(self.patch // 2, self.patch_frames // 2, self.texture, self.levels)
        pyramid = build_pyramid(*alignment.volumes(), settings)
        if pyramid:
            effort = SolverEffort(self.iterations, self.sweeps, self.spacing)
            proposals = alignment.render(solve(partial.clip.backend, pyramid, effort))
        else:  # nothing to copy from
            proposals = {frame: partial.canvas(frame, window.core) for frame in holes}
        for frame, proposal in proposals.items():
            partial.fill(frame, window.core, proposal)


def _overlap(first: range, second: range) -> range:
    """Return the frames that two ranges have in common."""
    return range(max(first.start, second.start), min(first.stop, second.stop))
