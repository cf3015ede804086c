"""Turning a stream of source pictures into repaired ones: find each hole, run the method, paste the fill."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.job.timer import StageTimer
from vinbatch.kernels.table import Backend
from vinbatch.masks.archive import Mark
from vinbatch.masks.detect.base import (
    Detection,
    DetectorInput,
    DetectorSettings,
    interleave_fields,
    merge_detections,
)
from vinbatch.masks.given import GivenMasks
from vinbatch.masks.images import box_mask
from vinbatch.masks.limits import RemovalLimits
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.window import FrameCache, FrameWindow, weak_method
from vinbatch.methods.base import Clip, Repair
from vinbatch.motion.dense import PairFlows
from vinbatch.pipeline.frame_ranges import pad_range
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.paste import WriteMask, field_lines, limit_repair, make_write_mask, paste
from vinbatch.pipeline.plate_filling import PlateFiller
from vinbatch.pipeline.prepared import PreparedFrame, PreparedWindow

MaskLookup = Callable[[int], np.ndarray | None]


@dataclass(frozen=True)
class FrameHole:
    """One frame's hole: its (H, W) bool mask, its pixel count, and the samples to write in each field."""

    mask: np.ndarray
    pixels: int
    write_masks: dict[int | None, WriteMask | None]  # by field; None stands for a progressive picture
    marks: Sequence[Mark] = ()  # what the detectors found in it
    limits: RemovalLimits | None = None  # of translucent marks in it


class HoleCache(FrameCache[FrameHole | None]):
    """Each frame's hole: the union of all masks, dilated by --grow, without the protected pixels."""

    def __init__(
        self,
        sources: Sequence[MaskLookup],
        detect: Callable[[int], Detection] | None,
        given: GivenMasks,
        *,
        grow: int,
        layout: PixelLayout,
        fields: Sequence[int | None],
        clock: StageTimer,
    ) -> None:
        super().__init__(self._hole)
        self._sources = sources
        self._detect = detect
        self.unfollowed: dict[int, float] = {}  # by frame, as in `Detection`
        self._given = given
        self._grow = grow
        self._layout = layout
        self._fields = fields
        self._clock = clock
        self._last_masks: list[np.ndarray | None] = []
        self._last_hole: FrameHole | None = None

    def _hole(self, frame: int) -> FrameHole | None:
        """Return a frame's hole, or None. The previous result is reused if the masks are the same objects."""
        with self._clock.stage("mask", frame):
            found = [mask for source in self._sources if (mask := source(frame)) is not None]
            if self._detect:
                return self._with_detection(frame, self._detect(frame), found)
            if not found:
                return None
            protect = self._given.protect(frame)
            masks = [protect, *found]
            if list(map(id, masks)) != list(map(id, self._last_masks)):
                self._last_masks, self._last_hole = masks, self._combine(found, protect)
            return self._last_hole

    def _with_detection(self, frame: int, detection: Detection, others: list[np.ndarray]) -> FrameHole | None:
        """Return the hole of the detected marks and the other masks. Those and --grow lift the limits."""
        self.unfollowed[frame], ignored = detection.unfollowed, self._given.ignored(frame)
        detected = detection.mask if ignored is None else detection.mask & ~ignored
        if (hole := self._combine([detected, *others], self._given.protect(frame))) is None:
            return None
        limits = None if self._grow else detection.limits
        if limits:
            pixels = limits.rows, limits.columns
            limits = limits.only(
                reduce(np.logical_and, (~mask[pixels] for mask in others), hole.mask[pixels])
            )
        marks = detection.marks
        if hole.pixels != np.count_nonzero(detection.mask):
            marks = [
                mark for mark in marks if hole.mask[mark.top : mark.bottom, mark.left : mark.right].any()
            ]
        return replace(hole, marks=marks, limits=limits)

    def _combine(self, masks: list[np.ndarray], protect: np.ndarray | None) -> FrameHole | None:
        """Merge the masks, dilate them and remove the protected pixels. Return None if nothing is left."""
        mask = _dilate_round(reduce(np.logical_or, masks), self._grow)
        if protect is not None:
            mask = mask & ~protect
        pixels = int(np.count_nonzero(mask))
        if not pixels:
            return None
        write_masks = {
            field: make_write_mask(mask, self._layout, protect=protect, field=field) for field in self._fields
        }
        return FrameHole(mask, pixels, write_masks)


def _dilate_round(mask: np.ndarray, radius: int) -> np.ndarray:
    """Return the mask widened by every pixel within `radius` of it."""
    if not radius:
        return mask
    mask = np.ascontiguousarray(mask)
    x, y, width, height = cv2.boundingRect(mask.view(np.uint8))
    near = slice(max(y - radius, 0), y + height + radius), slice(max(x - radius, 0), x + width + radius)
    result = np.zeros_like(mask)
    if width:
        distance = cv2.distanceTransform((~mask[near]).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)
        result[near] = distance < radius + 0.5
    return result


