"""Tracking all the outlines of one shot, forwards and backwards."""

from __future__ import annotations

import re
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO

import cv2
import numpy as np

from vinbatch.imaging.regions import image_rect, split_holes
from vinbatch.imaging.resize import size_within
from vinbatch.job.geometry import Rect
from vinbatch.kernels.table import Backend
from vinbatch.masks.tracker.follower import ObjectFollower
from vinbatch.masks.tracker.motion import ObjectCrop
from vinbatch.masks.tracker.segmentation import TrackerParameters
from vinbatch.media.picture import Picture

_WORKING_PIXELS = 600_000  # the tracker downscales frames to at most this area
_OBJECT_GAP = 0.05  # parts of an outline further apart, as a share of the shorter side, are two objects
_GRABCUT_ROUNDS = 4  # iterations
_MIN_BOX_SHARE = 0.15  # if GrabCut keeps less of a box than this, the whole box is tracked

_SAME_OBJECT = 0.5  # two masks are one object if this share of the smaller lies in the other

_UNCERTAIN_RUN = 3  # uncertain frames in a row that are worth a warning
_NAMED_FRAME = re.compile(r"object outlined on frame \d+ is (?:lost at|uncertain from) frame (\d+)[\w ;]*$")

Read = Callable[[range], Iterator[Picture]]

_REVERSE_CHUNK = 64  # frames held in memory at a time, at the working size, to go backwards
_PARAMETERS = TrackerParameters()
_RECORD = struct.Struct("3q")  # track, frame, and the bytes of mask that follow


def _working_rgb(picture: Picture) -> np.ndarray:
    """Return a picture as (h, w, 3) uint8 RGB, downscaled to the tracker's working size."""
    size = size_within(picture.rect, _WORKING_PIXELS)
    canvas = cv2.resize(picture.canvas(), size, interpolation=cv2.INTER_AREA)
    return picture.layout.to_rgb8(canvas.reshape(*size[::-1], -1))


def _split_objects(outline: np.ndarray, is_box: bool, rgb: np.ndarray) -> Iterator[np.ndarray]:
    """Split a full-size outline into objects, and yield a bool mask of the size of `rgb` for each."""
    mask = cv2.resize(outline * np.uint8(255), rgb.shape[1::-1], interpolation=cv2.INTER_AREA) > 0
    for rect, part in split_holes(mask, gap=round(_OBJECT_GAP * min(mask.shape))):
        whole = np.zeros(mask.shape, bool)
        whole[rect.slices] = part
        yield _segment_box(whole, rgb) if is_box else whole


def _mask_to_hole(mask: np.ndarray, rect: Rect, parameters: TrackerParameters) -> np.ndarray:
    """Dilate a working-size object mask by the tracker's margin, and upscale it to the size of `rect`."""
    away = cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 3)
    growth = max(2, parameters.growth * min(mask.shape))
    return cv2.resize(np.minimum(away, 2 * growth), (rect.width, rect.height)) <= growth


def _segment_box(box: np.ndarray, rgb: np.ndarray) -> np.ndarray:
    """Return the mask of the object in a box, by GrabCut (Rother et al. 2004); the box if that fails."""
    view = ObjectCrop.around(box)
    inside = view.cut(box.astype(np.float32)) > 0.5
    if min(np.count_nonzero(inside), np.count_nonzero(~inside)) < 25:  # too few for its colour models
        return box
    labels = np.where(inside, cv2.GC_PR_FGD, cv2.GC_BGD).astype(np.uint8)
    cv2.setRNGSeed(0)
    ground, figure = np.zeros((2, 1, 65))
    rect = image_rect(labels)
    cv2.grabCut(view.cut(rgb), labels, rect, ground, figure, _GRABCUT_ROUNDS, cv2.GC_INIT_WITH_MASK)
    found = view.paste((labels == cv2.GC_PR_FGD).astype(np.float32)) > 0.5
    return found if np.count_nonzero(found) > _MIN_BOX_SHARE * np.count_nonzero(box) else box


