"""Tracking all the outlines of one shot, both ways."""

import struct
import tempfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import IO

import numpy as np

from vinbatch.kernels.table import Backend
from vinbatch.masks.tracker.follower import Follower
from vinbatch.masks.tracker.hofer import Parameters
from vinbatch.masks.tracker.outlines import hole_of, objects_in, reduced_rgb
from vinbatch.masks.tracker.tracks import Track
from vinbatch.media.picture import Picture
from vinbatch.methods.holes import frame_of

Read = Callable[[range], Iterator[Picture]]

_CHUNK = 64  # frames held, at the working size, in order to go backwards
_PARAMETERS = Parameters()
_RECORD = struct.Struct("3q")  # track, frame, and the bytes of mask that follow


def follow(
    read: Read,
    shot: range,
    outlines: Sequence[tuple[int, np.ndarray, bool]],
    backend: Backend,
    *,
    emit: Callable[[int, np.ndarray], None],
    tick: Callable[[], None],
    parameters: Parameters = _PARAMETERS,
) -> list[str]:
    """Call `emit` with a frame and an (H, W) bool hole wherever an object is, and return warnings.

    Each outline is a frame, a bool mask, and whether that is a box around the object. A frame may be
    emitted several times, in any order. `tick` is called as a sign of life.
    """
    tracks: list[Track] = []
    for frame, outline, is_box in outlines:
        rect = frame_of(outline)
        (rgb,) = map(reduced_rgb, read(range(frame, frame + 1)))
        for mask in objects_in(outline, is_box, rgb):
            tracks += [Track(frame, step, mask) for step in (1, -1)]
            emit(frame, hole_of(mask, rect, parameters))
    if not tracks:
        return []
    # Which track counts in a frame is known only after both passes, so masks wait in a file.
    with tempfile.TemporaryFile() as spool:
        for step in (1, -1):
            for index, frame, mask in _pass(read, shot, tracks, step, backend, parameters, tick):
                _write(spool, index, frame, mask)
        for index, frame, mask in _written(spool, tracks[0].outline.shape):
            if tracks[index].counts(frame):
                emit(frame, hole_of(mask, rect, parameters))
            tick()
    return list(dict.fromkeys(note for track in tracks for note in track.warnings(shot)))


def _pass(
    read: Read,
    shot: range,
    tracks: list[Track],
    step: int,
    backend: Backend,
    parameters: Parameters,
    tick: Callable[[], None],
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Follow the tracks that go one way. Yield a track's index, a frame, and the mask there."""
    starts = [track.frame for track in tracks]
    frames = range(min(starts), shot.stop) if step > 0 else range(max(starts), shot.start - 1, -1)
    followers: dict[int, Follower] = {}
    for frame, rgb in zip(frames, _frames(read, frames), strict=True):
        outlined = [(index, track) for index, track in enumerate(tracks) if track.frame == frame]
        for index, follower in list(followers.items()):
            track, mask = tracks[index], follower.step(rgb)
            if mask is None:
                track.miss(frame)
            elif met := [other for _, other in outlined if other.step != step and track.meets(mask, other)]:
                track.join(met[0])
                del followers[index]
            else:
                yield index, frame, mask
        for index, track in outlined:
            if track.step == step and frame != frames[-1]:
                followers[index] = Follower(rgb, track.outline, backend, parameters)
        tick()


def _frames(read: Read, frames: range) -> Iterator[np.ndarray]:
    if frames.step > 0:
        yield from map(reduced_rgb, read(frames))
        return
    for first in range(0, len(frames), _CHUNK):
        chunk = frames[first : first + _CHUNK]
        yield from reversed([reduced_rgb(picture) for picture in read(range(chunk[-1], chunk[0] + 1))])


def _write(spool: IO[bytes], index: int, frame: int, mask: np.ndarray) -> None:
    packed = zlib.compress(np.packbits(mask).tobytes(), 1)
    spool.write(_RECORD.pack(index, frame, len(packed)) + packed)


def _written(spool: IO[bytes], shape: tuple[int, ...]) -> Iterator[tuple[int, int, np.ndarray]]:
    spool.seek(0)
    while header := spool.read(_RECORD.size):
        index, frame, length = _RECORD.unpack(header)
        bits = np.frombuffer(zlib.decompress(spool.read(length)), np.uint8)
        yield index, frame, np.unpackbits(bits, count=shape[0] * shape[1]).reshape(shape).view(bool)
