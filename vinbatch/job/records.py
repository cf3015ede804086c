"""What a run produces: a row per frame, a row per task attempt, and the results of its items."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

TaskKind = Literal["open", "scan", "track", "repair", "stitch"]
Outcome = Literal["done", "failed", "lost", "stalled", "cancelled"]


@dataclass(frozen=True)
class WorkerLocation:
    """Where a task ran. `device` is the GPU's model name, or "cpu"."""

    backend: str
    device: str
    host: str
    worker: str
    cores: float
    gpus: float


@dataclass(frozen=True)
class FrameRecord:
    """One row of `timings/`."""

    run_id: str
    item: str
    frame: int
    shot: int
    segment: int
    attempt: int
    action: Literal["repaired", "untouched"]
    method: str
    backend: str
    device: str
    host: str
    worker: str
    width: int
    height: int
    hole_pixels: int
    recovered_pixels: int
    synthesised_pixels: int
    decode_ms: float
    mask_ms: float
    flow_ms: float
    inpaint_ms: float
    encode_ms: float
    total_ms: float
    started_at: datetime
    visibility: float | None


@dataclass(frozen=True)
class AttemptRecord:
    """One row of `attempts/`. `segment` is set for repairs."""

    run_id: str
    item: str
    kind: TaskKind
    segment: int | None
    frames: int
    attempt: int
    outcome: Outcome
    error: str | None
    place: WorkerLocation
    started_at: datetime
    seconds: float


@dataclass(frozen=True)
class ItemResult:
    """The outcome of one item of a job.

    Attributes:
        input, output: The paths of the source and the result.
        status: done, failed, refused (its settings do not fit its source) or interrupted.
        frames: The frames in the output.
        repaired_frames: How many of them had a hole.
        reused_frames: How many were finished by an earlier run.
        error: The cause, if the item failed or was refused.
        warnings: What could not be kept, and anything else that needs attention.

    Example:
        >>> import vinbatch
        >>> result = vinbatch.run("reel.mkv", "clean.mkv", box="20,16,10,8@0-3", workers=0)
        >>> item = result.items[0]
        >>> item.status, item.frames, item.repaired_frames
        ('done', 12, 4)
    """

    input: str
    output: str
    status: Literal["done", "failed", "refused", "interrupted"]
    frames: int = 0
    repaired_frames: int = 0
    reused_frames: int = 0
    error: str | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class RunResult:
    """The outcome of a job, as `run` returns it.

    Attributes:
        run_id: The run's name in the timings.
        work_dir: The work directory, which `verify`, `status` and `report` take.
        seconds: The wall time.
        items: One result for each item, in the manifest's order.

    Example:
        >>> import vinbatch
        >>> result = vinbatch.run("reel.mkv", "clean.mkv", box="20,16,10,8@0-3", workers=0)
        >>> result.ok, len(result.items)
        (True, 1)
    """

    run_id: str
    work_dir: str
    seconds: float
    items: tuple[ItemResult, ...]

    @property
    def ok(self) -> bool:
        """Whether every item is done."""
        return all(item.status == "done" for item in self.items)
