"""The documents that a work directory stores: the job, each item's plan, receipts and progress."""

from datetime import datetime
from fractions import Fraction
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from vinbatch.job.item import Item
from vinbatch.job.notation import StoredPath

Span = tuple[int, int]  # frames from the first up to, not including, the second


class StoredDocument(BaseModel):
    """A versioned JSON document in the work directory."""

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
        """The segment's frame numbers."""
        return range(self.start, self.end)


class Algorithms(BaseModel):
    """The code that repairs an item: every part of a segment's key that a new release can change."""

    model_config = ConfigDict(frozen=True)

    pipeline: int  # version of the code around the method
    method: int  # version of the item's method
    parameters: dict[str, Any]  # all of the method's, defaults included
    context: tuple[int, int]  # frames that the method reads before and after each frame
    detectors: dict[str, int]  # version of each, by its --detect name
    tracker: int | None  # version, if the item has a --track

    @property
    def label(self) -> str:
        """The version numbers as one string, which differs whenever one of them does."""
        detectors = [f"{kind} {version}" for kind, version in sorted(self.detectors.items())]
        tracker = [f"tracker {self.tracker}"] if self.tracker else []
        return ", ".join([f"pipeline {self.pipeline}", f"method {self.method}", *detectors, *tracker])


class KeptShots(BaseModel):
    """Shots that an earlier release finished, and that stay as it made them."""

    algorithms: Algorithms
    shots: list[int]


class JobRecord(StoredDocument):
    """The job that the latest run was asked to do."""

    run_id: str
    items: list[str]  # folder names under `items/`, in the manifest's order
    inputs: list[str]


class Plan(StoredDocument):
    """One item's settings, and its split into shots and segments."""

    name: str  # the `item` column of the timings
    item: Item
    work_dir: StoredPath  # where it was when the plan was made
    frames: int
    width: int
    height: int
    rate: Fraction
    timecode: str | None
    shots: list[Span]
    segments: list[Segment]
    warnings: list[str]
    algorithms: Algorithms | None = None  # of all shots but the kept ones; None in plans of release 1.0
    kept: list[KeptShots] = []
    edits: list[str] = []  # the key of each edit from --corrections

    @property
    def keys(self) -> list[str]:
        """The key of each segment, in order."""
        return [segment.key for segment in self.segments]


class Receipt(StoredDocument):
    """Proof that a segment is finished. `file` is None where no frame had to be encoded."""

    key: str
    file: str | None
    size: int
    checksum: int  # CRC-32 of the file
    repaired_frames: int
    most_visible: tuple[float, int] | None = None  # the highest score and its frame; release 1.0 has none


class StoredCuts(StoredDocument):
    """The cuts found in one stretch of a source."""

    frames: list[int]
    lost: list[Span] = []  # the runs of lost frames that start there, if those were sought


class Delivery(StoredDocument):
    """Proof that an item's output is in place, and of which segments it consists."""

    request: str  # covers the item's settings and the size and time of every file it names
    output: str  # covers the size and time of the output's files
    keys: list[str]
    frames: int
    repaired_frames: int
    warnings: list[str]
    algorithms: list[str] | None = None  # `Algorithms.label` of each that was used; None from release 1.0
    checksums: list[str] = []  # the algorithm of each checksum file that was written beside the output
    written_by: str | None = None  # the release that wrote the output; None from release 1.0
    written_at: str | None = None  # in ISO 8601


class Traffic(StoredDocument):
    """What one run and its workers asked of object storage. Attempts that were killed are not counted."""

    requests: int = 0
    bytes_read: int = 0
    bytes_written: int = 0


RunState = Literal["running", "stopping", "finished", "interrupted"]


class Progress(StoredDocument):
    """Rewritten every few seconds. A killed driver leaves "running" behind: ask the lock too."""

    run_id: str
    state: RunState
    started_at: datetime
    updated_at: datetime
    workers: int
    running_tasks: int
    items: int
    items_done: int
    frames_planned: int  # of the items opened so far
    frames_done: int  # reused ones included
    frames_reused: int
    errors: dict[str, str]  # by name of the failed or refused item