@dataclass(eq=False)
class OutlineTrack:
    """An object followed from its outline on `frame`, forwards (`step` 1) or backwards (-1)."""

    frame: int
    step: int
    outline: np.ndarray
    gaps: list[range] = field(default_factory=list)  # where it is lost, in the order of travel
    uncertain: list[int] = field(default_factory=list)  # the frames whose masks are, in the same order
    met: bool = False  # it ran into another outline, and ended there
    partner: OutlineTrack | None = None  # the track that comes the other way, from a correction

    def overlaps_outline(self, mask: np.ndarray, other: OutlineTrack) -> bool:
        """Return whether `mask` overlaps the outline of `other` enough to be the same object."""
        shared = np.count_nonzero(mask & other.outline)
        return bool(shared > _SAME_OBJECT * min(np.count_nonzero(mask), np.count_nonzero(other.outline)))

    def join(self, other: OutlineTrack) -> None:
        """Record that this track has reached the outline of `other`, which follows the same object back."""
        self.met, self.partner = True, other
        if other.partner is None or (not other.met and other.distance(self.frame) < other.reach):
            other.partner = self

    def mark_lost(self, frame: int) -> None:
        """Record that the object was not found in `frame`."""
        start = self.gaps.pop().start if self.gaps and self.gaps[-1].stop == frame else frame
        self.gaps.append(range(start, frame + self.step, self.step))

    def distance(self, frame: int) -> int:
        """Return how many frames `frame` lies after the outline, in this track's direction."""
        return (frame - self.frame) * self.step

    @property
    def reach(self) -> float:
        """The number of frames to the next outline of the same object; infinity if there is none."""
        return self.distance(self.partner.frame) if self.partner else np.inf

    def is_visible(self, frame: int) -> bool:
        """Return whether the object was found in `frame`."""
        return not any(frame in gap for gap in self.gaps)

    def is_used(self, frame: int) -> bool:
        """Return whether this track's mask is used for `frame`.

        Between two outlines of one object the nearer one is used, unless its track never reached the
        other outline, or has lost the object in this frame.
        """
        other = self.partner
        if other is None:
            return True
        if not self.met or self.distance(frame) >= self.reach:
            return False
        if not other.met or other.partner is not self or not other.is_visible(frame):
            return True
        return (self.distance(frame), -self.step) < (other.distance(frame), -other.step)

    def warnings(self, shot: range) -> list[str]:
        """Return a message for each stretch of frames in which the object is lost, and for the first in
        which its mask is uncertain.
        """
        notes, back = [], " going backwards" * (self.step < 0)
        if (start := self._first_uncertain_frame()) is not None:
            notes.append(
                f"object outlined on frame {self.frame} is uncertain from frame {start}{back};"
                " check the mask there and add an outline on that frame"
            )
        for gap in self.gaps:
            other = self.partner
            missing = [
                frame
                for frame in gap
                if self.is_used(frame) and not (other and other.met and other.is_visible(frame))
            ]
            if missing:
                after = missing[-1] + self.step
                found = f" and found again at frame {after}" * (after in shot)
                notes.append(
                    f"object outlined on frame {self.frame} is lost at frame {missing[0]}{back}{found}"
                )
        return notes

    def _first_uncertain_frame(self) -> int | None:
        """Return the frame that starts the first run of uncertain masks that are used, or None.

        Later runs are not named, since an outline on this frame changes them.
        """
        used = {frame for frame in self.uncertain if self.is_used(frame)}
        steps = [self.step * count for count in range(_UNCERTAIN_RUN)]
        return next((frame for frame in self.uncertain if all(frame + step in used for step in steps)), None)


def frames_to_check(warnings: Sequence[str]) -> list[tuple[int, str]]:
    """Pick the tracker's warnings out of an item's. Return the frame that each names, and its words."""
    return sorted((int(found[1]), found[0]) for found in map(_NAMED_FRAME.search, warnings) if found)


