"""Writing one video file: a picture track from coded frames, and the source's other tracks and tags."""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import cast

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from vinbatch.media.encoder import Recipe
from vinbatch.media.reel import Header
from vinbatch.media.segments import Coded
from vinbatch.media.timeline import Timeline
from vinbatch.media.video import matroska
from vinbatch.media.video.demux import open_video, packets, time_base

MUXERS = {".mkv": "matroska", ".mov": "mov", ".mxf": "mxf", ".mp4": "mp4", ".m4v": "mp4", ".avi": "avi"}
MUXERS |= {".ts": "mpegts", ".webm": "webm"}
STEADY_MUXERS = {"mxf", "avi"}  # they count frames from zero and store no times
_MATROSKA, _QUICKTIME = ("matroska", "webm"), ("mov", "mp4")
# Tags that describe the source's container or its coding, and would be untrue of the output.
_STALE = {"major_brand", "minor_version", "compatible_brands", "encoder", "duration", "vendor_id", "timecode"}
_STALE_PREFIXES = ("_statistics", "bps", "number_of_")


@dataclass(frozen=True)
class Wrapping:
    """How an output file is put together."""

    muxer: str
    recipe: Recipe
    copies: bool  # the picture track is declared as the source's is
    tracks: tuple[int, ...] = ()  # the source's other streams that are kept


def write_file(
    file: Path,
    header: Header,
    wrapping: Wrapping,
    timeline: Timeline,
    frames: Iterable[Coded],
    track_packets: int | None = None,
) -> dict[int, int]:
    """Write `file`, and return the packets written per kept track. A trial limits `track_packets`."""
    with ExitStack() as stack:
        source, picture = (None, None) if header.is_sequence else stack.enter_context(open_video(header.path))
        kept = [source.streams[index] for index in wrapping.tracks] if source else []
        shift = timeline.start if wrapping.muxer in STEADY_MUXERS else Fraction(0)
        options = _muxer_options(wrapping.muxer, timeline, source, kept)
        output = stack.enter_context(
            av.open(
                f"file:{file}",
                "w",
                wrapping.muxer,
                container_options=options,
                metadata_errors="surrogateescape",
            )
        )
        video, copies = _add_streams(output, header, wrapping, picture, kept)
        video.time_base = 1 / header.rate if wrapping.muxer in STEADY_MUXERS else timeline.base
        _copy_tags(output, video, header, source, picture)
        output.start_encoding()
        if wrapping.muxer in STEADY_MUXERS:
            timeline = Timeline.steady(timeline.frames, header.rate)
        others = islice(packets(source, *kept), track_packets) if source else ()
        counts = dict.fromkeys(wrapping.tracks, 0)
        pictures = _timed(frames, timeline, video, _reordering(header, wrapping.recipe))
        for packet in heapq.merge(pictures, _rerouted(others, copies, shift, counts), key=_decoding_time):
            output.mux(packet)
    if wrapping.muxer in _MATROSKA:
        matroska.set_display_aspect(file, header.pixel_aspect * Fraction(header.width, header.height))
    return counts


def _muxer_options(
    muxer: str, timeline: Timeline, source: InputContainer | None, kept: list[Stream]
) -> dict[str, str]:
    options = {} if muxer in STEADY_MUXERS else {"avoid_negative_ts": "disabled"}
    if muxer in _QUICKTIME:
        options["video_track_timescale"] = str(timeline.base.denominator)
        # A late start is stored as an edit, counted in the movie's time scale.
        starts = [timeline.start, *((stream.start_time or 0) * time_base(stream) for stream in kept)]
        scale = math.lcm(1000, timeline.base.denominator, *(start.denominator for start in starts))
        options["movie_timescale"] = str(scale if scale < 1 << 24 else timeline.base.denominator)
        if source and any("." in key for key in source.metadata):
            options["movflags"] = "use_metadata_tags"
    elif muxer == "mpegts":
        options["mpegts_copyts"] = "1"
    elif muxer in _MATROSKA:
        options["default_mode"] = "passthrough"
    return options


def _add_streams(
    output: OutputContainer,
    header: Header,
    wrapping: Wrapping,
    picture: av.VideoStream | None,
    kept: list[Stream],
) -> tuple[av.VideoStream, dict[int, Stream]]:
    """Add the tracks in the source's order, except that MXF wants the picture first."""
    ahead = [s for s in kept if picture and s.index < picture.index and wrapping.muxer != "mxf"]
    copies = {stream.index: _add_copy(output, stream) for stream in ahead}
    video = _add_picture_track(output, header, wrapping, picture)
    return video, copies | {s.index: _add_copy(output, s) for s in kept if s.index not in copies}


def _add_copy(output: OutputContainer, stream: Stream) -> Stream:
    hidden = _hidden_lead(stream) if output.format.name in _MATROSKA else None
    if hidden:
        with av.open(matroska.header_with_delay(stream, hidden), "r", format="matroska") as template:
            copy = output.add_stream_from_template(template.streams[0], opaque=True)
    else:
        copy = output.add_stream_from_template(stream, opaque=True)
    copy.metadata.update(_lasting(stream.metadata))
    copy.disposition = stream.disposition
    return copy


