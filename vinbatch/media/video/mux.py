"""Writing one video file: a video track from encoded frames, and the source's other tracks and tags."""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import cast

import av
from av.container import InputContainer, OutputContainer
from av.stream import Disposition, Stream

from vinbatch.job.storage.path import as_path
from vinbatch.media.encoder import EncoderConfig
from vinbatch.media.metadata import DV_DATE
from vinbatch.media.reel import FrameTimes, Header
from vinbatch.media.segment_file import EncodedFrame
from vinbatch.media.video.clock import Recording, RecordingLocator
from vinbatch.media.video.containers import (
    add_icc_profile,
    make_delay_template,
    make_hdr_template,
    reserve_display_size_room,
    set_display_size,
)
from vinbatch.media.video.demux import (
    LENIENT_TAG_OPTIONS,
    demux_complete_packets,
    demux_first_packets,
    demux_packets,
    open_video,
    stream_time_base,
)
from vinbatch.media.video.tracks import (
    hidden_audio_seconds,
    quicktime_subtitle_text,
    speaker_labels,
    without_stale_tags,
)

MUXERS = {".mkv": "matroska", ".mov": "mov", ".mxf": "mxf", ".mp4": "mp4", ".m4v": "mp4", ".avi": "avi"}
MUXERS |= {".ts": "mpegts", ".webm": "webm"}
_FINEST_AVI_STEP = Fraction(1, 600)  # seconds; a finer time base would fill the file with empty frames


@dataclass(frozen=True)
class MuxConfig:
    """How a video output is muxed: the container, the encoder config, and the source's tracks to copy."""

    muxer: str
    encoder_config: EncoderConfig
    copies: bool  # packets of the source are copied, so the video stream is declared like the source's
    tracks: tuple[int, ...] = ()  # the source's other streams that are kept
    track_starts: tuple[float, ...] = ()  # seconds in the source, of tracks that this container starts at 0
    aspect_in_frames: bool = False  # the aspect ratio changes, so the container states none
    # For copied long-GOP packets: the track's global header, and how far decoding runs ahead of display.
    extradata: bytes | None = None
    reorder_depth: int | None = None

    @property
    def is_matroska(self) -> bool:
        """Whether the container is Matroska or WebM."""
        return self.muxer in ("matroska", "webm")

    @property
    def is_quicktime(self) -> bool:
        """Whether the container is MOV or MP4."""
        return self.muxer in ("mov", "mp4")

    @property
    def has_no_timestamps(self) -> bool:
        """Whether the container stores no timestamps, but plays every track from 0 at a constant rate."""
        return self.muxer in ("mxf", "avi")

    def time_shift(self, header: Header, timeline: FrameTimes) -> Fraction:
        """Return how many seconds earlier than in the source everything is shown in the output."""
        if self.muxer == "avi" and self.track_starts:  # empty frames can delay the picture
            return (
                timeline.start
                - max(0, round((timeline.start - self.track_starts[0]) * header.rate)) / header.rate
            )
        if self.has_no_timestamps:
            return timeline.start
        return Fraction(0) if self.muxer == "mpegts" else header.clock_start // timeline.base * timeline.base

    def output_timeline(self, header: Header, timeline: FrameTimes) -> FrameTimes | None:
        """Return the frames' times in the output, or None if this container cannot hold them."""
        shift = self.time_shift(header, timeline)
        if self.muxer == "mxf":
            return (
                FrameTimes.constant_rate(timeline.frames, header.rate)
                if timeline.is_constant_rate(header.rate)
                else None
            )
        if self.muxer == "avi":  # which stores an empty frame for each step that has no picture
            finer = (
                timeline.snap_to_grid(1 / timeline.base, shift) if timeline.base >= _FINEST_AVI_STEP else None
            )
            return timeline.snap_to_grid(header.rate, shift) or finer
        if self.is_quicktime and timeline.base == Fraction(1, 1000) and not shift:
            return timeline.undo_rounding(header.rate)
        return FrameTimes(timeline.stamps - int(shift / timeline.base), timeline.base)


