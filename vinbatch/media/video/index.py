"""A video's index: its packets in file order, which of them gives each frame, and each frame's format."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice, pairwise
from pathlib import Path

import av
import numpy as np

from vinbatch.job.errors import MediaError
from vinbatch.job.files import atomic
from vinbatch.media.errors import MEDIA_EXCEPTIONS, capture_ffmpeg_errors, error_reason
from vinbatch.media.metadata import AncillaryData, FormatChange, FrameFormat
from vinbatch.media.reel import FrameTimes, Header
from vinbatch.media.video.clock import BROADCAST_CONTAINERS, Recording, find_clock_jumps, join_recordings
from vinbatch.media.video.demux import (
    PacketChecker,
    container_name,
    damaged_frame_error,
    demux_packets,
    make_decoder,
    open_video,
    stream_time_base,
)
from vinbatch.media.video.frame_formats import FormatScanner, complete_formats
from vinbatch.media.video.packet_structure import PacketStructure

INDEX_VERSION = 3
NO_TIMESTAMP = np.iinfo(np.int64).min
# Columns of the packet table. "pos" is the offset in the file, and "mark" the `_packet_signature`.
_INTEGER_COLUMNS = ("pts", "dts", "duration", "pos", "mark")
# "hidden": by an edit list. "restart": the decoder is drained and reset first. "skip": cannot be decoded.
# "entry": a long-GOP stream can be cut and joined here.
_FLAG_COLUMNS = ("key", "hidden", "entry", "restart", "skip")
_PACKET_DTYPE = np.dtype(
    [*((name, "i8") for name in _INTEGER_COLUMNS), *((name, "?") for name in _FLAG_COLUMNS)]
)
# Containers whose packets are whole and have presentation times, and codecs with one packet per frame.
_TIMED_CONTAINERS = {"mov", "matroska", "mxf"}
_ONE_PACKET_PER_FRAME = {"h264", "hevc"}
_CORRUPT_FLAG_LEAD = 3  # packets by which the demuxer's flag for a break in a transport stream may come early


@dataclass(frozen=True, eq=False)
class VideoIndex:
    """A table of a video's packets in file order, with the packet, time and format of each frame."""

    packets: np.ndarray
    frame_packets: np.ndarray  # for each frame, the number of its packet
    timeline: FrameTimes
    runs: list[FormatChange]  # the format of frame 0, and of each frame that differs from the one before
    ancillary: list[AncillaryData]
    recordings: list[Recording]  # empty unless the clock jumps
    truncation: str  # why the file is taken to stop early, or ""

    def save(self, file: Path) -> None:
        """Write the index to a NumPy .npz file, atomically."""
        details = {
            "runs": [(frame, *found) for frame, found in self.runs],
            "extras": [(kind, frame, sample.hex()) for kind, frame, sample in self.ancillary],
            "recordings": self.recordings,
            "truncation": self.truncation,
        }
        with atomic(file, durable=False) as partial, partial.open("wb") as handle:
            np.savez(
                handle,
                packets=self.packets,
                frame_packets=self.frame_packets,
                stamps=self.timeline.stamps,
                base=self.timeline.base.as_integer_ratio(),
                details=np.frombuffer(json.dumps(details, default=str).encode(), np.uint8),
            )

    @classmethod
    def load(cls, file: Path) -> VideoIndex | None:
        """Return the stored index, or None if it is missing or damaged."""
        try:
            with file.open("rb") as handle, np.load(handle) as stored:
                details = json.loads(stored["details"].tobytes())
                return cls(
                    stored["packets"],
                    stored["frame_packets"],
                    FrameTimes(stored["stamps"], Fraction(*stored["base"].tolist())),
                    [
                        FormatChange(frame, FrameFormat._make([*rest, sar and Fraction(sar), tuple(colour)]))
                        for frame, *rest, sar, colour in details["runs"]
                    ],
                    [
                        AncillaryData(kind, frame, bytes.fromhex(sample))
                        for kind, frame, sample in details["extras"]
                    ],
                    [Recording._make([*rest, Fraction(offset)]) for *rest, offset in details["recordings"]],
                    details["truncation"],
                )
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def find_packet(self, packet: av.Packet) -> int | None:
        """Return the row of `packet` in the packet table, or None if it cannot be identified for certain."""
        same = np.flatnonzero(self.packets["mark"] == _packet_signature(packet))
        for column, value in (("pos", packet.pos), ("pts", packet.pts)):
            if len(same) > 1:
                same = same[self.packets[column][same] == value]
        return int(same[0]) if len(same) == 1 else None

    @property
    def is_intra_only(self) -> bool:
        """Whether every packet is a key frame."""
        return bool(self.packets["key"].all())

    @property
    def frame_sizes(self) -> np.ndarray:
        """The size in bytes of each frame's packet, as a (frames,) int64 array."""
        return self.packets["mark"][self.frame_packets] >> 32

    def find_clock_restart(self) -> int | None:
        """Return the first frame whose time jumps back by over a second, or None. Joins do not count."""
        stamps = self.packets["pts"][self.frame_packets]
        if NO_TIMESTAMP in stamps or self.recordings:
            return None
        jumps = np.flatnonzero(np.diff(stamps) * float(self.timeline.base) < -1)
        return int(jumps[0]) + 1 if len(jumps) else None

    def matches_packet(self, number: int, packet: av.Packet) -> bool:
        """Return whether row `number` of the packet table describes `packet`."""
        return number < len(self.packets) and self.packets["mark"][number] == _packet_signature(packet)


