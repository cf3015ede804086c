"""A video's index: its packets in file order, and which of them gives each frame."""

from __future__ import annotations

import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import dropwhile, islice
from pathlib import Path

import av
import numpy as np

from vinbatch.job.errors import MediaError
from vinbatch.job.files import atomic
from vinbatch.media.faults import FAULTS, cause, complaints
from vinbatch.media.reel import Header
from vinbatch.media.timeline import Timeline
from vinbatch.media.video import damage
from vinbatch.media.video.demux import open_video, packets, start_decoder, time_base

VERSION = 1
NO_TIME = np.iinfo(np.int64).min
_NUMBERS = ("pts", "dts", "duration", "pos", "mark")
_PACKET = np.dtype([*((name, "i8") for name in _NUMBERS), ("key", "?"), ("hidden", "?")])
# Containers that store presentation times, and codecs with one packet per frame in them.
_TIMED_FORMATS = {"mov", "matroska", "mpegts", "mxf"}
_PLAIN_CODECS = {"h264", "hevc", "mpeg2video", "av1", "vp9"}


@dataclass(frozen=True, eq=False)
class Index:
    packets: np.ndarray
    shown: np.ndarray  # for each frame, the number of its packet
    timeline: Timeline

    def save(self, file: Path) -> None:
        base = self.timeline.base.as_integer_ratio()
        with atomic(file, durable=False) as partial, partial.open("wb") as handle:
            np.savez(handle, packets=self.packets, shown=self.shown, stamps=self.timeline.stamps, base=base)

    @classmethod
    def load(cls, file: Path) -> Index | None:
        """Return the stored index, or None if it is missing or damaged."""
        try:
            with file.open("rb") as handle, np.load(handle) as stored:
                timeline = Timeline(stored["stamps"], Fraction(*stored["base"].tolist()))
                return cls(stored["packets"], stored["shown"], timeline)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def number(self, packet: av.Packet) -> int | None:
        """Return the number of a packet met after a seek, if it can be told for certain."""
        same = np.flatnonzero(self.packets["mark"] == _mark(packet))
        for column, value in (("pos", packet.pos), ("pts", packet.pts)):
            if len(same) > 1:
                same = same[self.packets[column][same] == value]
        return int(same[0]) if len(same) == 1 else None

    @property
    def all_keys(self) -> bool:
        return bool(self.packets["key"].all())

    @property
    def frame_sizes(self) -> np.ndarray:
        return self.packets["mark"][self.shown] >> 32

    def restart(self) -> int | None:
        """Return the first frame at which the file's clock jumps back by over a second."""
        stamps = self.packets["pts"][self.shown]
        if NO_TIME in stamps:
            return None
        jumps = np.flatnonzero(np.diff(stamps) * float(self.timeline.base) < -1)
        return int(jumps[0]) + 1 if len(jumps) else None

    def holds(self, number: int, packet: av.Packet) -> bool:
        return number < len(self.packets) and self.packets["mark"][number] == _mark(packet)


def build_index(header: Header, tick: Callable[[], None]) -> Index:
    """Demux the file, and decode it as well if its packets' times do not tell its frames."""
    table, base, container = _list_packets(header, tick)
    shown = _frames_by_packets(header, table, container)
    if shown is None:
        shown = np.fromiter(_frames_by_decoding(header, tick), np.int64)
    if not len(shown):
        raise damage.error(header.path, 0, "the file holds no frame")
    return Index(table, shown, _timeline(table, shown, base, header.rate))


def decode(
    decoder: av.VideoCodecContext, numbered: Iterable[tuple[int, av.Packet]]
) -> Iterator[av.VideoFrame]:
    """Yield frames whose `pts` is the number of the packet they came from."""
    for number, packet in numbered:
        packet.pts = packet.dts = number
        yield from decoder.decode(packet)
    yield from decoder.decode(None)


def _list_packets(header: Header, tick: Callable[[], None]) -> tuple[np.ndarray, Fraction, str]:
    rows = []
    with open_video(header.path) as (container, stream), complaints() as logged:
        inspector = damage.Inspector(header, container, stream, logged)
        try:
            for packet in packets(container, stream):
                inspector.see(packet)
                times = _or(packet.pts, NO_TIME), _or(packet.dts, NO_TIME), packet.duration or 0
                rows.append(
                    (*times, _or(packet.pos, -1), _mark(packet), packet.is_keyframe, packet.is_discard)
                )
                tick()
            inspector.finish()
        except FAULTS as error:
            raise damage.error(header.path, inspector.frames, cause(error)) from error
        return np.array(rows, _PACKET), time_base(stream), container.format.name.split(",")[0]


def _frames_by_packets(header: Header, table: np.ndarray, container: str) -> np.ndarray | None:
    visible = np.flatnonzero(~table["hidden"])
    if (header.intra_only and table["key"].all()) or (header.codec == "ffv1" and table["key"][0]):
        return visible
    times = table["pts"][visible]
    may_hold_fields = header.interlaced and header.codec != "mpeg2video"
    plain = container in _TIMED_FORMATS and header.codec in _PLAIN_CODECS and not may_hold_fields
    if not plain or NO_TIME in times or len(np.unique(times)) < len(times):
        return None
    if container == "mpegts" and (np.diff(table["dts"]) < 0).any():  # recordings joined end to end
        return None
    shown = visible[np.argsort(times)]
    # A file cut out of a longer one may open with frames that no decoder can show.
    opening = np.fromiter(islice(_frames_by_decoding(header, lambda: None), 3), np.int64)
    return shown if np.array_equal(opening, shown[:3]) else None


def _frames_by_decoding(header: Header, tick: Callable[[], None]) -> Iterator[int]:
    count = 0
    with open_video(header.path) as (container, stream):
        numbered = dropwhile(lambda pair: not pair[1].is_keyframe, enumerate(packets(container, stream)))
        try:
            for frame in decode(start_decoder(stream), numbered):
                if frame.pts is None:
                    raise MediaError(f"{header.path}: its frames cannot be told apart; convert it to FFV1")
                yield frame.pts
                count += 1
                tick()
        except FAULTS as error:
            raise damage.error(header.path, count, cause(error)) from error


def _timeline(table: np.ndarray, shown: np.ndarray, base: Fraction, rate: Fraction) -> Timeline:
    """Return the frames' own times, mended only where they are missing or run backwards."""
    stamps = _mended(table["pts"][shown], 1 / rate / base)
    last = table["duration"][shown[-1]] or max(1, round(1 / rate / base))
    return Timeline(np.append(stamps, stamps[-1] + last), base)


def _mended(stamps: np.ndarray, step: Fraction) -> np.ndarray:
    steady = np.arange(len(stamps)) * step.numerator // step.denominator
    if NO_TIME in stamps:
        return steady
    if (np.diff(stamps) > -16 * float(step)).all():
        stamps = np.sort(stamps)  # the container may know decoding order only, as AVI does
    gaps = np.diff(stamps)
    if (gaps > float(step) / 100).all():
        return stamps
    if np.abs(stamps - stamps[0] - steady).max() < 2 * float(step):  # FFmpeg's guesses, as in MPEG-PS
        return stamps[0] + steady
    return np.cumsum([stamps[0], *np.where(gaps > 0, gaps, max(1, round(step)))])


def _mark(packet: av.Packet) -> int:
    """Know a packet by its size and ends, as its position and time can differ after a seek."""
    data = memoryview(packet)
    return packet.size << 32 | zlib.crc32(data[-512:], zlib.crc32(data[:512]))


def _or(value: int | None, missing: int) -> int:
    return missing if value is None else value
