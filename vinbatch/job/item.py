"""One source, what to remove from it and where the result goes."""

from fractions import Fraction
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

DetectKind = Literal["dirt", "scratches", "hair", "moving"]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Box(_Model):
    """A rectangle on the picture as a player shows it, on frames `first` to `last` inclusive."""

    x: int
    y: int
    width: int
    height: int
    first: int = 0
    last: int | None = None


class Track(_Model):
    """An object on one frame, given as a mask image or as a box."""

    frame: int
    outline: Path | Box


class Item(_Model):
    """The long flags of `vinbatch run` that describe one source. Paths are absolute."""

    input: Path
    output: Path | None = None
    mask: Path | Literal["alpha"] | None = None
    box: tuple[Box, ...] = ()
    track: tuple[Track, ...] = ()
    detect: tuple[DetectKind, ...] = ()
    sensitivity: float = 0.5
    protect: Path | None = None
    grow: int = 0
    invert_mask: bool = False
    method: str = "flow"
    set: dict[str, str] = {}
    cuts: Path | None = None
    max_segment_frames: int | None = None
    codec: str | None = None
    codec_option: dict[str, str] = {}
    fps: Fraction | None = None
    save_masks: Path | None = None
    overwrite: bool = False
