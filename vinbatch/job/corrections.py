"""The corrections file: an operator's edits to the masks of each source, and sign-offs of its shots.

Positions are pixels of the picture as a player shows it, and frame ranges include their last frame.
docs/review.md describes the format.
"""

import fcntl
import json
import threading
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from vinbatch.job.documents import read_json
from vinbatch.job.errors import RefusedError, unknown
from vinbatch.job.files import atomic, digest, real_path, relative_path, stamp
from vinbatch.job.notation import parse_path
from vinbatch.job.plan import Plan
from vinbatch.job.storage.path import S3Path, as_path
from vinbatch.job.storage.transfer import put, unchanged_condition

VERSION = 1
_MAX_FAULTS_SHOWN = 20

_Number = Annotated[int, Field(ge=0, le=2**31 - 1)]
_Pixels = Annotated[int, Field(ge=0, le=2**15)]
_Points = Annotated[tuple[tuple[_Pixels, _Pixels], ...], Field(min_length=1, max_length=100_000)]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class _FrameRange(_Model):
    """Something that holds for frames `first` to `last`."""

    first: _Number
    last: _Number

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        """Reject a range that ends before it starts."""
        if self.last < self.first:
            raise ValueError(f"its last frame, {self.last}, is before its first, {self.first}")
        return self

    def overlaps(self, frames: range) -> bool:
        """Return whether any of `frames` is in the range."""
        return self.first < frames.stop and frames.start <= self.last


class Edit(_FrameRange):
    """One change to what is repaired.

    `add` makes a shape a hole and `reject` takes it out of the hole; where they overlap, the later wins.
    `protect` wins over both. `sensitivity` sets that of the detectors, for each shot that the range touches.
    """

    action: Literal["add", "reject", "protect", "sensitivity"]
    value: Annotated[float, Field(ge=0, le=1)] | None = None  # the sensitivity
    radius: Annotated[int, Field(ge=0, le=1000)] = 0  # pixels by which the shape is widened
    box: tuple[_Pixels, _Pixels, _Pixels, _Pixels] | None = None  # x, y, width, height
    stroke: _Points | None = None  # the x, y points of a line
    outline: _Points | None = None  # the x, y corners of a filled polygon

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        """Reject an edit that lacks what its action needs, or has more."""
        shapes = sum(shape is not None for shape in (self.box, self.stroke, self.outline))
        if self.action == "sensitivity":
            if shapes or self.value is None:
                raise ValueError("'sensitivity' needs a value from 0 to 1, and no shape")
        elif shapes != 1 or self.value is not None:
            raise ValueError(f"'{self.action}' needs one of box, stroke and outline, and no value")
        if self.box and 0 in self.box[2:]:
            raise ValueError("its box is empty; write [X, Y, WIDTH, HEIGHT]")
        return self

    @property
    def key(self) -> str:
        """A hash of the edit's contents."""
        return digest(self.model_dump(exclude_defaults=True))


class SignOff(_FrameRange):
    """An operator's verdict on one shot of one output."""

    state: Literal["approved", "needs work"]
    note: Annotated[str, Field(max_length=2000)] = ""
    output: str  # the item's name in the timings
    pixels: str  # `pixels_key` of the shot when the verdict was given


class SourceCorrections(_Model):
    """The corrections of one source. A relative `input` starts from the file's folder."""

    input: Annotated[str, Field(min_length=1)]
    edits: tuple[Edit, ...] = ()
    sign_offs: tuple[SignOff, ...] = ()


class _CorrectionsFile(_Model):
    version: Literal[1]
    sources: tuple[SourceCorrections, ...]


def read_corrections(path: Path) -> dict[str, SourceCorrections]:
    """Return a file's entries by their sources' real paths, or refuse with every fault listed."""
    try:
        return _parse(path, stamp(path), path.stat().st_ino)
    except OSError as error:
        raise RefusedError(f"{path}: {error.strerror}; check the path of the corrections") from None


def corrections_of(path: Path, source: Path) -> SourceCorrections:
    """Return what a corrections file holds for one source, which may be nothing."""
    real = real_path(source)
    return read_corrections(path).get(real) or _empty_entry(path, real)


def saved_corrections(path: Path, source: Path) -> SourceCorrections:
    """Return what a corrections file holds for one source. A missing file holds nothing."""
    return corrections_of(path, source) if path.exists() else _empty_entry(path, real_path(source))


def _empty_entry(path: Path, real_source: str) -> SourceCorrections:
    """Return an entry with no corrections, which names the source from the file's folder."""
    return SourceCorrections(input=relative_path(as_path(real_source), as_path(real_path(path.parent))))