@dataclass(frozen=True)
class RepairedFrame:
    """One frame before and after. Without a hole, both are the same picture."""

    before: Picture
    after: Picture
    hole: FrameHole | None = None
    recovered: int = 0
    unfollowed: float = 0.0  # share of the picture in which the detectors could not follow the motion


def frames_to_decode(spec: OpenItem, frames: range, scope: range) -> range:
    """Return `frames` plus the context frames that the method and detectors read, clipped to `scope`."""
    before, after = spec.method.context
    return pad_range(frames, before + spec.detector_context, after + spec.detector_context, scope)


def _text_areas(spec: OpenItem) -> tuple[tuple[float, ...], ...]:
    """Return each --text-region as left, top, right and bottom, in shares of the stored picture."""
    header, areas = spec.reel.header, []
    for box in spec.item.text_region:
        x, y, width, height = cv2.boundingRect(np.ascontiguousarray(box_mask(box, header)).view(np.uint8))
        areas.append(
            (x / header.width, y / header.height, (x + width) / header.width, (y + height) / header.height)
        )
    return tuple(areas)


class _FieldWindow(FrameWindow):
    """One field of every frame in another window."""

    def __init__(self, whole: FrameWindow, parity: int) -> None:
        super().__init__(iter(()), whole.frames)
        self._whole = whole
        self._parity = parity

    def __getitem__(self, frame: int) -> Picture:
        return self._whole[frame].field(self._parity)


class _ProgressiveView:
    """The progressive video that methods and detectors see: the frames, or one field of each."""

    def __init__(
        self,
        spec: OpenItem,
        window: FrameWindow,
        field: int | None,
        scope: range,
        clock: StageTimer,
        backend: Backend,
    ) -> None:
        self.field = field
        self.lines = field_lines(field)
        self.pictures = window if field is None else _FieldWindow(window, field)
        self.flows = PairFlows(self.pictures, clock, backend)
        self._input = DetectorInput(self.pictures, self.flows, scope)
        settings = DetectorSettings(
            spec.sensitivity(scope), spec.item.polarity, spec.item.max_size, _text_areas(spec)
        )
        self.detectors = [kind(self._input, settings) for kind in spec.detectors]

    def detect(self, frame: int) -> Detection:
        """Return what all detectors find in a frame."""
        return merge_detections([detector.find(frame) for detector in self.detectors])

    def forget(self, before: int) -> None:
        """Drop cached flow and detector data of frames before this one."""
        self._input.forget(before)
        for detector in self.detectors:
            detector.forget(before)


