"""Comparing what the demuxer and the decoder report for a source and its output.

This is the part of `verify` that shares no view of the source with the writer. It uses neither the header,
nor the formats in the index, nor the list of kept tracks: it opens both files and looks at every frame.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
from av.stream import Disposition, Stream

from vinbatch.media.av_frames import read_side_data
from vinbatch.media.metadata import BT601, SIDE_DATA_NAMES, FrameFormat, VideoTags, normalise_field_order
from vinbatch.media.video.bitstream import DvPacks
from vinbatch.media.video.clock import BROADCAST_CONTAINERS, LATEST_KEPT_START
from vinbatch.media.video.demux import (
    container_name,
    demux_packets,
    open_video,
    stream_time_base,
    to_fraction,
)
from vinbatch.media.video.frame_formats import FrameInspector

_COMPARED_BY_BYTES = ("A53_CC", "ICC_PROFILE")  # other side data has only to be present
_COLOUR_TAGS = ("colour range", "colour matrix", "colour primaries", "transfer function")
_ASPECT_TOLERANCE = 0.011  # as a fraction; WebM rounds the display size to whole pixels
_SYNC_TOLERANCE = 0.1  # seconds, between the ends of sound and picture
_LONGEST_PAUSE = 10  # seconds; an output in which every track pauses for longer holds a jump of the clock


class AnnouncedLosses:
    """The losses that a run warned of: `"alpha" in losses` is true if a warning names the source's alpha."""

    def __init__(self, warnings: Iterable[str]) -> None:
        self._subjects = [warning.partition("the source's ")[2] for warning in warnings]

    def __contains__(self, name: str) -> bool:
        """Return whether a warning names `name` as something of the source's."""
        return any(re.search(rf"\b{re.escape(name)}\b", subject) for subject in self._subjects)


class FrameComparer:
    """Compares two videos' decoded frames, pair by pair: format, captions and other side data."""

    def __init__(self, source: Path, output: Path, announced: AnnouncedLosses) -> None:
        self._source, self._output, self._announced = _FrameLog(source), _FrameLog(output), announced
        self._has_fields = False  # whether any frame of the source so far was interlaced

    def compare(self, number: int, was: av.VideoFrame, now: av.VideoFrame) -> Iterator[str]:
        """Describe each unannounced difference in frame `number`. Give every pair, in order."""
        old, new = self._source.add(was), self._output.add(now)
        for name, before, after in self._format_differences(old, new):
            if name not in self._announced:
                yield f"frame {number} has another {name}: {after}, and {before} in the source"
        kept = read_side_data(now)
        for kind, data in read_side_data(was).items():
            differs = kind not in kept or (kind in _COMPARED_BY_BYTES and kept[kind] != data)
            if differs and kind in SIDE_DATA_NAMES and SIDE_DATA_NAMES[kind] not in self._announced:
                yield f"frame {number} has lost the source's {SIDE_DATA_NAMES[kind]}"

    def finish(self) -> Iterator[str]:
        """After the last frame, yield a message for the first frame whose display aspect ratio differs."""
        if "aspect ratio" in self._announced:
            return
        pairs = zip(self._source.display_aspects(), self._output.display_aspects(), strict=True)
        for number, (was, now) in enumerate(pairs):
            if abs(now / was - 1) > _ASPECT_TOLERANCE:
                yield f"frame {number} has another aspect ratio: {now}, and {was} in the source"
                return

    def _format_differences(self, old: FrameFormat, new: FrameFormat) -> Iterator[tuple[str, object, object]]:
        """Yield the name, the source's value and the output's value of each property that differs."""
        before, after = old.describe(), new.describe()
        if before["picture size"] != after["picture size"]:
            yield "picture size", before["picture size"], after["picture size"]
        # Where only the source's container says "interlaced", either reading is true to the source.
        self._has_fields |= old.interlaced
        allowed = {old.field_order} | (set() if self._has_fields else {self._source.container_field_order})
        if new.field_order not in allowed:
            yield "field order", before["field order"], after["field order"]
        if av.VideoFormat(old.pix_fmt).is_rgb or "colour description" in self._announced:
            return
        for name, unstated, was, now in zip(
            _COLOUR_TAGS, VideoTags().colour, old.colour, new.colour, strict=True
        ):
            is_bt601 = name == "colour matrix" and {was, now} == {5, BT601}
            if was not in (unstated, now) and not is_bt601:
                yield name, was, now


