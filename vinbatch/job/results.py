"""How a job ended."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ItemResult:
    """One item's outcome. `reused_frames` were finished by an earlier run."""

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
    """A job's outcome, with its items in the manifest's order."""

    run_id: str
    work_dir: str
    seconds: float
    items: tuple[ItemResult, ...]

    @property
    def ok(self) -> bool:
        return all(item.status == "done" for item in self.items)
