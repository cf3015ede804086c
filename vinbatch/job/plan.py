"""An item's plan and its receipts, as the work directory stores them."""

from fractions import Fraction
from typing import Literal

from pydantic import BaseModel, ConfigDict

from vinbatch.job.item import Item

Span = tuple[int, int]  # frames from the first up to, not including, the second


class Stored(BaseModel):
    """A document of the work directory."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1


class Segment(BaseModel):
    """Frames `start` to `end` of one shot. `key` covers everything that decides their pixels."""

    model_config = ConfigDict(frozen=True)

    number: int
    shot: int
    start: int
    end: int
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
    frames: int
    width: int
    height: int
    rate: Fraction
    timecode: str | None
    shots: list[Span]
    segments: list[Segment]
    warnings: list[str]


class Receipt(Stored):
    """Proof that a segment is finished. `file` is None where no frame had to be encoded."""

    key: str
    file: str | None
    size: int
    checksum: int  # CRC-32 of the file
    repaired_frames: int


class Delivery(Stored):
    """Proof that an item's output is in place, and of which segments it consists."""

    request: str  # covers the item's settings and the size and time of every file it names
    output: str  # covers the size and time of the output's files
    keys: list[str]
    repaired_frames: int
