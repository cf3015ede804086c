"""A video file's tracks other than its picture."""

import hashlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
from av.stream import Disposition, Stream

from vinbatch.media.reel import Header
from vinbatch.media.video.clock import Recording, RecordingLocator
from vinbatch.media.video.demux import fraction, open_video, opening, time_base, whole_packets

IN_STEP = 0.002  # seconds; Matroska rounds both a track's delay and its times
# QuickTime text becomes SubRip in Matroska, and MP4 has one code for all layers of MPEG audio.
_SAME_CODEC = {"mov_text": "subrip", "mp1": "mp3", "mp2": "mp3"}


@dataclass(frozen=True)
class Track:
    index: int
    kind: str
    codec: str
    is_timecode: bool
    speakers: str = ""  # see `speaker_labels`
    language: str = ""

    @property
    def coding(self) -> str:
        """The kind and the codec, under one name for codecs that containers report differently."""
        return f"{self.kind} {_SAME_CODEC.get(self.codec, self.codec)}"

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


def track_starts(path: Path, indexes: Collection[int]) -> tuple[float, ...]:
    """Return the time of each track's first packet, in seconds."""
    found: dict[int, float] = {}
    with open_video(path) as (container, _):
        for packet in opening(container, *(container.streams[index] for index in indexes)):
            found.setdefault(packet.stream.index, _seconds(packet))
    return tuple(found.values())


def speaker_labels(stream: Stream) -> str:
    """Return a sound track's channel layout, such as "5.1(side)". It is "" if unstated, mono or stereo."""
    if not isinstance(stream, av.AudioStream) or stream.codec_context is None:
        return ""
    name = stream.codec_context.layout.name
    return "" if name in ("mono", "stereo") or name.endswith(" channels") else name


def plain_text(packet: bytes) -> bytes:
    """Return a QuickTime subtitle's text, without its length and styling."""
    return packet[2 : 2 + int.from_bytes(packet[:2])]


def differences(
    source: Header, output: Header, kept: Collection[int], shift: Fraction, recordings: Sequence[Recording]
) -> Iterator[str]:
    """Describe how `output`, `shift` seconds earlier, fails to hold the source's `kept` tracks."""
    expected, found = (
        [track for track in list_tracks(source.path) if track.index in kept],
        list_tracks(output.path),
    )
    copies = []
    for track in expected:
        copy = next((other for other in found if other.coding == track.coding and other not in copies), None)
        if copy is None:
            yield f"the source's {track} is missing"
            return
        copies.append(copy)
    before, after = _contents(source, expected, recordings), _contents(output, copies, ())
    for track, was, now in zip(expected, before, after, strict=True):
        if was.checksum != now.checksum:
            yield f"the source's {track} is altered or incomplete"
        elif track.kind != "cover art" and abs(offset := now.start + float(shift) - was.start) > IN_STEP:
            yield f"the source's {track} is out of step by {offset:+.3f} s"


def _contents(header: Header, tracks: list[Track], recordings: Sequence[Recording]) -> list[_Content]:
    codecs = {track.index: track.codec for track in tracks}
    hashes = {index: hashlib.sha256() for index in codecs}
    first: dict[int, float] = {}
    locator = RecordingLocator(recordings)
    with open_video(header.path) as (container, _):
        for packet in whole_packets(header, container, *(container.streams[index] for index in codecs)):
            index, offset = packet.stream.index, locator.offset(packet)
            if payload := _payload(codecs[index], bytes(packet)):
                hashes[index].update(payload)
                first.setdefault(index, _seconds(packet) + float(offset))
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
    kind = "cover art" if stream.disposition & Disposition.attached_pic else stream.type
    language = (stream.language or "").replace("und", "")
    return Track(stream.index, kind, label, is_timecode, speaker_labels(stream), language)