def build_index(header: Header, tick: Callable[[], None]) -> VideoIndex:
    """Index a video by demuxing it. It is decoded too if its packets do not show its frames and formats."""
    with open_video(header.path) as (_, stream):
        return _IndexBuilder(header, FormatScanner(header, make_decoder(stream)), tick).build()


def decode_numbered_packets(
    decoder: av.VideoCodecContext, numbered: Iterable[tuple[int, av.Packet]], table: np.ndarray
) -> Iterator[av.VideoFrame]:
    """Decode (number, packet) pairs, and yield frames whose `pts` is the number of their packet.

    `table` is `VideoIndex.packets`. It says which packets to skip, and where to reset the decoder.
    """
    for number, packet in numbered:
        if table["restart"][number]:
            yield from decoder.decode(None)
            decoder.flush_buffers()
        if not table["skip"][number]:
            packet.pts = packet.dts = number
            yield from decoder.decode(packet)
    yield from decoder.decode(None)


class _IndexBuilder:
    """The passes over one file that make its index."""

    def __init__(self, header: Header, scanner: FormatScanner, tick: Callable[[], None]) -> None:
        self._header, self._scanner, self._tick = header, scanner, tick
        self._truncation = ""
        self._breaks: list[int] = []  # packets near which a transport stream's continuity counter jumps
        self._jumps: list[int] = []  # packets that start a joined recording

    def build(self) -> VideoIndex:
        """Run the passes that this file needs, and return its index."""
        self._list_packets()
        if not self._table["key"].any():
            raise damaged_frame_error(self._header.path, 0, self._truncation or "the file holds no frame")
        self._mark_joins()
        frame_packets = self._frames_from_packets()
        if frame_packets is None:
            frame_packets = self._frames_from_decoding()
        if not len(frame_packets):
            raise damaged_frame_error(self._header.path, 0, self._truncation or "the file holds no frame")
        recordings, stamps = self._join_clocks(frame_packets)
        stamps = _repair_timestamps(stamps, self._step)
        last = self._table["duration"][frame_packets[-1]] or max(1, round(self._step))
        timeline = FrameTimes(np.append(stamps, stamps[-1] + last), self._base)
        ancillary = [
            extra._replace(frame=int(np.argmax(frame_packets == extra.frame)))
            for extra in self._scanner.ancillary.values()
        ]
        runs = complete_formats(self._header, self._format_runs(frame_packets))
        return VideoIndex(self._table, frame_packets, timeline, runs, ancillary, recordings, self._truncation)

    def _list_packets(self) -> None:
        """Fill the table of packets, leaving out a last packet that is incomplete."""
        rows: list[tuple[int, ...]] = []
        header = self._header
        with open_video(header.path) as (container, stream), capture_ffmpeg_errors() as logged:
            self._base, self._container = stream_time_base(stream), container_name(container)
            self._step = 1 / header.rate / self._base  # of one frame, in ticks
            self._structure = PacketStructure(header.codec, stream.codec_context.extradata or b"")
            inspector = PacketChecker(header, container, stream, logged)
            try:
                for packet in inspector.check_packets(demux_packets(container, stream)):
                    times = (
                        _value_or(packet.pts, NO_TIMESTAMP),
                        _value_or(packet.dts, NO_TIMESTAMP),
                        packet.duration or 0,
                    )
                    flags = packet.is_keyframe, packet.is_discard, *self._structure.add(packet), False
                    self._breaks += [len(rows)] * packet.is_corrupt
                    self._scanner.add_packet(len(rows), packet)
                    rows.append((*times, _value_or(packet.pos, -1), _packet_signature(packet), *flags))
                    self._tick()
            except MEDIA_EXCEPTIONS as error:
                raise damaged_frame_error(header.path, inspector.frames, error_reason(error)) from error
        self._table, self._truncation = np.array(rows, _PACKET_DTYPE), inspector.truncation

    def _mark_joins(self) -> None:
        """Find where recordings were joined, and skip what comes before each one's first key frame."""
        table = self._table
        if self._container in BROADCAST_CONTAINERS:
            seconds = np.where(table["dts"] == NO_TIMESTAMP, np.nan, table["dts"] * float(self._base))
            self._jumps = find_clock_jumps(self._header.path, seconds, self._tick)
        table["restart"][self._jumps] = True
        for start, stop in pairwise([0, *self._jumps, len(table)]):
            table["skip"][start:stop] = ~np.logical_or.accumulate(table["key"][start:stop])
        starts_afresh = np.append(table["key"] | table["restart"], True)
        for number in self._breaks:
            if not starts_afresh[number : number + _CORRUPT_FLAG_LEAD + 1].any():
                raise damaged_frame_error(self._header.path, number, "its packet is incomplete")

    def _frames_from_packets(self) -> np.ndarray | None:
        """Return each frame's packet number if that and the formats are certain without a full decode."""
        header, table = self._header, self._table
        visible = np.flatnonzero(~table["hidden"])
        if header.codec == "ffv1" and table["key"][0]:
            return visible
        if header.intra_only and header.codec != "mpeg2video" and table["key"].all():
            return visible
        if self._container in _TIMED_CONTAINERS and (order := self._structure.display_order()) is not None:
            return self._if_opening_agrees(order[~table["hidden"][order]])
        times = table["pts"][visible]
        plain = (
            self._container in _TIMED_CONTAINERS
            and header.codec in _ONE_PACKET_PER_FRAME
            and not header.interlaced
        )
        if (
            not plain
            or NO_TIMESTAMP in times
            or len(np.unique(times)) < len(times)
            or self._scanner.has_user_data
        ):
            return None
        frame_packets = self._if_opening_agrees(visible[np.argsort(times)])
        return frame_packets if frame_packets is not None and self._key_frames_agree() else None

    def _if_opening_agrees(self, frame_packets: np.ndarray) -> np.ndarray | None:
        """Return `frame_packets` if the first decoded frames are as it says, and note their format.

        A file cut out of a longer one may open with frames that no decoder can show.
        """
        opening = list(islice(self._decode_all(), 3))
        for frame in opening:
            self._scanner.add_frame(frame.pts or 0, frame)
        return frame_packets if [frame.pts for frame in opening] == frame_packets[:3].tolist() else None

    def _key_frames_agree(self) -> bool:
        """Decode the key frames alone, where a new format must begin, and say whether all have one format."""
        with open_video(self._header.path) as (container, stream):
            for number, packet in zip(
                range(len(self._table)), demux_packets(container, stream), strict=False
            ):
                if packet.is_keyframe:
                    self._scanner.add_key_packet(number, packet)
                    self._tick()
        return self._scanner.is_uniform

    def _frames_from_decoding(self) -> np.ndarray:
        """Decode every frame, note its format, and return each frame's packet number."""
        frame_packets = []
        for frame in self._decode_all():
            assert frame.pts is not None
            self._scanner.add_frame(frame.pts, frame)
            frame_packets.append(frame.pts)
            self._tick()
        return np.array(frame_packets, np.int64)

    def _decode_all(self) -> Iterator[av.VideoFrame]:
        """Yield every whole frame, roughly decoded. A recording's last packet is skipped if it is cut off."""
        path, table, count = self._header.path, self._table, 0
        with open_video(path) as (container, stream):
            decoder = make_decoder(stream)
            decoder.options = {**decoder.options, "skip_loop_filter": "all", "skip_idct": "all"}
            source = demux_packets(container, stream)
            for start, stop in pairwise([0, *self._jumps, len(table)]):
                may_be_cut = self._container not in _TIMED_CONTAINERS
                numbered = zip(range(start, stop), source, strict=False)
                try:
                    for frame in self._decode_recording(decoder, numbered, stop - 1 if may_be_cut else None):
                        yield frame
                        count += 1
                except MEDIA_EXCEPTIONS as error:
                    raise damaged_frame_error(path, count, error_reason(error)) from error

    def _decode_recording(
        self, decoder: av.VideoCodecContext, numbered: Iterator[tuple[int, av.Packet]], last: int | None
    ) -> Iterator[av.VideoFrame]:
        """Yield one recording's frames. If packet number `last` proves damaged, mark it to be skipped."""
        current = None

        def track_number() -> Iterator[tuple[int, av.Packet]]:
            """Pass the packets on, remembering the number of the one being decoded."""
            nonlocal current
            for number, packet in numbered:
                current = number
                yield number, packet

        def decode_to_end() -> Iterator[av.VideoFrame]:
            """Decode, and drain the decoder even if it rejects the last packet."""
            try:
                yield from decode_numbered_packets(decoder, track_number(), self._table)
            except av.FFmpegError:
                if last is None or current != last:
                    raise
                self._skip_cut_packet(last)
                yield from decoder.decode(None)

        for frame in decode_to_end():
            if frame.pts is None:
                raise MediaError(f"{self._header.path}: its frames cannot be told apart; convert it to FFV1")
            if frame.pts == last and frame.is_corrupt:
                self._skip_cut_packet(frame.pts)
            else:
                yield frame
        decoder.flush_buffers()

    def _skip_cut_packet(self, number: int) -> None:
        """Mark a packet in which its recording stops, so that readers do not decode it."""
        self._table["skip"][number] = True
        if number == len(self._table) - 1:
            self._truncation = self._truncation or "the file ends inside this frame"

    def _join_clocks(self, frame_packets: np.ndarray) -> tuple[list[Recording], np.ndarray]:
        """Return the joined recordings, if any, and the frames' times in ticks on one continuous clock."""
        stamps, base = self._table["pts"][frame_packets], float(self._base)
        if not self._jumps:
            return [], stamps
        owners = np.searchsorted(self._jumps, frame_packets, side="right")
        parts, recordings = [], []
        for owner in np.unique(owners):
            part = stamps[owners == owner]
            known = np.flatnonzero(part != NO_TIMESTAMP)
            late = part[known[0]] - round(int(known[0]) * self._step) if 0 < len(known) < len(part) else 0
            parts.append(_repair_timestamps(part, self._step) + late)
            positions = self._table["pos"][: [0, *self._jumps][owner] + 1]
            end = float(int(parts[-1][-1]) + self._step) * base
            recordings.append(Recording(int(positions.max()), int(parts[-1][0]) * base, end))
        recordings = join_recordings(self._header.path, recordings, self._header.rate, self._tick)
        offsets = (round(recording.offset / self._base) for recording in recordings)
        return recordings, np.concatenate([part + ticks for part, ticks in zip(parts, offsets, strict=True)])

    def _format_runs(self, frame_packets: np.ndarray) -> list[FormatChange]:
        """Return the first frame of each run of frames that state one format."""
        runs: list[FormatChange] = []
        for frame, number in enumerate(frame_packets.tolist()):
            found = self._scanner.formats.get(number)
            if found and not (runs and found is runs[-1].format):
                runs.append(FormatChange(frame if runs else 0, found))
        return runs or [FormatChange(0, self._header.frame_format)]


