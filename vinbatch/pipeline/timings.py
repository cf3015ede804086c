"""Collecting the timing rows of one segment's frames."""

from datetime import UTC, datetime
from typing import get_args

from vinbatch.job.plan import Segment
from vinbatch.job.records import FrameRecord
from vinbatch.job.timer import Stage, StageTimer
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.task import TaskContext


class FrameTimer:
    """Records what happens to each frame of a segment, and how long each stage takes."""

    def __init__(self, spec: OpenItem, segment: Segment, context: TaskContext) -> None:
        self.clock = StageTimer()
        self._spec = spec
        self._segment = segment
        self._context = context
        self._finished: dict[int, tuple[datetime, int, int, float | None]] = {}
        self._started = datetime.now(UTC)

    @property
    def repaired_frames(self) -> int:
        """The number of finished frames that had a hole."""
        return sum(pixels > 0 for _, pixels, _, _ in self._finished.values())

    @property
    def most_visible(self) -> tuple[float, int] | None:
        """The highest visibility score of the finished frames and the frame that has it, or None."""
        scores = ((score, frame) for frame, (*_, score) in self._finished.items() if score is not None)
        return max(scores, default=None)

    def finish_frame(
        self, frame: int, pixels: int = 0, recovered: int = 0, visibility: float | None = None
    ) -> None:
        """Record a finished frame with its hole's pixel counts and visibility score, and report progress."""
        self._finished[frame] = self._started, pixels, recovered, visibility
        self._started = datetime.now(UTC)
        self._context.tick(1)

    def records(self) -> list[FrameRecord]:
        """Return a timing row per frame. Time spent on frames outside the segment is shared equally."""
        frames = self._segment.frames
        shared = dict.fromkeys(get_args(Stage), 0.0)
        for (stage, frame), seconds in self.clock.seconds.items():
            if frame not in frames:
                shared[stage] += seconds / len(frames)
        own = self.clock.seconds
        return [
            self._record(frame, {stage: 1000 * (own[stage, frame] + shared[stage]) for stage in shared})
            for frame in frames
        ]

    def _record(self, frame: int, spent: dict[Stage, float]) -> FrameRecord:
        """Return one frame's timing row, given the milliseconds spent in each stage."""
        started, pixels, recovered, visibility = self._finished[frame]
        header, place = self._spec.reel.header, self._context.place
        return FrameRecord(
            run_id=self._context.run_id,
            item=self._spec.name,
            frame=frame,
            shot=self._segment.shot,
            segment=self._segment.number,
            attempt=self._context.attempt,
            action="repaired" if pixels else "untouched",
            method=self._spec.item.method,
            backend=place.backend,
            device=place.device,
            host=place.host,
            worker=place.worker,
            width=header.width,
            height=header.height,
            hole_pixels=pixels,
            recovered_pixels=recovered,
            synthesised_pixels=pixels - recovered,
            decode_ms=spent["decode"],
            mask_ms=spent["mask"],
            flow_ms=spent["flow"],
            inpaint_ms=spent["inpaint"],
            encode_ms=spent["encode"],
            total_ms=sum(spent.values()),
            started_at=started,
            visibility=visibility,
        )