class FrameRepairer:
    """Repairs frames inside one scope. Fields of interlaced pictures never mix."""

    def __init__(
        self,
        spec: OpenItem,
        scope: range,
        window: FrameWindow,
        given: GivenMasks,
        tracked: MaskLookup | None,
        clock: StageTimer,
        backend: Backend,
    ) -> None:
        self._spec = spec
        self._backend = backend
        self._header = spec.reel.header
        self._method = spec.method
        self._scope = scope
        self._source = window
        self._given = given
        self._tracked = tracked
        self._clock = clock
        fields: Sequence[int | None] = (
            (0, 1) if spec.reel.is_interlaced(scope) and self._header.height > 3 else (None,)
        )
        self._prepared: FrameCache[PreparedFrame] | None = None
        if spec.needs_preparing:
            window = PreparedWindow(spec, window, given, backend, clock, interlaced=len(fields) > 1)
            self._prepared = window.prepared
        self._window = window
        self._views = [_ProgressiveView(spec, window, field, scope, clock, backend) for field in fields]
        sources: list[MaskLookup] = [weak_method(self._given_hole), *([tracked] if tracked else [])]
        if spec.item.mask == "alpha":
            sources.append(lambda frame: given.from_alpha(window[frame]))
        if spec.item.infrared:
            sources.append(lambda frame: given.from_infrared(window[frame]))
        detect = weak_method(self._detect) if spec.detectors else None
        holes = partial(
            HoleCache,
            given=given,
            grow=spec.item.grow,
            layout=self._header.layout,
            fields=fields,
            clock=clock,
        )
        self._holes = holes(sources, detect)
        self.given_holes = holes(sources, None) if detect else self._holes  # without the detectors' marks

    def repair(self, frames: range) -> Iterator[RepairedFrame]:
        """Yield each frame before and after its repair, dropping cached frames that are no longer needed."""
        streams = [self._repairs(view, frames) for view in self._views]
        before, margin = self._method.context.before, self._spec.detector_context
        for frame in frames:
            self._holes.forget(frame - before)
            self.given_holes.forget(frame - before)
            # The holes of repaired frames are known. Those of earlier frames may still have to be detected.
            oldest = frame - (max(before, margin) if frame - before >= frames.start else before + margin)
            self._window.forget(oldest)
            for view in self._views:
                view.forget(oldest)
            with self._backend.device_errors(), self._clock.stage("inpaint", frame):
                repaired = self._apply(frame, [next(stream) for stream in streams])
                if self._prepared:
                    repaired = self._with_preparation(repaired, self._source[frame], self._prepared[frame])
            yield replace(repaired, unfollowed=self._holes.unfollowed.get(frame, 0.0))

    def _repairs(self, view: _ProgressiveView, frames: range) -> Iterator[Repair]:
        """Start the method on these frames, behind the shot's clean plates if it has any."""

        def given(frame: int) -> np.ndarray | None:
            hole = self.given_holes[frame]
            return hole.mask[view.lines] if hole else None

        clip = self._clip(view, frames)
        if plates := [plate for plate in self._spec.plates if frames.start in plate.shot]:
            return PlateFiller(self._spec, plates, clip, view.field, given).repair()
        return self._method.repair(clip)

    def _clip(self, view: _ProgressiveView, frames: range) -> Clip:
        """Return the method's input for these frames of one field or of the progressive video."""

        def unknown(hole: FrameHole | None) -> np.ndarray | None:
            write_mask = hole and hole.write_masks[view.field]
            return write_mask.unknown if write_mask else None

        def opening() -> tuple[Picture, np.ndarray | None]:
            picture, hole = self._first_frame
            return picture if view.field is None else picture.field(view.field), unknown(hole)

        return Clip(
            wanted=frames,
            frames=pad_range(frames, *self._method.context, within=self._scope),
            shot=self._scope,
            rect=Rect(0, 0, self._header.width, len(range(self._header.height)[view.lines])),
            layout=self._header.layout,
            picture=view.pictures.__getitem__,
            hole=lambda frame: unknown(self._holes[frame]),
            backend=self._backend,
            clock=self._clock,
            flows=view.flows if view.detectors else None,
            opening=None if view.detectors else opening,
            excerpts=view.pictures.excerpt,
        )

    @cached_property
    def _first_frame(self) -> tuple[Picture, FrameHole | None]:
        """The first picture of the scope and its hole, decoded apart from the main stream."""
        first = self._scope[:1]
        with self._clock.stage("decode", first), closing(self._spec.reel.read(first)) as pictures:
            window = FrameWindow(pictures, first)
            alone = FrameRepairer(
                self._spec, self._scope, window, self._given, self._tracked, self._clock, self._backend
            )
            return alone._window[first.start], alone._holes[first.start]

    def _given_hole(self, frame: int) -> np.ndarray | None:
        """Return the part of a frame's given masks that is left for the method."""
        return self._prepared[frame].hole if self._prepared else self._given.hole(frame)

    @staticmethod
    def _with_preparation(repaired: RepairedFrame, source: Picture, prepared: PreparedFrame) -> RepairedFrame:
        """Add what was rebuilt or unblended to a frame's hole. Rebuilt frames count as synthesised."""
        hole = repaired.hole
        if prepared.changed is None:
            return replace(repaired, hole=hole and replace(hole, marks=[*hole.marks, *prepared.marks]))
        mask = prepared.changed | hole.mask if hole else prepared.changed
        pixels, filled = int(np.count_nonzero(mask)), hole.pixels if hole else 0
        whole = FrameHole(mask, pixels, {}, [*(hole.marks if hole else ()), *prepared.marks])
        recovered = 0 if prepared.is_rebuilt else repaired.recovered + pixels - filled
        return RepairedFrame(source, repaired.after, whole, recovered)

    def _detect(self, frame: int) -> Detection:
        """Return what the detectors find in a frame, with both fields interleaved."""
        found = [view.detect(frame) for view in self._views]
        return found[0] if len(found) == 1 else interleave_fields(*found)

    def _apply(self, frame: int, repairs: list[Repair]) -> RepairedFrame:
        """Paste the method's fills for each field into a copy of the frame."""
        before, hole = self._window[frame], self._holes[frame]
        if hole is None:
            return RepairedFrame(before, before)
        after, unknown = before.copy(), 0
        for view, repair in zip(self._views, repairs, strict=True):
            if write_mask := hole.write_masks[view.field]:
                paste(after if view.field is None else after.field(view.field), write_mask, repair.fills)
                unknown += write_mask.unknown_pixels
        if hole.limits:
            limit_repair(before, after, hole.limits, interlaced=len(self._views) > 1)
        # Methods count on the hole as widened to the chroma grid.
        share = min(1.0, sum(repair.recovered for repair in repairs) / unknown)
        return RepairedFrame(before, after, hole, round(share * hole.pixels))
