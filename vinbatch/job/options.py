"""The options of a job: the validated model, and typed keywords for the Python API."""

import os
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Literal, TypeAlias, TypedDict

from pydantic import BaseModel, ConfigDict, Field

from vinbatch.job.notation import StoredPath

BackendChoice = Literal["auto", "cpu", "gpu"]
PathLike: TypeAlias = str | os.PathLike[str]
_Box: TypeAlias = str | Sequence[int]
_Track: TypeAlias = str | tuple[int, PathLike | Sequence[int]]
_Plate: TypeAlias = str | tuple[int, PathLike]
_Settings: TypeAlias = Mapping[str, object] | str | Sequence[str]


class RunOptions(BaseModel):
    """The long flags of `vinbatch run` that hold for the whole job."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    backend: BackendChoice = "auto"
    workers: int | None = Field(None, ge=0)
    address: str | None = None
    actors_per_gpu: int = Field(1, ge=1)
    work_dir: StoredPath | None = None
    keep_segments: bool = False
    retries: int = Field(3, ge=0)
    stall_timeout: float = Field(600.0, gt=0)
    upgrade: bool = False
    verbose: bool = False


class Options(TypedDict, total=False):
    """The keywords of `run` and `plan`: the long flags of `vinbatch run`, with `_` for `-`.

    Each takes what its flag takes, or the Python value shown here. None means the default.

    Example:
        >>> import vinbatch
        >>> options = vinbatch.Options(box="20,16,10,8", grow=2, workers=0)
        >>> vinbatch.run("reel.mkv", "clean.mkv", **options).ok
        True
    """

    mask: PathLike | None
    box: _Box | Sequence[_Box] | None
    track: _Track | Sequence[_Track] | None
    detect: str | Sequence[str] | None
    sensitivity: float | None
    polarity: Literal["both", "bright", "dark"] | None
    max_size: int | None
    ignore: _Box | Sequence[_Box] | None
    infrared: float | None
    text_region: _Box | Sequence[_Box] | None
    replace_frames: int | str | Sequence[int | str] | None
    protect: PathLike | None
    corrections: PathLike | None
    grow: int | None
    invert_mask: bool | None
    method: str | None
    set: _Settings | None
    plate: _Plate | Sequence[_Plate] | None
    cuts: PathLike | None
    max_segment_frames: int | None
    codec: str | None
    codec_option: _Settings | None
    fps: str | float | Fraction | None
    allow_truncated: bool | None
    save_masks: PathLike | None
    checksums: Literal["md5", "sha256"] | None
    overwrite: bool | None
    backend: BackendChoice | None
    workers: int | None
    address: str | None
    actors_per_gpu: int | None
    work_dir: PathLike | None
    keep_segments: bool | None
    retries: int | None
    stall_timeout: float | None
    upgrade: bool | None
    verbose: bool | None
