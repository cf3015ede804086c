"""A video file's tracks other than its picture."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from av.stream import Stream

from vinbatch.media.video.demux import open_video, packets, time_base


@dataclass(frozen=True)
class Track:
    index: int
    kind: str
    codec: str
    is_timecode: bool

    def __str__(self) -> str:
        return f"{self.kind} track {self.index} ({self.codec})"


@dataclass(frozen=True)
class Content:
    """What a track holds, however a container cuts it into packets."""

    size: int
    checksum: str
    start: float | None  # seconds


def list_tracks(path: Path) -> list[Track]:
    with open_video(path) as (container, picture):
        return [_track(stream) for stream in container.streams if stream.index != picture.index]


def read_contents(path: Path, tracks: list[Track]) -> list[Content]:
    """Read the tracks through."""
    sizes = {track.index: 0 for track in tracks}
    hashes = {track.index: hashlib.sha256() for track in tracks}
    starts: dict[int, float] = {}
    with open_video(path) as (container, _):
        for packet in packets(container, *(container.streams[track.index] for track in tracks)):
            index = packet.stream.index
            sizes[index] += packet.size
            hashes[index].update(packet)
            if packet.pts is not None and index not in starts:
                starts[index] = float(packet.pts * time_base(packet.stream))
    return [Content(sizes[t.index], hashes[t.index].hexdigest(), starts.get(t.index)) for t in tracks]


def _track(stream: Stream) -> Track:
    context = stream.codec_context
    codec = context.codec.canonical_name if context else getattr(stream, "name", None)
    is_timecode = stream.type == "data" and "timecode" in stream.metadata
    label = codec or ("timecode" if is_timecode else stream.metadata.get("handler_name", "unknown"))
    return Track(stream.index, stream.type, label, is_timecode)