def follow(
    read: Read,
    shot: range,
    outlines: Sequence[tuple[int, np.ndarray, bool]],
    backend: Backend,
    *,
    emit: Callable[[int, np.ndarray], None],
    tick: Callable[[], None],
    parameters: TrackerParameters = _PARAMETERS,
) -> list[str]:
    """Track outlined objects through a shot, call `emit(frame, hole)` for each, and return warnings.

    Each outline is a frame number, an (H, W) bool mask, and whether that mask is a box around the object.
    `read` decodes a range of frames. Holes are (H, W) bool; a frame may be emitted several times, in any
    order. `tick` is called as a heartbeat.
    """
    tracks: list[OutlineTrack] = []
    for frame, outline, is_box in outlines:
        rect = image_rect(outline)
        (rgb,) = map(_working_rgb, read(range(frame, frame + 1)))
        for mask in _split_objects(outline, is_box, rgb):
            tracks += [OutlineTrack(frame, step, mask) for step in (1, -1)]
            emit(frame, _mask_to_hole(mask, rect, parameters))
    if not tracks:
        return []
    # Which track counts in a frame is known only after both passes, so masks wait in a file.
    with tempfile.TemporaryFile() as spool:
        for step in (1, -1):
            for index, frame, mask in _track_one_way(read, shot, tracks, step, backend, parameters, tick):
                _spool_mask(spool, index, frame, mask)
        for index, frame, mask in _read_spool(spool, tracks[0].outline.shape):
            if tracks[index].is_used(frame):
                emit(frame, _mask_to_hole(mask, rect, parameters))
            tick()
    return list(dict.fromkeys(note for track in tracks for note in track.warnings(shot)))


def _track_one_way(
    read: Read,
    shot: range,
    tracks: list[OutlineTrack],
    step: int,
    backend: Backend,
    parameters: TrackerParameters,
    tick: Callable[[], None],
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Follow the tracks in direction `step`, yielding a track's index, a frame and the object's mask.

    `tracks` are the user's outlines. Each starts on its own frame, and records the frames in which it is
    lost or uncertain.
    """
    starts = [track.frame for track in tracks]
    frames = range(min(starts), shot.stop) if step > 0 else range(max(starts), shot.start - 1, -1)
    followers: dict[int, ObjectFollower] = {}
    for frame, rgb in zip(frames, _read_frames(read, frames), strict=True):
        outlined = [(index, track) for index, track in enumerate(tracks) if track.frame == frame]
        for index, follower in list(followers.items()):
            track, mask = tracks[index], follower.step(rgb)
            if mask is None:
                track.mark_lost(frame)
            elif met := [
                other for _, other in outlined if other.step != step and track.overlaps_outline(mask, other)
            ]:
                track.join(met[0])
                del followers[index]
            else:
                track.uncertain += [frame] * follower.is_uncertain
                yield index, frame, mask
        for index, track in outlined:
            if track.step == step and frame != frames[-1]:
                followers[index] = ObjectFollower(rgb, track.outline, backend, parameters)
        tick()


def _read_frames(read: Read, frames: range) -> Iterator[np.ndarray]:
    """Yield working-size RGB frames in the order of `frames`, which may run backwards."""
    if frames.step > 0:
        yield from map(_working_rgb, read(frames))
        return
    for first in range(0, len(frames), _REVERSE_CHUNK):
        chunk = frames[first : first + _REVERSE_CHUNK]
        yield from reversed([_working_rgb(picture) for picture in read(range(chunk[-1], chunk[0] + 1))])


def _spool_mask(spool: IO[bytes], index: int, frame: int, mask: np.ndarray) -> None:
    """Append a compressed mask, with its track index and frame number, to a temporary file."""
    packed = zlib.compress(np.packbits(mask).tobytes(), 1)
    spool.write(_RECORD.pack(index, frame, len(packed)) + packed)


def _read_spool(spool: IO[bytes], shape: tuple[int, ...]) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield the track index, frame number and mask of each record that `_spool_mask` wrote."""
    spool.seek(0)
    while header := spool.read(_RECORD.size):
        index, frame, length = _RECORD.unpack(header)
        bits = np.frombuffer(zlib.decompress(spool.read(length)), np.uint8)
        yield index, frame, np.unpackbits(bits, count=shape[0] * shape[1]).reshape(shape).view(bool)
