"""The steps that come before detectors and methods: rebuilding lost frames, and unblending fixed overlays."""

from contextlib import closing
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vinbatch.job.timer import StageTimer
from vinbatch.kernels.table import Backend
from vinbatch.masks.archive import Mark
from vinbatch.masks.given import GivenMasks
from vinbatch.masks.overlay import is_shown
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameCache, FrameWindow, weak_method
from vinbatch.methods.base import Fill
from vinbatch.motion.interpolation import interpolate_frame
from vinbatch.pipeline.lost_frames import Rebuild
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.overlays import load_overlays
from vinbatch.pipeline.paste import field_lines, make_write_mask, paste

_MAX_DRAGGED_SHARE = 0.01  # of a rebuilt pixel that may come from a neighbour's hole or overlay
_CONFIDENCE = 0.9  # of a detected logo or lost frame; their rules give a decision and no score


class PreparedFrame(NamedTuple):
    """A frame after these steps. The masks are (H, W) bool, or None if they are empty."""

    picture: Picture
    changed: np.ndarray | None  # the pixels that differ from the source's
    hole: np.ndarray | None  # what is left for the method, of the given masks and the overlays
    is_rebuilt: bool
    marks: list[Mark]


class PreparedWindow(FrameWindow):
    """The pictures of another window, with lost frames rebuilt and translucent overlays taken out."""

    def __init__(
        self,
        spec: OpenItem,
        source: FrameWindow,
        given: GivenMasks,
        backend: Backend,
        clock: StageTimer,
        *,
        interlaced: bool,
    ) -> None:
        super().__init__(iter(()), source.frames)
        self._spec, self._source, self._given, self._backend, self._clock = (
            spec,
            source,
            given,
            backend,
            clock,
        )
        self._fields = (0, 1) if interlaced else (None,)
        self._rebuilds = {frame: rebuild for rebuild in spec.rebuilds for frame in rebuild.frames}
        self._overlays = load_overlays(spec.overlay_file)[0] if spec.overlay_file else []
        self._read = lru_cache(2)(weak_method(self._read_apart))
        self.prepared = FrameCache(self._prepare)

    def __getitem__(self, frame: int) -> Picture:
        return self.prepared[frame].picture

    def forget(self, before: int) -> None:
        """Drop the source's and the prepared pictures of frames earlier than `before`."""
        self._source.forget(before)
        self.prepared.forget(before)

    def _prepare(self, frame: int) -> PreparedFrame:
        """Rebuild a frame if it is lost, and then unblend its overlays."""
        picture, rebuild = self._source[frame], self._rebuilds.get(frame)
        with self._clock.stage("inpaint", frame):
            if rebuild:
                return self._unblend(frame, self._rebuild(frame, picture, rebuild))
            if any(frame in run for run in self._spec.lost):  # too long to rebuild
                return PreparedFrame(picture, None, None, False, [])
            return self._unblend(frame, PreparedFrame(picture, None, self._given.hole(frame), False, []))

    def _read_apart(self, frame: int) -> Picture:
        """Decode one frame, apart from the segment's own stream."""
        with closing(self._spec.reel.read(range(frame, frame + 1))) as pictures:
            return next(pictures)

    def _rebuild(self, frame: int, picture: Picture, rebuild: Rebuild) -> PreparedFrame:
        """Interpolate a lost frame. It gets its neighbours' holes, since it shows whatever they show."""
        sides, result, protect = (rebuild.before, rebuild.after), picture.copy(), self._given.protect(frame)
        time = (frame - rebuild.before) / (rebuild.after - rebuild.before) if sides[0] != sides[1] else 0.5
        changed = np.ones(picture.planes[0].shape, bool) if protect is None else ~protect
        hole, unwanted = np.zeros_like(changed), np.zeros_like(changed)
        for given in map(self._given.hole, sides):
            hole |= False if given is None else given
        for rect, region, _, _ in self._overlays:
            unwanted[rect.slices] |= region
        unwanted |= hole
        for field in self._fields:
            lines = field_lines(field)
            before, after, target = (
                each if field is None else each.field(field) for each in (*map(self._read, sides), result)
            )
            if write_mask := make_write_mask(changed, picture.layout, protect=protect, field=field):
                backend = self._backend
                uploaded = backend.upload_picture(before), backend.upload_picture(after)
                mask = backend.upload(np.ascontiguousarray(unwanted[lines])) if unwanted.any() else None
                canvas = backend.download(interpolate_frame(backend, *uploaded, time, mask))
                paste(target, write_mask, [Fill(target.rect, canvas)])
                if mask is not None:  # the scene's motion drags a logo out of its own place
                    hole[lines] |= (np.abs(canvas[..., -1]) > _MAX_DRAGGED_SHARE) & ~unwanted[lines]
        marks = [Mark("lost", *picture.rect, _CONFIDENCE)] if "lost" in self._spec.item.detect else []
        return PreparedFrame(result, changed, hole if hole.any() else None, True, marks)

    def _unblend(self, frame: int, start: PreparedFrame) -> PreparedFrame:
        """Take the overlays that a frame shows out of it. Their opaque parts become holes."""
        if not self._overlays:
            return start
        picture, protect, ignored = start.picture, self._given.protect(frame), self._given.ignored(frame)
        hole = np.zeros(picture.planes[0].shape, bool) if start.hole is None else start.hole.copy()
        changed, fills, marks = np.zeros_like(hole), [], list(start.marks)
        for rect, region, overlay, is_detected in self._overlays:
            canvas = picture.canvas(rect)
            if not is_detected:
                region = region & hole[rect.slices]
                hole[rect.slices] &= ~region
            elif is_shown(overlay, canvas):
                region = region if ignored is None else region & ~ignored[rect.slices]
                marks.append(Mark("logo", *rect, _CONFIDENCE))
            else:
                continue
            hole[rect.slices] |= region & overlay.opaque
            changed[rect.slices] |= region & overlay.covered & ~overlay.opaque
            fills.append(Fill(rect, overlay.gain * canvas + overlay.offset))
        changed = changed if protect is None else changed & ~protect
        if write_mask := make_write_mask(changed, picture.layout, protect=protect):
            paste(picture := picture.copy(), write_mask, fills)
        changed = changed if start.changed is None else changed | start.changed
        return PreparedFrame(
            picture, changed if changed.any() else None, hole if hole.any() else None, start.is_rebuilt, marks
        )
