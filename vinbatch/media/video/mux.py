"""Writing one video file: a picture track from coded frames, and the source's other tracks and tags."""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from fractions import Fraction
from itertools import chain
from pathlib import Path

import av
from av.container import InputContainer, OutputContainer
from av.stream import Stream

from vinbatch.media.encoder import Recipe
from vinbatch.media.reel import Header
from vinbatch.media.segments import Coded
from vinbatch.media.timeline import Timeline
from vinbatch.media.video import matroska, quicktime
from vinbatch.media.video.clock import Recording, RecordingLocator
from vinbatch.media.video.declare import add_tracks, becomes_subrip, copy_tags
from vinbatch.media.video.demux import ANY_TAGS, open_video, opening, time_base, whole_packets
from vinbatch.media.video.tracks import plain_text
from vinbatch.media.video.wrapping import Wrapping


def write_file(
    file: Path,
    header: Header,
    wrapping: Wrapping,
    timeline: Timeline,
    frames: Iterable[Coded],
    *,
    shift: Fraction = Fraction(0),
    recordings: Sequence[Recording] = (),
    trial: bool = False,
) -> set[int]:
    """Write `file`, and return which kept tracks had any packet. A trial takes only their first.

    `timeline` holds the output's times. Other tracks are moved `shift` seconds earlier, and by the offsets
    of the source's joined `recordings`.
    """
    states_aspect = wrapping.is_matroska and header.states_aspect and not wrapping.aspect_in_frames
    with ExitStack() as stack:
        source, picture = (None, None) if header.is_sequence else stack.enter_context(open_video(header.path))
        kept = [source.streams[index] for index in wrapping.tracks] if source else []
        options = _muxer_options(wrapping, timeline, shift, source, kept)
        output = stack.enter_context(_create(file, wrapping, options))
        video, copies = add_tracks(output, header, wrapping, picture, kept)
        video.time_base = timeline.base
        copy_tags(output, video, header, source, picture)
        if states_aspect and wrapping.muxer == "webm":
            matroska.reserve_room(video)
        output.start_encoding()
        pictures = _timed(frames, timeline, video, _reordering(header, wrapping.recipe))
        if wrapping.muxer == "avi":
            pictures = chain(_leading_empty_frames(timeline, video), pictures)
        muxed = [stream for stream in kept if copies[stream.index].type != "attachment"]
        others: Iterable[av.Packet] = ()
        if source:
            others = opening(source, *muxed) if trial else whole_packets(header, source, *muxed)
        router = _Router(wrapping, copies, shift, RecordingLocator(recordings))
        for packet in heapq.merge(pictures, router.route(others), key=_decoding_time):
            output.mux(packet)
    if states_aspect:
        shown = header.pixel_aspect * header.width, header.height
        matroska.set_display_size(file, *shown, in_pixels=wrapping.muxer == "webm")
    if wrapping.is_quicktime and (profile := header.extra("ICC_PROFILE")) and not profile.frame:
        quicktime.add_icc_profile(file, profile.sample)
    return set(router.latest)


class _Router:
    """Hands the source's packets to their tracks' copies, `shift` seconds earlier."""

    def __init__(
        self, wrapping: Wrapping, copies: dict[int, Stream], shift: Fraction, locator: RecordingLocator
    ) -> None:
        self._wrapping, self._copies, self._shift, self._locator = wrapping, copies, shift, locator
        self.latest: dict[int, int] = {}  # the last decoding time of each track

    def route(self, source: Iterable[av.Packet]) -> Iterator[av.Packet]:
        for packet in source:
            stream, shift = packet.stream, self._shift - self._locator.offset(packet)
            if becomes_subrip(self._wrapping, stream):
                packet = _as_subrip(packet)
            if packet.size:
                self._retime(packet, stream, shift)
                packet.stream = self._copies[stream.index]
                yield packet

    def _retime(self, packet: av.Packet, stream: Stream, shift: Fraction) -> None:
        """Move a packet `shift` seconds earlier. Muxers reject sound whose time repeats, so that moves on."""
        dts = (packet.dts or 0) - round(shift / time_base(stream))
        if isinstance(stream, av.AudioStream) and stream.index in self.latest:
            one_sample = math.ceil(1 / ((stream.sample_rate or 8000) * time_base(stream)))  # in ticks
            dts = max(dts, self.latest[stream.index] + one_sample)
        if packet.pts is not None and packet.dts is not None:
            packet.pts, packet.dts = packet.pts + dts - packet.dts, dts
        self.latest[stream.index] = dts


def _leading_empty_frames(timeline: Timeline, video: Stream) -> Iterator[av.Packet]:
    """Yield an empty packet for each step before the first frame. AVI's muxer fills only later gaps."""
    for step in range(timeline.stamp(0)):
        packet = av.Packet(b"")
        packet.stream, packet.time_base, packet.pts, packet.dts = video, timeline.base, step, step
        yield packet


def _as_subrip(packet: av.Packet) -> av.Packet:
    text = av.Packet(plain_text(bytes(packet)))
    text.time_base, text.pts, text.dts, text.duration = (
        packet.time_base,
        packet.pts,
        packet.dts,
        packet.duration,
    )
    return text


def _create(file: Path, wrapping: Wrapping, options: dict[str, str]) -> OutputContainer:
    return av.open(f"file:{file}", "w", wrapping.muxer, container_options=options, **ANY_TAGS)


def _muxer_options(
    wrapping: Wrapping, timeline: Timeline, shift: Fraction, source: InputContainer | None, kept: list[Stream]
) -> dict[str, str]:
    if wrapping.counts_frames:
        return {}
    # By default a muxer would hold ten seconds of pictures in memory, waiting for the next subtitle.
    options = {"avoid_negative_ts": "disabled", "max_interleave_delta": "500000"}
    if wrapping.is_quicktime:
        options["video_track_timescale"] = str(timeline.base.denominator)
        # A late start is stored as an edit, counted in the movie's time scale.
        starts = [timeline.start, *((stream.start_time or 0) * time_base(stream) - shift for stream in kept)]
        scale = math.lcm(1000, timeline.base.denominator, *(start.denominator for start in starts))
        options["movie_timescale"] = str(scale if scale < 1 << 24 else timeline.base.denominator)
        if source and any("." in key for key in source.metadata):
            options["movflags"] = "use_metadata_tags"
    elif wrapping.muxer == "mpegts":
        options["mpegts_copyts"] = "1"
    return options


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


def _decoding_time(packet: av.Packet) -> float:
    return (packet.dts or packet.pts or 0) * float(packet.time_base)
