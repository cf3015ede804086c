"""The timing rows of one segment."""

from datetime import UTC, datetime
from typing import get_args

from vinbatch.job.plan import Segment
from vinbatch.job.records import FrameRecord
from vinbatch.job.timer import Stage, StageTimer
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.task import Worker


class Ledger:
    """Notes what happens to each frame of a segment, and how long it takes."""

    def __init__(self, job: OpenItem, segment: Segment, worker: Worker) -> None:
        self.clock = StageTimer(worker.backend.synchronize)
        self._job = job
        self._segment = segment
        self._worker = worker
        self._notes: dict[int, tuple[datetime, int, int, float | None]] = {}
        self._started = datetime.now(UTC)

    @property
    def repaired_frames(self) -> int:
        return sum(pixels > 0 for _, pixels, _, _ in self._notes.values())

    def note(self, frame: int, pixels: int = 0, recovered: int = 0, visibility: float | None = None) -> None:
        """Enter a finished frame. The next one starts now."""
        self._notes[frame] = self._started, pixels, recovered, visibility
        self._started = datetime.now(UTC)
        self._worker.tick(1)

    def records(self) -> list[FrameRecord]:
        """Return a row per frame. Time spent on the overlap is shared among them all."""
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
        started, pixels, recovered, visibility = self._notes[frame]
        header, place = self._job.reel.header, self._worker.place
        return FrameRecord(
            run_id=self._worker.run_id,
            item=self._job.name,
            frame=frame,
            shot=self._segment.shot,
            segment=self._segment.number,
            attempt=self._worker.attempt,
            action="repaired" if pixels else "untouched",
            method=self._job.item.method,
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
