"""The interface between the pipeline and an inpainting method."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict

from vinbatch.job.geometry import Rect
from vinbatch.job.timer import StageTimer
from vinbatch.kernels.table import Backend
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.window import PictureCrop
from vinbatch.motion.dense import PairFlows


@dataclass(frozen=True)
class Clip:
    """The input of a method: progressive pictures of one shot, and their holes, by frame number.

    While frame `n` is being repaired, frames from `n - context.before` to `n + context.after` may be
    read, if they are in `frames`. Older ones have been dropped.
    """

    wanted: range  # the frames to repair
    frames: range  # `wanted` and its context, inside the shot
    shot: range  # the whole shot, of which `frames` is a part
    rect: Rect  # the size of every picture
    layout: PixelLayout
    picture: Callable[[int], Picture]
    hole: Callable[[int], np.ndarray | None]  # read-only (H, W) bool, or None if there is no hole
    backend: Backend
    clock: StageTimer = field(default_factory=StageTimer)
    flows: PairFlows | None = None  # set when detectors run, whose uploaded pictures a method can share
    # Reads the first picture of `shot` and its hole, which all segments of a split shot can use. It is None
    # when detectors find the holes.
    opening: Callable[[], tuple[Picture, np.ndarray | None]] | None = None
    # Reads a crop of a frame that contains a rectangle. Asking only for crops lets the reader save memory.
    excerpts: Callable[[int, Rect], PictureCrop] | None = None


class Fill(NamedTuple):
    """New content for the hole pixels inside `rect`. Its other pixels are ignored."""

    rect: Rect
    # (rect.height, rect.width, C) float32 in the picture's own components, 1.0 at peak level
    canvas: np.ndarray


@dataclass(frozen=True)
class Repair:
    """One frame's result. Where fills overlap the later one wins; together they cover the hole."""

    fills: Sequence[Fill] = ()
    recovered: int = 0  # hole pixels that were copied from other frames and not synthesised


class Context(NamedTuple):
    """How many frames a method reads on each side of the one it is repairing."""

    before: int
    after: int


class Method(BaseModel):
    """An inpainting method. Its fields are the parameters that `--set` changes."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)

    # Part of every receipt's key: raise it when the same input would give other pixels.
    version: ClassVar[int] = 1

    @property
    @abstractmethod
    def context(self) -> Context:
        """How many frames before and after the current one this method reads."""

    @abstractmethod
    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield one repair for each frame of `clip.wanted`, in order.

        What the pictures hold inside their holes must not influence the result.
        """