def write_video_file(
    file: Path,
    header: Header,
    mux_config: MuxConfig,
    timeline: FrameTimes,
    frames: Iterable[EncodedFrame],
    *,
    shift: Fraction = Fraction(0),
    recordings: Sequence[Recording] = (),
    trial: bool = False,
) -> set[int]:
    """Mux the encoded `frames` with the source's other tracks and tags into `file`.

    `timeline` holds the output's frame times. The other tracks are moved `shift` seconds earlier, and by the
    offsets of the source's joined `recordings`. With `trial`, only their first packets are written. Returns
    the source's stream index of each copied track that had a packet.
    """
    states_aspect = mux_config.is_matroska and header.states_aspect and not mux_config.aspect_in_frames
    with ExitStack() as stack:
        source, picture = (None, None) if header.is_sequence else stack.enter_context(open_video(header.path))
        kept = [source.streams[index] for index in mux_config.tracks] if source else []
        options = _muxer_options(mux_config, timeline, shift, source, kept)
        output = stack.enter_context(_open_output(file, mux_config, options))
        video, copies = _add_tracks(output, header, mux_config, picture, kept)
        video.time_base = timeline.base
        _copy_tags(output, video, header, source, picture)
        if states_aspect and mux_config.muxer == "webm":
            reserve_display_size_room(video)
        output.start_encoding()
        delay = _reorder_depth(header, mux_config)
        pictures = _to_timed_packets(frames, timeline, video, delay)
        if mux_config.muxer == "avi":
            pictures = chain(_leading_empty_frames(timeline, video), pictures)
        muxed = [stream for stream in kept if copies[stream.index].type != "attachment"]
        others: Iterable[av.Packet] = ()
        if source:
            others = (
                demux_first_packets(source, *muxed)
                if trial
                else demux_complete_packets(header, source, *muxed)
            )
        router = _PacketRouter(mux_config, copies, shift, RecordingLocator(recordings))
        for packet in heapq.merge(pictures, router.route(others), key=_decoding_time):
            output.mux(packet)
    if states_aspect:
        shown = header.pixel_aspect * header.width, header.height
        set_display_size(file, *shown, in_pixels=mux_config.muxer == "webm")
    if mux_config.is_quicktime and (profile := header.find_ancillary("ICC_PROFILE")) and not profile.frame:
        add_icc_profile(file, profile.sample)
    return set(router.latest)


class _PacketRouter:
    """Moves the source's packets to the output's copies of their tracks, `shift` seconds earlier."""

    def __init__(
        self, mux_config: MuxConfig, copies: dict[int, Stream], shift: Fraction, locator: RecordingLocator
    ) -> None:
        self._mux_config, self._copies, self._shift, self._locator = mux_config, copies, shift, locator
        self.latest: dict[int, int] = {}  # the last decoding time of each track

    def route(self, source: Iterable[av.Packet]) -> Iterator[av.Packet]:
        """Yield each source packet with its times shifted, assigned to its stream in the output."""
        for packet in source:
            stream, shift = packet.stream, self._shift - self._locator.offset(packet)
            if becomes_subrip(self._mux_config, stream):
                packet = _to_subrip(packet)
            if packet.size:
                self._retime(packet, stream, shift)
                packet.stream = self._copies[stream.index]
                yield packet

    def _retime(self, packet: av.Packet, stream: Stream, shift: Fraction) -> None:
        """Move a packet `shift` seconds earlier. Muxers reject sound whose time repeats, so that moves on."""
        dts = (packet.dts or 0) - round(shift / stream_time_base(stream))
        if isinstance(stream, av.AudioStream) and stream.index in self.latest:
            one_sample = math.ceil(1 / ((stream.sample_rate or 8000) * stream_time_base(stream)))  # in ticks
            dts = max(dts, self.latest[stream.index] + one_sample)
        if packet.pts is not None and packet.dts is not None:
            packet.pts, packet.dts = packet.pts + dts - packet.dts, dts
        self.latest[stream.index] = dts


def _leading_empty_frames(timeline: FrameTimes, video: Stream) -> Iterator[av.Packet]:
    """Yield an empty packet for each step before the first frame. AVI's muxer fills only later gaps."""
    for step in range(timeline.stamp(0)):
        packet = av.Packet(b"")
        packet.stream, packet.time_base, packet.pts, packet.dts = video, timeline.base, step, step
        yield packet


def _to_subrip(packet: av.Packet) -> av.Packet:
    """Convert a QuickTime text packet to a SubRip packet with the same times."""
    text = av.Packet(quicktime_subtitle_text(bytes(packet)))
    text.time_base, text.pts, text.dts, text.duration = (
        packet.time_base,
        packet.pts,
        packet.dts,
        packet.duration,
    )
    return text


