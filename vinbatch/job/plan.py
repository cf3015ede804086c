"""An item's plan and its receipts, as the work directory stores them."""

from fractions import Fraction
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

from vinbatch.job.item import Item

Span = tuple[int, int]  # frames from the first up to, not including, the second


class Stored(BaseModel):
    """A document of the work directory."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1


class Segment(BaseModel):
    """Frames `start` to `end` of one shot. `key` covers everything that decides their pixels.

    `scope` is the part of the shot that their repair may draw on, or None if they have no hole.
    """

    model_config = ConfigDict(frozen=True)

    number: int
    shot: int
    start: int
    end: int
    scope: Span | None
    key: str

    @property
    def frames(self) -> range:
        return range(self.start, self.end)


class JobRecord(Stored):
    """The job that the latest run was asked to do."""

    run_id: str
    items: list[str]  # folder names under `items/`, in the manifest's order
    inputs: list[str]


class Plan(Stored):
    """How one item is split."""

    name: str  # the `item` column of the timings
    item: Item
    work_dir: Path  # where it was when the plan was made
    frames: int
    width: int
    height: int
    rate: Fraction
    timecode: str | None
    shots: list[Span]
    segments: list[Segment]
    warnings: list[str]

    @property
    def keys(self) -> list[str]:
        return [segment.key for segment in self.segments]


class Receipt(Stored):
    """Proof that a segment is finished. `file` is None where no frame had to be encoded."""

    key: str
    file: str | None
    size: int
    checksum: int  # CRC-32 of the file
    repaired_frames: int


class Cuts(Stored):
    """The cuts found in one stretch of a source."""

    frames: list[int]


class Delivery(Stored):
    """Proof that an item's output is in place, and of which segments it consists."""

    request: str  # covers the item's settings and the size and time of every file it names
    output: str  # covers the size and time of the output's files
    keys: list[str]
    frames: int
    repaired_frames: int
    warnings: list[str]