@lru_cache(8)  # the items of a batch share one file
def _parse(path: Path, *_identity: object) -> dict[str, SourceCorrections]:
    """Read and check a corrections file. `_identity` changes whenever the file does."""
    data = read_json(path)
    if not isinstance(data, dict) or "sources" not in data:
        raise RefusedError(f"{path}: not a corrections file; give the one that `vinbatch review` writes")
    if isinstance(version := data.get("version"), int) and version > VERSION:
        raise RefusedError(f"{path}: format version {version} is from a newer vinbatch; upgrade to open it")
    try:
        document = _CorrectionsFile.model_validate(data)
    except ValidationError as error:
        raise RefusedError("\n".join(f"{path}: {line}" for line in describe_errors(error))) from None
    entries = {}
    for entry in document.sources:
        try:
            real = real_path(parse_path(entry.input, path.absolute().parent))
        except ValueError as error:
            raise RefusedError(f"{path}: input: {error}") from None
        if real in entries:
            raise RefusedError(f"{path}: lists {entry.input} twice; join the two entries")
        entries[real] = entry
    return entries


def describe_errors(error: ValidationError) -> list[str]:
    """Return a line for each of the first problems in a pydantic error, with its place, such as `edits 3`."""
    keys = {key for model in _MODELS for key in model.model_fields}
    lines = []
    for fault in error.errors()[:_MAX_FAULTS_SHOWN]:
        place = [str(part + 1) if isinstance(part, int) else part for part in fault["loc"]]
        cause = fault["msg"].removeprefix("Value error, ").replace("Input should", "should")
        if fault["type"] == "extra_forbidden":
            cause = unknown("key", place.pop(), keys)
        elif fault["type"] == "missing":
            cause = "is missing"
        lines.append(f"{' '.join(place)}: {cause}".removeprefix(": "))
    return lines


_MODELS: tuple[type[BaseModel], ...] = (_CorrectionsFile, SourceCorrections, Edit, SignOff)
_bucket_lock = threading.Lock()
_write_conditions: dict[Path, dict[str, Any]] = {}  # of the file in a bucket that is being changed


@contextmanager
def corrections_lock(path: Path) -> Iterator[None]:
    """Keep other threads and processes from changing the file between a read and a write in the block.

    A bucket has no locks. There the write is refused if another process has changed the file.
    """
    if isinstance(path, S3Path):
        with _bucket_lock:
            _write_conditions[path] = unchanged_condition(path)
            try:
                yield
            finally:
                del _write_conditions[path]
        return
    with path.with_name(f".{path.name}.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def write_corrections(path: Path, source: Path, edits: Sequence[Edit], sign_offs: Sequence[SignOff]) -> None:
    """Replace one source's corrections in the file, atomically. Each edit gets one line."""
    entry = saved_corrections(path, source).model_copy(update={"edits": edits, "sign_offs": sign_offs})
    entries = (read_corrections(path) if path.exists() else {}) | {real_path(source): entry}
    sources = ",\n".join(map(_format_entry, entries.values()))
    # A file name that is not valid UTF-8 becomes a JSON escape.
    data = f'{{"version": {VERSION}, "sources": [\n{sources}\n]}}\n'.encode(errors="backslashreplace")
    if isinstance(path, S3Path):
        try:
            put(path, data, **_write_conditions.get(path, {}))
        except FileExistsError:
            raise RefusedError(f"{path}: someone else has just changed it; try again") from None
    else:
        with atomic(Path(real_path(path))) as partial:
            partial.write_bytes(data)
    _parse.cache_clear()  # inode numbers are reused, and times can be coarse


def _format_entry(entry: SourceCorrections) -> str:
    """Return a source's entry as indented JSON."""

    def dump(value: Any) -> str:
        return json.dumps(value, ensure_ascii=False)

    def rows(models: Sequence[BaseModel]) -> str:
        lines = ",".join(f"\n      {dump(model.model_dump(exclude_defaults=True))}" for model in models)
        return f"[{lines}\n    ]" if lines else "[]"

    return (
        f'  {{\n    "input": {dump(entry.input)},\n    "edits": {rows(entry.edits)},\n'
        f'    "sign_offs": {rows(entry.sign_offs)}\n  }}'
    )


def pixels_key(plan: Plan, first: int, last: int) -> str:
    """Return a hash that changes whenever the output's pixels on frames `first` to `last` may have."""
    start, stop = (bisect_right(plan.segments, frame, key=lambda part: part.start) for frame in (first, last))
    return digest([segment.key for segment in plan.segments[start - 1 : stop]])


def sign_off_states(plan: Plan, sign_offs: Sequence[SignOff]) -> dict[int, tuple[str, SignOff]]:
    """Return the sign-offs of a plan's shots by shot number, each with its state now.

    That is "lapsed" for an approval of other pixels than the plan's. Work that is needed stays needed.
    """
    states = {}
    for one in sign_offs:
        if one.output == plan.name and one.first < plan.frames:
            lapsed = one.state == "approved" and one.pixels != pixels_key(plan, one.first, one.last)
            shot = bisect_right(plan.shots, one.first, key=lambda span: span[0]) - 1
            states[shot] = "lapsed" if lapsed else one.state, one
    return dict(sorted(states.items()))