def _repair_timestamps(stamps: np.ndarray, step: Fraction) -> np.ndarray:
    """Return strictly rising timestamps in place of missing, unordered or repeated ones.

    `step` is the duration of one frame, in the units of `stamps`.
    """
    steady = np.arange(len(stamps)) * step.numerator // step.denominator
    if NO_TIMESTAMP in stamps:
        return steady
    if (np.diff(stamps) > -16 * float(step)).all():
        stamps = np.sort(stamps)  # the container may know decoding order only, as AVI does
    gaps = np.diff(stamps)
    if (gaps > float(step) / 100).all():
        return stamps
    if np.abs(stamps - stamps[0] - steady).max() < 2 * float(step):  # FFmpeg's guesses, as in MPEG-PS
        return stamps[0] + steady
    return np.cumsum([stamps[0], *np.where(gaps > 0, gaps, max(1, round(step)))])


def _packet_signature(packet: av.Packet) -> int:
    """Return a packet's size (high 32 bits) and a CRC of its two ends (low 32 bits).

    This identifies a packet after a seek, when its position and time may be reported differently.
    """
    data = memoryview(packet)
    return packet.size << 32 | zlib.crc32(data[-512:], zlib.crc32(data[:512]))


def _value_or(value: int | None, missing: int) -> int:
    """Return `value`, or `missing` if it is None."""
    return missing if value is None else value
