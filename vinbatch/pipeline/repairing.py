"""Turning a stream of source pictures into repaired ones, within a bounded window."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from vinbatch.job.clock import Clock
from vinbatch.job.geometry import Rect
from vinbatch.kernels.table import Backend
from vinbatch.masks.given import GivenMasks
from vinbatch.media.picture import Picture
from vinbatch.media.window import Window
from vinbatch.methods.base import Clip, Repair
from vinbatch.motion.dense import PairFlows
from vinbatch.pipeline.holes import Hole, Holes, MaskSource
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.paste import paste
from vinbatch.pipeline.splitting import padded


@dataclass(frozen=True)
class Repaired:
    """One frame before and after. Without a hole, both are the same picture."""

    before: Picture
    after: Picture
    hole: Hole | None = None
    recovered: int = 0


def frames_read(job: OpenItem, frames: range, scope: range) -> range:
    """Return the frames that repairing `frames` may decode."""
    before, after = job.method.context
    return padded(frames, before + job.detector_context, after + job.detector_context, scope)


class _FieldWindow(Window):
    """One field of every frame in another window."""

    def __init__(self, whole: Window, parity: int) -> None:
        super().__init__(iter(()), whole.frames)
        self._whole = whole
        self._parity = parity

    def __getitem__(self, frame: int) -> Picture:
        return self._whole[frame].field(self._parity)


class _View:
    """The progressive video that methods and detectors see: the frames, or one field of each."""

    def __init__(self, job: OpenItem, window: Window, field: int | None, scope: range, clock: Clock) -> None:
        self.field = field
        self.lines = slice(None) if field is None else slice(field, None, 2)
        self.pictures = window if field is None else _FieldWindow(window, field)
        self.flows = PairFlows(self.pictures, clock)
        self.detectors = [
            kind(self.pictures, self.flows, scope, job.item.sensitivity) for kind in job.detectors
        ]

    def detect(self, frame: int) -> np.ndarray:
        return reduce(np.logical_or, (detector.find(frame) for detector in self.detectors))

    def forget(self, before: int) -> None:
        self.flows.forget(before)
        for detector in self.detectors:
            detector.forget(before)


class Repairer:
    """Repairs frames inside one scope. Fields of interlaced pictures never mix."""

    def __init__(
        self,
        job: OpenItem,
        scope: range,
        window: Window,
        given: GivenMasks,
        tracked: MaskSource | None,
        clock: Clock,
    ) -> None:
        self._job = job
        self._header = job.reel.header
        self._method = job.method
        self._scope = scope
        self._window = window
        self._given = given
        self._tracked = tracked
        self._clock = clock
        fields: Sequence[int | None] = (
            (0, 1) if job.reel.is_interlaced(scope) and self._header.height > 3 else (None,)
        )
        self._views = [_View(job, window, field, scope, clock) for field in fields]
        sources: list[MaskSource] = [given.hole, *([tracked] if tracked else [])]
        if job.item.mask == "alpha":
            sources.append(lambda frame: given.from_alpha(window[frame]))
        if job.item.detect:
            sources.append(self._detect)
        self._holes = Holes(
            sources, given, grow=job.item.grow, layout=self._header.layout, fields=fields, clock=clock
        )

    def repair(self, frames: range, backend: Backend) -> Iterator[Repaired]:
        streams = [self._method.repair(self._clip(view, frames, backend)) for view in self._views]
        before, margin = self._method.context.before, self._job.detector_context
        for frame in frames:
            self._holes.forget(frame - before)
            self._window.forget(frame - before - margin)
            for view in self._views:
                view.forget(frame - before - margin)
            with self._clock.stage("inpaint", frame):
                repaired = self._apply(frame, [next(stream) for stream in streams])
            yield repaired

    def _clip(self, view: _View, frames: range, backend: Backend) -> Clip:
        def unknown(hole: Hole | None) -> np.ndarray | None:
            stencil = hole and hole.stencils[view.field]
            return stencil.unknown if stencil else None

        def opening() -> tuple[Picture, np.ndarray | None]:
            picture, hole = self._opening
            return picture if view.field is None else picture.field(view.field), unknown(hole)

        return Clip(
            wanted=frames,
            frames=padded(frames, *self._method.context, within=self._scope),
            shot=self._scope,
            rect=Rect(0, 0, self._header.width, len(range(self._header.height)[view.lines])),
            layout=self._header.layout,
            picture=view.pictures.__getitem__,
            hole=lambda frame: unknown(self._holes[frame]),
            backend=backend,
            clock=self._clock,
            flows=view.flows if view.detectors else None,
            opening=None if view.detectors else opening,
            excerpts=view.pictures.excerpt,
        )

    @cached_property
    def _opening(self) -> tuple[Picture, Hole | None]:
        first = self._scope[:1]
        with self._clock.stage("decode", first), closing(self._job.reel.read(first)) as pictures:
            window = Window(pictures, first)
            alone = Repairer(self._job, self._scope, window, self._given, self._tracked, self._clock)
            return window[first.start], alone._holes[first.start]

    def _detect(self, frame: int) -> np.ndarray:
        mask = np.empty((self._header.height, self._header.width), bool)
        for view in self._views:
            mask[view.lines] = view.detect(frame)
        return mask

    def _apply(self, frame: int, repairs: list[Repair]) -> Repaired:
        before, hole = self._window[frame], self._holes[frame]
        if hole is None:
            return Repaired(before, before)
        after, unknown = before.copy(), 0
        for view, repair in zip(self._views, repairs, strict=True):
            if stencil := hole.stencils[view.field]:
                paste(after if view.field is None else after.field(view.field), stencil, repair.fills)
                unknown += int(np.count_nonzero(stencil.unknown))
        # Methods count on the hole as widened to the chroma grid.
        share = min(1.0, sum(repair.recovered for repair in repairs) / unknown)
        return Repaired(before, after, hole, round(share * hole.pixels))