class _FrameLog:
    """The formats of one file's frames, completed by what its container says."""

    def __init__(self, path: Path) -> None:
        with open_video(path) as (_, stream):
            context = stream.codec_context
            self._inspector = FrameInspector(context.codec.canonical_name)
            self._container_aspect = to_fraction(stream.sample_aspect_ratio)
            self._container_colour = VideoTags(
                context.color_range, context.colorspace, context.color_primaries, context.color_trc
            ).colour
            self.container_field_order = normalise_field_order(context.field_order)
            self._flags_every_frame = context.name == "ffv1"  # its decoder applies the container's tag itself
        self._shapes: list[list] = []  # width / height, pixel aspect ratio and length of each run of frames

    def add(self, frame: av.VideoFrame) -> FrameFormat:
        """Record the next frame, and return its format."""
        found = self._inspector.read_format(frame).with_default_colour(self._container_colour)
        shape = [Fraction(found.width, found.height), found.aspect]
        if not self._shapes or self._shapes[-1][:2] != shape:
            self._shapes.append([*shape, 0])
        self._shapes[-1][2] += 1
        unflagged = normalise_field_order(0 if self._flags_every_frame else self.container_field_order)
        return found._replace(field_order=found.field_order or unflagged)

    def display_aspects(self) -> Iterator[Fraction]:
        """Yield each frame's displayed width / height. The container's counts unless the frames' changes."""
        stated = [aspect for _, aspect, _ in self._shapes if aspect]
        varies = len(set(stated)) > 1
        current = stated[0] if varies else self._container_aspect or next(iter(stated), 1)
        for shape, aspect, length in self._shapes:
            current = (aspect or current) if varies else current
            yield from [shape * current] * length


@dataclass(frozen=True)
class _ListedTrack:
    """One entry in a file's list of tracks."""

    index: int
    kind: str
    speakers: str
    language: str


def compare_containers(source: Path, output: Path, announced: AnnouncedLosses) -> Iterator[str]:
    """Describe each unannounced difference in two videos' tracks, alpha, clock and DV data."""
    yield from _compare_track_lists(_list_tracks(source), _list_tracks(output), announced)
    if _has_alpha(source) and not _has_alpha(output) and "alpha" not in announced:
        yield "the source's alpha is lost"
    with open_video(source) as (container, picture):
        is_broadcast, codec = container_name(container) in BROADCAST_CONTAINERS, picture.codec_context.name
    if is_broadcast:
        yield from _compare_clocks(source, output)
    if codec == "dvvideo":
        yield from _compare_dv_packs(source, output, announced)


def _compare_track_lists(
    source: list[_ListedTrack], output: list[_ListedTrack], announced: AnnouncedLosses
) -> Iterator[str]:
    """Describe tracks that are missing, added or labelled otherwise."""
    dropped = {track.index for track in source if f"{track.kind} track {track.index}" in announced}
    source = [track for track in source if track.index not in dropped]
    before, after = (Counter(track.kind for track in tracks) for tracks in (source, output))
    for kind in sorted(before | after):
        if before[kind] != after[kind]:
            yield f"its number of {kind} tracks is {after[kind]}, and {before[kind]} in the source"
    sound = ([track for track in tracks if track.kind == "audio"] for tracks in (source, output))
    for was, now in zip(*sound, strict=False):
        if was.speakers not in ("", now.speakers) and "speaker labels" not in announced:
            yield f"audio track {was.index} has lost the source's speaker labels ({was.speakers})"
        if was.language and not now.language and "sound language" not in announced:
            yield f"audio track {was.index} has lost the source's language ({was.language})"


def _list_tracks(path: Path) -> list[_ListedTrack]:
    """Return a file's tracks, except those that muxers make from its timecode and its chapters."""
    with open_video(path) as (container, _):
        return [
            _describe_track(stream)
            for stream in container.streams
            if stream.type != "data"
            or not ("timecode" in stream.metadata or (container.chapters() and stream.name == "bin_data"))
        ]