def _open_output(file: Path, mux_config: MuxConfig, options: dict[str, str]) -> OutputContainer:
    """Open `file` for writing with the configured muxer and its `options`."""
    return av.open(f"file:{file}", "w", mux_config.muxer, container_options=options, **LENIENT_TAG_OPTIONS)


def _muxer_options(
    mux_config: MuxConfig,
    timeline: FrameTimes,
    shift: Fraction,
    source: InputContainer | None,
    kept: list[Stream],
) -> dict[str, str]:
    """Return the muxer options that keep timestamps exact and limit the muxer's buffering."""
    if mux_config.has_no_timestamps:
        return {}
    # By default a muxer would hold ten seconds of pictures in memory, waiting for the next subtitle.
    options = {"avoid_negative_ts": "disabled", "max_interleave_delta": "500000"}
    if mux_config.is_quicktime:
        options["video_track_timescale"] = str(timeline.base.denominator)
        # A late start is stored as an edit, counted in the movie's time scale.
        starts = [
            timeline.start,
            *((stream.start_time or 0) * stream_time_base(stream) - shift for stream in kept),
        ]
        scale = math.lcm(1000, timeline.base.denominator, *(start.denominator for start in starts))
        options["movie_timescale"] = str(scale if scale < 1 << 24 else timeline.base.denominator)
        if source and any("." in key for key in source.metadata):
            options["movflags"] = "use_metadata_tags"
    elif mux_config.muxer == "mpegts":
        options["mpegts_copyts"] = "1"
    return options


def _reorder_depth(header: Header, mux_config: MuxConfig) -> int:
    """Return the B-frame delay: by how many frames decoding runs ahead of display."""
    if mux_config.reorder_depth is not None:
        return mux_config.reorder_depth
    config = mux_config.encoder_config
    return 2 if config.encoder == "libx265" else config.open(header).reorder_depth


def _to_timed_packets(
    frames: Iterable[EncodedFrame], timeline: FrameTimes, video: Stream, delay: int
) -> Iterator[av.Packet]:
    """Yield `frames`, which are in decoding order, as packets of `video` with times from `timeline`.

    Decoding times run `delay` frames ahead of presentation times.
    """
    for turn, (frame, key, data) in enumerate(frames):
        packet = data if isinstance(data, av.Packet) else av.Packet(data)
        packet.stream, packet.time_base, packet.is_keyframe = video, timeline.base, key
        packet.pts, packet.dts = timeline.stamp(frame), timeline.stamp(turn - delay)
        packet.duration = timeline.stamp(frame + 1) - timeline.stamp(frame)
        yield packet


def _decoding_time(packet: av.Packet) -> float:
    """Return a packet's decoding time in seconds, or its presentation time if it has none."""
    return (packet.dts or packet.pts or 0) * float(packet.time_base)


def _add_tracks(
    output: OutputContainer,
    header: Header,
    mux_config: MuxConfig,
    picture: av.VideoStream | None,
    kept: list[Stream],
) -> tuple[av.VideoStream, dict[int, Stream]]:
    """Add the video stream and copies of the `kept` streams. Return the first, and the rest by source index.

    They are added in the source's order, except that MXF needs the video first.
    """
    ahead = [s for s in kept if picture and s.index < picture.index and mux_config.muxer != "mxf"]
    copies = {stream.index: _add_stream_copy(output, mux_config, stream) for stream in ahead}
    video = _add_video_stream(output, header, mux_config, picture)
    return video, copies | {
        s.index: _add_stream_copy(output, mux_config, s) for s in kept if s.index not in copies
    }


def becomes_subrip(mux_config: MuxConfig, stream: Stream) -> bool:
    """Return whether `stream` is QuickTime text that must be converted to SubRip for a Matroska output."""
    context = stream.codec_context
    return mux_config.muxer == "matroska" and context is not None and context.name == "mov_text"


def _add_stream_copy(output: OutputContainer, mux_config: MuxConfig, stream: Stream) -> Stream:
    """Add a stream to `output` with the codec, tags and disposition of the source's `stream`."""
    if mux_config.is_matroska and stream.disposition & Disposition.attached_pic:
        return _attach_cover_art(output, stream)
    if becomes_subrip(mux_config, stream):
        copy = output.add_mux_stream("subrip", time_base=stream_time_base(stream))
    elif mux_config.is_matroska and (hidden := hidden_audio_seconds(stream)):
        with av.open(make_delay_template(stream, hidden), "r", format="matroska") as template:
            copy = output.add_stream_from_template(template.streams[0], opaque=True)
    else:
        copy = output.add_stream_from_template(stream, opaque=True)
    copy.metadata.update(without_stale_tags(stream.metadata))
    copy.disposition = stream.disposition
    if mux_config.is_matroska and (labels := speaker_labels(stream)):
        copy.metadata.setdefault("CHANNEL_LAYOUT", labels)  # Matroska has no element for them
    return copy


