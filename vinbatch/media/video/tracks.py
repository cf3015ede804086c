"""Listing and comparing the tracks of a video file other than its main video track."""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
from av.stream import Disposition, Stream

from vinbatch.media.reel import Header
from vinbatch.media.video.clock import Recording, RecordingLocator
from vinbatch.media.video.demux import (
    demux_complete_packets,
    demux_first_packets,
    open_video,
    stream_time_base,
    to_fraction,
)

SYNC_TOLERANCE = 0.002  # seconds; Matroska rounds both a track's delay and its times
# QuickTime text becomes SubRip in Matroska, and MP4 has one code for all layers of MPEG audio.
_EQUIVALENT_CODECS = {"mov_text": "subrip", "mp1": "mp3", "mp2": "mp3"}
# Tags that describe the source's container or its coding, and would be untrue of the output.
_STALE_TAGS = {"major_brand", "minor_version", "compatible_brands", "encoder", "duration", "vendor_id"}
_STALE_TAGS |= {"timecode", "alpha_mode"}
_STALE_TAG_PREFIXES = ("_statistics", "bps", "number_of_")


@dataclass(frozen=True)
class TrackInfo:
    """The description of one audio, subtitle, data or cover art track of a video file."""

    index: int
    kind: str
    codec: str
    is_timecode: bool
    speakers: str = ""  # see `speaker_labels`
    language: str = ""

    @property
    def coding(self) -> str:
        """The kind and the codec, under one name for codecs that containers report differently."""
        return f"{self.kind} {_EQUIVALENT_CODECS.get(self.codec, self.codec)}"

    def __str__(self) -> str:
        """Return the track's name for messages, such as "audio track 1 (aac)"."""
        return f"{self.kind} track {self.index} ({self.codec})"


@dataclass(frozen=True)
class _TrackDigest:
    """The checksum and start time of a track's data, however a container divides it into packets."""

    checksum: bytes
    start: float  # seconds


def list_tracks(path: Path) -> list[TrackInfo]:
    """Describe all tracks of a video file other than its main video track and its chapter titles."""
    with open_video(path) as (container, picture):
        tracks = [_describe_stream(stream) for stream in container.streams if stream.index != picture.index]
        titles = bool(container.chapters()) and "mov" in container.format.name  # QuickTime's are a track
        return [track for track in tracks if not (titles and track.codec == "bin_data")]


def read_chapters(path: Path) -> list[tuple[int, str]]:
    """Return each chapter's start in milliseconds, and its title."""
    with open_video(path) as (container, _):
        return [
            (
                round(1000 * found["start"] * (to_fraction(found["time_base"]) or 0)),
                found["metadata"].get("title", ""),
            )
            for found in container.chapters()
        ]


def read_track_starts(path: Path, indexes: Collection[int]) -> tuple[float, ...]:
    """Return the time in seconds of the first packet of each track in `indexes`."""
    found: dict[int, float] = {}
    with open_video(path) as (container, _):
        for packet in demux_first_packets(container, *(container.streams[index] for index in indexes)):
            found.setdefault(packet.stream.index, _presentation_seconds(packet))
    return tuple(found.values())


def speaker_labels(stream: Stream) -> str:
    """Return a sound track's channel layout, such as "5.1(side)". It is "" if unstated, mono or stereo."""
    if not isinstance(stream, av.AudioStream) or stream.codec_context is None:
        return ""
    name = stream.codec_context.layout.name
    return "" if name in ("mono", "stereo") or name.endswith(" channels") else name


def quicktime_subtitle_text(packet: bytes) -> bytes:
    """Return a QuickTime subtitle's text, without its length and styling."""
    return packet[2 : 2 + int.from_bytes(packet[:2])]


def compare_tracks(
    source: Header, output: Header, kept: Collection[int], shift: Fraction, recordings: Sequence[Recording]
) -> Iterator[str]:
    """Yield a message for each `kept` track that is missing, altered or out of sync in the output.

    The output is expected to be `shift` seconds earlier than the source.
    """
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
    before, after = _digest_tracks(source, expected, recordings), _digest_tracks(output, copies, ())
    for track, was, now in zip(expected, before, after, strict=True):
        if was.checksum != now.checksum:
            yield f"the source's {track} is altered or incomplete"
        elif (
            track.kind != "cover art" and abs(offset := now.start + float(shift) - was.start) > SYNC_TOLERANCE
        ):
            yield f"the source's {track} is out of step by {offset:+.3f} s"


def _digest_tracks(
    header: Header, tracks: list[TrackInfo], recordings: Sequence[Recording]
) -> list[_TrackDigest]:
    """Read a file's `tracks`, and return the checksum and start time of each."""
    codecs = {track.index: track.codec for track in tracks}
    hashes = {index: hashlib.sha256() for index in codecs}
    first: dict[int, float] = {}
    locator = RecordingLocator(recordings)
    with open_video(header.path) as (container, _):
        for packet in demux_complete_packets(
            header, container, *(container.streams[index] for index in codecs)
        ):
            index, offset = packet.stream.index, locator.offset(packet)
            if payload := _payload(codecs[index], bytes(packet)):
                hashes[index].update(payload)
                first.setdefault(index, _presentation_seconds(packet) + float(offset))
    return [_TrackDigest(hashes[index].digest(), first.get(index, 0.0)) for index in codecs]


def _presentation_seconds(packet: av.Packet) -> float:
    """Return a packet's presentation time in seconds, or 0 if it has none."""
    return float((packet.pts or 0) * stream_time_base(packet.stream))


def _payload(codec: str, packet: bytes) -> bytes:
    """Return a packet's data without what muxers add or remove: ADTS headers and subtitle styling."""
    if codec == "aac" and packet[0] == 0xFF and packet[1:2] >= b"\xf0":
        return packet[7 if packet[1] & 1 else 9 :]
    return quicktime_subtitle_text(packet) if codec == "mov_text" else packet


def _describe_stream(stream: Stream) -> TrackInfo:
    """Return the kind, codec, speaker labels and language of a stream."""
    context = stream.codec_context
    codec = context.codec.canonical_name if context else getattr(stream, "name", None)
    is_timecode = stream.type == "data" and "timecode" in stream.metadata
    label = codec or ("timecode" if is_timecode else stream.metadata.get("handler_name", "unknown"))
    kind = "cover art" if stream.disposition & Disposition.attached_pic else stream.type
    language = (stream.language or "").replace("und", "")
    return TrackInfo(stream.index, kind, label, is_timecode, speaker_labels(stream), language)


def hidden_audio_seconds(stream: Stream) -> Fraction:
    """Return how many seconds of sound an edit list hides, such as an AAC encoder's priming."""
    if stream.type != "audio" or "mov" not in stream.container.format.name or not len(stream.index_entries):
        return Fraction(0)
    return max(0, -stream.index_entries[0].timestamp) * stream_time_base(stream)


def without_stale_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """Return `tags` without those that describe the source's container or coding, such as "encoder"."""
    return {
        key: value
        for key, value in tags.items()
        if key.lower() not in _STALE_TAGS and not key.lower().startswith(_STALE_TAG_PREFIXES)
    }