def _describe_track(stream: Stream) -> _ListedTrack:
    """Return a track's kind, language and speaker labels. Mono and stereo need no labels."""
    layout = (
        stream.codec_context.layout.name
        if isinstance(stream, av.AudioStream) and stream.codec_context
        else ""
    )
    return _ListedTrack(
        stream.index,
        "cover art" if stream.disposition & Disposition.attached_pic else stream.type,
        "" if re.fullmatch(r"mono|stereo|\d+ channels", layout) else layout,
        "" if stream.language == "und" else stream.language or "",
    )


def _has_alpha(path: Path) -> bool:
    """Return whether a video's pixel format has alpha, or its first packet has alpha coded beside it."""
    with open_video(path) as (container, stream):
        form = stream.codec_context.format
        if form and any(component.is_alpha for component in form.components):
            return True
        first = next(demux_packets(container, stream))
        beside = bytes(first.get_sidedata("matroska_block_additional"))
        return stream.codec_context.name in ("vp8", "vp9") and int.from_bytes(beside[:8]) == 1


def _compare_clocks(source: Path, output: Path) -> Iterator[str]:
    """Describe how a broadcast clock shows in the output: as a late start, a pause, or sound out of step."""
    before, after = _PacketTimes(source), _PacketTimes(output)
    if after.container != "mpegts" and after.start > LATEST_KEPT_START + _SYNC_TOLERANCE:
        yield f"starts at {after.start:.3f} s, which is a reading of the source's broadcast clock"
    if after.longest_pause > _LONGEST_PAUSE + 1:
        yield f"pauses for {after.longest_pause:.3f} s, where the source's broadcast clock jumps"
    if before.is_whole and after.container not in ("mxf", "avi"):  # these two pad or regroup sound
        for was, now in zip(before.sound_overhangs, after.sound_overhangs, strict=False):
            if abs(was) < _LONGEST_PAUSE and abs(now - was) > _SYNC_TOLERANCE + before.reordering:
                yield f"its sound ends out of step by {now - was:+.3f} s"


class _PacketTimes:
    """When a file's picture and sound start, pause and end, in seconds, by its packets' own times."""

    def __init__(self, path: Path) -> None:
        self.start, self.longest_pause, self.reordering, self.is_whole = float("inf"), 0.0, 0.0, True
        ends: dict[int, float] = {}
        latest = None
        with open_video(path) as (container, picture):
            self.container = container_name(container)
            for packet in demux_packets(container, picture, *container.streams.audio):
                if packet.pts is None:
                    self.is_whole = False
                    continue
                base = float(stream_time_base(packet.stream))
                shown, end = packet.pts * base, (packet.pts + (packet.duration or 0)) * base
                self.start = min(self.start, shown)
                self.longest_pause = max(self.longest_pause, 0 if latest is None else shown - latest)
                self.reordering = max(self.reordering, shown - (packet.dts or packet.pts) * base)
                latest, ends[packet.stream.index] = shown, end
            tracks = [stream.index for stream in container.streams.audio if stream.index in ends]
            self.sound_overhangs = [ends[index] - ends.get(picture.index, 0.0) for index in tracks]


def _compare_dv_packs(source: Path, output: Path, announced: AnnouncedLosses) -> Iterator[str]:
    """Describe the first DV frame whose recording date or closed captions the output lacks."""
    with open_video(source) as (old, old_picture), open_video(output) as (new, new_picture):
        is_dv = new_picture.codec_context.name == "dvvideo"
        visible = (packet for packet in demux_packets(old, old_picture) if not packet.is_discard)
        for number, pair in enumerate(zip(visible, demux_packets(new, new_picture), strict=False)):
            was, now = DvPacks(memoryview(pair[0])), DvPacks(memoryview(pair[1] if is_dv else b""))
            found = {
                "recording date": was.recording_date in (None, now.recording_date),
                "closed captions": was.captions in (None, now.captions),
            }
            for name in (name for name, kept in found.items() if not kept and name not in announced):
                yield f"frame {number} has lost the source's {name}"