def _attach_cover_art(output: OutputContainer, stream: Stream) -> Stream:
    """Add a cover image, which FFmpeg presents as a video track of one packet, as a Matroska attachment."""
    codec = stream.codec_context.codec.canonical_name.replace("mjpeg", "jpeg")
    tags = {"filename": f"cover.{codec.replace('jpeg', 'jpg')}", "mimetype": f"image/{codec}"}
    tags |= stream.metadata
    with open_video(as_path(stream.container.name.removeprefix("file:"))) as (container, _):
        image = bytes(next(demux_packets(container, container.streams[stream.index])))
    attachment = output.add_attachment(tags["filename"], tags["mimetype"], image)
    attachment.metadata.update(without_stale_tags(tags))
    return attachment


def _add_video_stream(
    output: OutputContainer, header: Header, mux_config: MuxConfig, picture: av.VideoStream | None
) -> av.VideoStream:
    """Add the output's video stream, with the source's rate, aspect ratio, rotation and HDR tags."""
    config = mux_config.encoder_config
    if picture and mux_config.copies:
        video = output.add_stream_from_template(picture, opaque=True)
        if mux_config.muxer == picture.container.format.name.split(",")[0] or header.codec == "prores":
            video.codec_context.codec_tag = picture.codec_context.codec_tag
        video.codec_context.field_order = header.tags.field_order
        if mux_config.extradata:
            video.codec_context.extradata = mux_config.extradata
    elif config.tags.mastering_display or config.tags.light_level:
        video = _add_hdr_stream(output, header, config)
    else:
        video = _add_encoded_stream(output, header, config)
    video.codec_context.framerate = header.rate
    if mux_config.aspect_in_frames:
        video.codec_context.sample_aspect_ratio = Fraction(0)
    elif header.states_aspect:
        video.codec_context.sample_aspect_ratio = header.pixel_aspect
    if not mux_config.copies and (header.quarter_turns or header.mirrored):
        video.set_display_rotation(90 * header.quarter_turns, hflip=header.mirrored)
    if mux_config.is_quicktime and video.codec_context.codec.canonical_name == "hevc":
        video.codec_context.codec_tag = "hvc1"  # the only one that Apple's players open
    return video


def _add_encoded_stream(output: OutputContainer, header: Header, config: EncoderConfig) -> av.VideoStream:
    """Add a video stream declared by an encoder with the segments' settings. That encoder gets no frame."""
    video = cast(av.VideoStream, output.add_stream(config.encoder, header.rate))
    config.configure(video.codec_context, header)
    return video


def _add_hdr_stream(output: OutputContainer, header: Header, config: EncoderConfig) -> av.VideoStream:
    """Add a video stream with static HDR tags. PyAV can set those only by copying a template stream."""
    file = make_hdr_template(lambda other: _add_encoded_stream(other, header, config), config.tags)
    with av.open(file, "r", format="matroska") as template:
        video = output.add_stream_from_template(template.streams.video[0], opaque=True)
    declared, encoder = video.codec_context, config.open(header)
    declared.pix_fmt, declared.extradata = config.pix_fmt, encoder.extradata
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
    """Copy the source's tags, chapters, timecode and DV recording date to `output` and its video stream."""
    if source and picture:
        output.metadata.update(without_stale_tags(source.metadata))
        output.set_chapters(source.chapters())
        video.metadata.update(without_stale_tags(picture.metadata))
        video.disposition = picture.disposition
        for stream in source.streams.data:
            if "reel_name" in stream.metadata:
                video.metadata.setdefault("reel_name", stream.metadata["reel_name"])
    if date := header.find_ancillary(DV_DATE):
        is_matroska = output.format.name in ("matroska", "webm")
        output.metadata.setdefault("DATE_RECORDED" if is_matroska else "date", date.sample.decode())
    if header.timecode:  # QuickTime and MXF make their timecode tracks from this
        output.metadata["timecode"] = video.metadata["timecode"] = header.timecode
