"""How a job is run, as opposed to what it does. None of this changes a backend's pixels."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

BackendChoice = Literal["auto", "cpu", "gpu"]


class RunOptions(BaseModel):
    """The long flags of `vinbatch run` that hold for the whole job."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    backend: BackendChoice = "auto"
    workers: int | None = Field(None, ge=0)
    address: str | None = None
    actors_per_gpu: int = Field(1, ge=1)
    work_dir: Path | None = None
    keep_segments: bool = False
    retries: int = Field(3, ge=0)
    stall_timeout: float = Field(600.0, gt=0)