def _hidden_lead(stream: Stream) -> Fraction:
    """Return how many seconds of sound an edit list hides, such as an AAC encoder's priming."""
    if stream.type != "audio" or "mov" not in stream.container.format.name or not len(stream.index_entries):
        return Fraction(0)
    return max(0, -stream.index_entries[0].timestamp) * time_base(stream)


def _add_picture_track(
    output: OutputContainer, header: Header, wrapping: Wrapping, picture: av.VideoStream | None
) -> av.VideoStream:
    recipe = wrapping.recipe
    if picture and wrapping.copies:
        video = output.add_stream_from_template(picture, opaque=True)
        if wrapping.muxer == picture.container.format.name.split(",")[0] or header.codec == "prores":
            video.codec_context.codec_tag = picture.codec_context.codec_tag
        video.codec_context.field_order = header.tags.field_order
    elif recipe.tags.mastering_display or recipe.tags.light_level:
        video = _add_hdr_track(output, header, recipe)
    else:
        video = _add_encoded_track(output, header, recipe)
    video.codec_context.framerate = header.rate
    video.codec_context.sample_aspect_ratio = header.pixel_aspect
    if not wrapping.copies and (header.quarter_turns or header.mirrored):
        video.set_display_rotation(90 * header.quarter_turns, hflip=header.mirrored)
    if wrapping.muxer in _QUICKTIME and video.codec_context.codec.canonical_name == "hevc":
        video.codec_context.codec_tag = "hvc1"  # the only one that Apple's players open
    return video


def _add_encoded_track(output: OutputContainer, header: Header, recipe: Recipe) -> av.VideoStream:
    """Declare the track by an encoder set up as the segments' were. It is given no frame."""
    video = cast(av.VideoStream, output.add_stream(recipe.encoder, header.rate))
    recipe.configure(video.codec_context, header)
    return video


def _add_hdr_track(output: OutputContainer, header: Header, recipe: Recipe) -> av.VideoStream:
    """PyAV can put HDR tags on a track only by copying them from another."""
    file = matroska.header_with_hdr(lambda other: _add_encoded_track(other, header, recipe), recipe.tags)
    with av.open(file, "r", format="matroska") as template:
        video = output.add_stream_from_template(template.streams.video[0], opaque=True)
    declared, encoder = video.codec_context, recipe.open(header)
    declared.pix_fmt, declared.extradata = recipe.pix_fmt, encoder.extradata
    declared.codec_tag, declared.reorder_depth = encoder.codec_tag, encoder.reorder_depth
    if encoder.profile:
        declared.profile = encoder.profile
    return video


def _copy_tags(
    output: OutputContainer,
    video: av.VideoStream,
    header: Header,
    source: InputContainer | None,
    picture: av.VideoStream | None,
) -> None:
    if source and picture:
        output.metadata.update(_lasting(source.metadata))
        output.set_chapters(source.chapters())
        video.metadata.update(_lasting(picture.metadata))
        video.disposition = picture.disposition
        for stream in source.streams.data:
            if "reel_name" in stream.metadata:
                video.metadata.setdefault("reel_name", stream.metadata["reel_name"])
    if header.timecode:  # QuickTime and MXF make their timecode tracks from this
        output.metadata["timecode"] = video.metadata["timecode"] = header.timecode


def _lasting(tags: Mapping[str, str]) -> dict[str, str]:
    return {
        key: value
        for key, value in tags.items()
        if key.lower() not in _STALE and not key.lower().startswith(_STALE_PREFIXES)
    }


def _reordering(header: Header, recipe: Recipe) -> int:
    """Return by how many frames decoding runs ahead of showing. x265 does not say."""
    return 2 if recipe.encoder == "libx265" else recipe.open(header).reorder_depth


def _timed(frames: Iterable[Coded], timeline: Timeline, video: Stream, delay: int) -> Iterator[av.Packet]:
    """Give frames in decoding order the source's times, each decoded `delay` frames ahead of its turn."""
    for turn, (frame, key, data) in enumerate(frames):
        packet = data if isinstance(data, av.Packet) else av.Packet(data)
        packet.stream, packet.time_base, packet.is_keyframe = video, timeline.base, key
        packet.pts, packet.dts = timeline.stamp(frame), timeline.stamp(turn - delay)
        packet.duration = timeline.stamp(frame + 1) - timeline.stamp(frame)
        yield packet


def _rerouted(
    source: Iterable[av.Packet], copies: dict[int, Stream], shift: Fraction, counts: dict[int, int]
) -> Iterator[av.Packet]:
    for packet in source:
        index = packet.stream.index
        if shift and packet.pts is not None and packet.dts is not None:
            ticks = round(shift / time_base(packet.stream))
            packet.pts, packet.dts = packet.pts - ticks, packet.dts - ticks
        counts[index] += 1
        packet.stream = copies[index]
        yield packet


def _decoding_time(packet: av.Packet) -> float:
    return (packet.dts or packet.pts or 0) * float(packet.time_base)
