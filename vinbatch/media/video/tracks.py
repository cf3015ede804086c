"""A video file's tracks other than its picture."""

import hashlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
from av.stream import Stream

from vinbatch.media.video.demux import fraction, open_video, opening, packets, time_base

IN_STEP = 0.002  # seconds; Matroska rounds both a track's delay and its times


@dataclass(frozen=True)
class Track:
    index: int
    kind: str
    codec: str
    is_timecode: bool

    @property
    def coding(self) -> str:
        """The codec, with QuickTime text counted as the SubRip that it becomes in Matroska."""
        return "subrip" if self.codec == "mov_text" else self.codec

    def __str__(self) -> str:
        return f"{self.kind} track {self.index} ({self.codec})"


@dataclass(frozen=True)
class _Content:
    """What a track holds, however a container cuts it into packets."""

    checksum: bytes
    start: float  # seconds


def list_tracks(path: Path) -> list[Track]:
    with open_video(path) as (container, picture):
        tracks = [_track(stream) for stream in container.streams if stream.index != picture.index]
        titles = bool(container.chapters()) and "mov" in container.format.name  # QuickTime's are a track
        return [track for track in tracks if not (titles and track.codec == "bin_data")]


def chapters(path: Path) -> list[tuple[int, str]]:
    """Return each chapter's start in milliseconds, and its title."""
    with open_video(path) as (container, _):
        return [
            (
                round(1000 * found["start"] * (fraction(found["time_base"]) or 0)),
                found["metadata"].get("title", ""),
            )
            for found in container.chapters()
        ]


def starts(path: Path, indexes: Collection[int]) -> tuple[float, ...]:
    """Return the time of each track's first packet, in seconds."""
    found: dict[int, float] = {}
    with open_video(path) as (container, _):
        for packet in opening(container, *(container.streams[index] for index in indexes)):
            found.setdefault(packet.stream.index, _seconds(packet))
    return tuple(found.values())


def plain_text(packet: bytes) -> bytes:
    """Return a QuickTime subtitle's text, without its length and styling."""
    return packet[2 : 2 + int.from_bytes(packet[:2])]


def differences(source: Path, output: Path, kept: Collection[int], shift: Fraction) -> Iterator[str]:
    """Describe how `output`, `shift` seconds earlier, fails to hold the source's `kept` tracks."""
    expected, found = [track for track in list_tracks(source) if track.index in kept], list_tracks(output)
    copies = []
    for track in expected:
        copy = next((other for other in found if other.coding == track.coding and other not in copies), None)
        if copy is None:
            yield f"the source's {track} is missing"
            return
        copies.append(copy)
    for track, was, now in zip(expected, _contents(source, expected), _contents(output, copies), strict=True):
        if was.checksum != now.checksum:
            yield f"the source's {track} is altered or incomplete"
        elif abs(offset := now.start + float(shift) - was.start) > IN_STEP:
            yield f"the source's {track} is out of step by {offset:+.3f} s"


def _contents(path: Path, tracks: list[Track]) -> list[_Content]:
    codecs = {track.index: track.codec for track in tracks}
    hashes = {index: hashlib.sha256() for index in codecs}
    first: dict[int, float] = {}
    with open_video(path) as (container, _):
        for packet in packets(container, *(container.streams[index] for index in codecs)):
            index = packet.stream.index
            if payload := _payload(codecs[index], bytes(packet)):
                hashes[index].update(payload)
                first.setdefault(index, _seconds(packet))
    return [_Content(hashes[index].digest(), first.get(index, 0.0)) for index in codecs]


def _seconds(packet: av.Packet) -> float:
    return float((packet.pts or 0) * time_base(packet.stream))


def _payload(codec: str, packet: bytes) -> bytes:
    """Leave out what muxers add or take away: AAC's transport header, and all but a subtitle's text."""
    if codec == "aac" and packet[0] == 0xFF and packet[1:2] >= b"\xf0":
        return packet[7 if packet[1] & 1 else 9 :]
    return plain_text(packet) if codec == "mov_text" else packet


def _track(stream: Stream) -> Track:
    context = stream.codec_context
    codec = context.codec.canonical_name if context else getattr(stream, "name", None)
    is_timecode = stream.type == "data" and "timecode" in stream.metadata
    label = codec or ("timecode" if is_timecode else stream.metadata.get("handler_name", "unknown"))
    return Track(stream.index, stream.type, label, is_timecode)
