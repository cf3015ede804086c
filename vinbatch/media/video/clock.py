"""Turning a broadcast clock into a file's own time.

The timestamps of a transport stream are readings of the broadcaster's clock. They may start at any hour,
and they jump where recordings were joined. Each stretch between jumps is a `Recording`, which is moved in
time, with all its tracks together, to follow the one before.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np
from av.container import InputContainer

from vinbatch.media.video.demux import container_name, demux_packets, open_video, stream_time_base

BROADCAST_CONTAINERS = {"mpegts", "mpeg", "flv"}
CLOCK_WRAP = Fraction(2**33, 90000)  # seconds, after which an MPEG clock starts again
LATEST_KEPT_START = 2  # seconds; muxers start their clocks at up to 1.5 s, and such a start is kept
_BACKWARD_JUMP, _FORWARD_JUMP = -0.1, 10  # seconds between packets, beyond which the clock has jumped
_MAX_TRACK_OFFSET = (
    5  # seconds by which other tracks may start before or end after their recording's pictures
)


class Recording(NamedTuple):
    """A stretch of a file through which the clock runs without a jump."""

    position: int  # in the file, in bytes
    start: float  # of its pictures, in seconds on its own clock
    end: float
    offset: Fraction = Fraction(0)  # seconds that are added to its times


def find_clock_start(container: InputContainer) -> Fraction:
    """Return the clock reading, in seconds, that becomes time 0 in an output. It is 0 for ordinary files."""
    if container_name(container) not in BROADCAST_CONTAINERS:
        return Fraction(0)
    streams = [*container.streams.video[:1], *container.streams.audio]
    starts = [
        stream.start_time * stream_time_base(stream) for stream in streams if stream.start_time is not None
    ]
    if not starts:
        return Fraction(0)
    start = min(start for start in starts if starts[0] - start < _FORWARD_JUMP)
    # FFmpeg gives negative times before the 33-bit wrap. Sound alone may start just before 0.
    is_ordinary = starts[0] >= 0 and -0.5 < start <= LATEST_KEPT_START
    return Fraction(0) if is_ordinary else start


def find_clock_jumps(path: Path, seconds: np.ndarray, tick: Callable[[], None]) -> list[int]:
    """Return the picture packets at which the clock jumps, given their decoding times (NaN if unknown).

    A long pause in the pictures through which the sound plays on is not a jump.
    """
    timed = np.flatnonzero(~np.isnan(seconds))
    steps = np.diff(seconds[timed])
    jumps = np.flatnonzero((steps < _BACKWARD_JUMP) | (steps > _FORWARD_JUMP))
    if not (steps[jumps] > 0).any():
        return [int(timed[jump + 1]) for jump in jumps]
    sound = []
    with open_video(path) as (container, _):
        for packet in demux_packets(container, *container.streams.audio[:1]):
            sound.append(_decoding_seconds(packet) or 0.0)
            tick()
    middles = seconds[timed[jumps]] + steps[jumps] / 2
    return [
        int(timed[jump + 1])
        for jump, middle in zip(jumps, middles, strict=True)
        if steps[jump] < 0 or not (np.abs(np.array(sound) - middle) < 1).any()
    ]


def join_recordings(
    path: Path, recordings: Sequence[Recording], rate: Fraction, tick: Callable[[], None]
) -> list[Recording]:
    """Return `recordings` with offsets that make each one follow the one before.

    Pictures follow without a gap unless sound would then overlap. The gap is then a whole number of frames.
    """
    locator = RecordingLocator(recordings)
    spans: list[dict[int, list[float]]] = [defaultdict(list) for _ in recordings]  # first and last times
    with open_video(path) as (container, _):
        for packet in demux_packets(container, *container.streams.audio):
            if (seconds := _decoding_seconds(packet)) is not None:
                spans[locator.locate(packet)][packet.stream.index][1:] = [seconds]
            tick()
    joined: list[Recording] = []
    sound_ends: dict[int, float] = {}
    for recording, sound in zip(recordings, spans, strict=True):
        offset = joined[-1].end + float(joined[-1].offset) - recording.start if joined else 0.0
        overlaps = [sound_ends[track] - (sound[track][0] + offset) for track in sound_ends.keys() & sound]
        offset += max(0, math.floor(max(overlaps, default=-1) * rate + 0.05) + 1) / rate
        sound_ends |= {track: times[-1] + offset for track, times in sound.items()}
        joined.append(recording._replace(offset=Fraction(round(offset * 90000), 90000)))
    return joined


class RecordingLocator:
    """Tells which recording each packet of the other tracks belongs to. Give it packets in file order."""

    def __init__(self, recordings: Sequence[Recording]) -> None:
        self._recordings = recordings
        self._latest: dict[int, tuple[int, float]] = {}  # the recording and the time last seen, by track
        self._position = 0

    def offset(self, packet: av.Packet) -> Fraction:
        """Return the seconds to add to the packet's times."""
        return self._recordings[self.locate(packet)].offset if self._recordings else Fraction(0)

    def locate(self, packet: av.Packet) -> int:
        """Return the number of the packet's recording."""
        track, seconds = packet.stream.index, _decoding_seconds(packet)
        self._position = self._position if packet.pos is None else packet.pos
        number, before = self._latest.get(track, (-1, math.nan))
        if seconds is None:
            return max(number, 0)
        if packet.stream.type != "audio":  # packets too far apart for their times to show a jump
            number = self._find_nearest(seconds, 0, default=number)
        elif not _BACKWARD_JUMP < seconds - before < _MAX_TRACK_OFFSET:
            number = self._find_nearest(seconds, max(0, number + (seconds < before)), default=number)
        self._latest[track] = max(number, 0), seconds
        return max(number, 0)

    def _find_nearest(self, seconds: float, first: int, default: int) -> int:
        """Return the recording, from `first` on, that holds time `seconds` and lies nearest in the file."""
        ends = [*(recording.position for recording in self._recordings[1:]), math.inf]
        distances = {
            number: max(recording.position - self._position, self._position - ends[number], 0)
            for number, recording in enumerate(self._recordings)
            if number >= first
            and recording.start - _MAX_TRACK_OFFSET < seconds < recording.end + _MAX_TRACK_OFFSET
        }
        return min(distances, key=distances.__getitem__, default=default)


def _decoding_seconds(packet: av.Packet) -> float | None:
    """Return a packet's decoding time in seconds, or None if it has none."""
    return None if packet.dts is None else float(packet.dts * stream_time_base(packet.stream))
