"""What a run records about itself: a row per frame and a row per task attempt."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

TaskKind = Literal["open", "scan", "track", "repair", "stitch"]
Outcome = Literal["done", "failed", "lost", "stalled", "cancelled"]


@dataclass(frozen=True)
class Place:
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
    place: Place
    started_at: datetime
    seconds: float
