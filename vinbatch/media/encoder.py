"""Encoding pictures with FFmpeg."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction

import av
from av.video.codeccontext import VideoCodecContext

from vinbatch.media.av_frames import (
    is_viewable,
    layout_from_tags,
    make_filter_graph,
    parse_pix_fmt,
    picture_to_frame,
    planar_pix_fmt,
    strip_colour_tags,
)
from vinbatch.media.errors import MEDIA_EXCEPTIONS
from vinbatch.media.metadata import BOTTOM_FIRST, FULL_RANGE, FrameFormat, VideoTags
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header
from vinbatch.media.segment_file import EncodedFrame

# Encoders whose output does not depend on their number of threads. All others get one thread.
_DETERMINISTIC_WITH_THREADS = {
    "ffv1",
    "prores",
    "prores_aw",
    "prores_ks",
    "dnxhd",
    "dvvideo",
    "v210",
    "jpeg2000",
}
# The side data that each encoder writes into its frames.
_SIDE_DATA_BY_ENCODER = {
    "libx264": ("A53_CC", "STEREO3D"),
    "libx265": ("A53_CC",),
    "mpeg2video": ("A53_CC", "STEREO3D"),
    "mjpeg": ("ICC_PROFILE",),
    "png": ("ICC_PROFILE",),
}
FIELD_CODING_CODECS = ("prores", "dnxhd", "mpeg2video", "h264", "mpeg4")  # these need the flag below
FIELD_CODING_FLAG, X264_BOTTOM_FIRST = "+ildct", "bff=1:"


@dataclass(frozen=True)
class EncoderConfig:
    """An FFmpeg encoder's name, with the pixel format, tags and options that it is opened with."""

    encoder: str
    pix_fmt: str
    tags: VideoTags
    options: Mapping[str, str] = field(default_factory=dict)

    def keeps_samples(self, header: Header) -> bool:
        """Return whether the source's samples reach the encoder with no pixel format or range conversion."""
        stored = (strip_colour_tags(header.layout), header.has_alpha)
        same_range = header.layout.family != "yuv" or header.layout.full_range == (
            self.tags.range == FULL_RANGE
        )
        return parse_pix_fmt(self.pix_fmt) == stored and same_range

    def carried_side_data(self, header: Header) -> list[str]:
        """Return the kinds of the source's side data that this encoder writes into its frames."""
        return [kind for kind in _SIDE_DATA_BY_ENCODER.get(self.encoder, ()) if header.find_ancillary(kind)]

    def adapt_to(self, header: Header, wanted: FrameFormat) -> tuple["EncoderConfig", Header]:
        """Return this config and `header`, changed to the field order, aspect and colour of `wanted`."""
        options, codec = dict(self.options), av.Codec(self.encoder, "w").canonical_name
        if codec in FIELD_CODING_CODECS and codec != "dnxhd":  # where it would change the profile
            flags = options.pop("flags", "").replace(FIELD_CODING_FLAG, "")
            flags += FIELD_CODING_FLAG * wanted.interlaced
            options |= {"flags": flags} if flags else {}
        if self.encoder == "libx264":
            given = options.get("x264-params", "").removeprefix(X264_BOTTOM_FIRST)
            options["x264-params"] = X264_BOTTOM_FIRST * (wanted.field_order in BOTTOM_FIRST) + given
        _, matrix, primaries, transfer = wanted.colour
        tags = replace(self.tags, field_order=wanted.field_order, primaries=primaries, transfer=transfer)
        tags = replace(tags, matrix=matrix) if tags.matrix == header.tags.matrix else tags
        header = replace(
            header, pixel_aspect=wanted.aspect or Fraction(1), states_aspect=wanted.aspect is not None
        )
        return replace(self, tags=tags, options=options), header

    def configure(self, context: VideoCodecContext, header: Header) -> None:
        """Set size, rate, tags and options on an encoder context that is not yet open."""
        context.width, context.height, context.pix_fmt = header.width, header.height, self.pix_fmt
        context.framerate, context.time_base = header.rate, 1 / header.rate
        if header.states_aspect:
            context.sample_aspect_ratio = header.pixel_aspect
        context.field_order = self.tags.field_order
        context.bit_rate = 0
        context.thread_count = 1
        _set_colour_tags(context, self.tags)
        context.options = {"chroma_sample_location": str(self.tags.chroma_location), **self.options}
        if self.encoder == "libx264":  # with AVX-512, its output would otherwise differ from run to run
            context.options["x264-params"] = f"cpu-independent=1:{self.options.get('x264-params', '')}"
        if self.encoder == "libx265" and header.find_ancillary("A53_CC"):
            context.options.setdefault("a53cc", "1")

    def open(self, header: Header, threads: int = 1) -> VideoCodecContext:
        """Create and open the encoder. `threads` is used only where it cannot change the output."""
        context = av.Codec(self.encoder, "w").create("video")
        self.configure(context, header)
        if self.encoder in _DETERMINISTIC_WITH_THREADS:
            context.thread_count = threads
            context.thread_type = av.codec.context.ThreadType.AUTO
        context.open()
        return context


class FrameEncoder:
    """Encodes a run of pictures. Its packets have frame numbers in place of timestamps."""

    def __init__(self, config: EncoderConfig, header: Header, threads: int = 1) -> None:
        self._config, self._header, self._threads = config, header, threads
        self.context = config.open(header, threads)
        direct = config.keeps_samples(header) and is_viewable(config.pix_fmt)
        self._input_pix_fmt = config.pix_fmt if direct else planar_pix_fmt(header.layout, header.has_alpha)
        self._format, self._tags = header.frame_format, config.tags
        self._carried = config.carried_side_data(header)
        self._graph = (
            self._build_filter_graph() if header.interlaced or header.changes or not direct else None
        )

    def encode(self, number: int, picture: Picture) -> list[EncodedFrame]:
        """Encode the picture of frame `number`, and return the packets that are ready, possibly none."""
        wanted, side_data = picture.metadata or (self._format, {})
        drained = self._change_format(wanted) if self._header.changes and wanted != self._format else []
        carried = {kind: side_data[kind] for kind in self._carried if kind in side_data}
        frame = picture_to_frame(picture, self._input_pix_fmt, carried)
        if self._graph:
            self._graph.vpush(frame)
            frame = self._graph.vpull()
        _set_colour_tags(frame, self._tags)
        frame.pts, frame.time_base = number, self.context.time_base
        return drained + _to_encoded_frames(self.context.encode(frame))

    def flush(self) -> list[EncodedFrame]:
        """End the run, and return the packets that the encoder still holds."""
        return _to_encoded_frames(self.context.encode(None))

    def _change_format(self, wanted: FrameFormat) -> list[EncodedFrame]:
        """Mark the following frames as `wanted`, and return the packets that the old encoder still held.

        A new encoder takes over only if its packets can be decoded with the track's one global header.
        """
        config, header = self._config.adapt_to(self._header, wanted)
        self._format, self._tags = wanted, config.tags
        self._graph = self._build_filter_graph()
        successor = None
        with suppress(*MEDIA_EXCEPTIONS):
            successor = config.open(header, self._threads)
        if successor is None or successor.extradata != self.context.extradata:
            return []
        drained, self.context = self.flush(), successor
        return drained

    def _build_filter_graph(self) -> av.filter.Graph:
        """Return filters that convert the pixel format, and set the field flags and aspect ratio."""
        header = self._header
        first = "bff" if self._format.field_order in BOTTOM_FIRST else "tff"
        aspect = (self._format.aspect or 1) if "aspect ratio" in header.first_changes() else 0
        return make_filter_graph(
            header.width,
            header.height,
            self._input_pix_fmt,
            ("setfield", first if self._format.interlaced else "prog"),
            ("scale", self._scale_arguments()),
            ("format", self._config.pix_fmt),
            ("setsar", f"{aspect}:max=65535"),
        )

    def _scale_arguments(self) -> str:
        """Return the arguments of FFmpeg's `scale` filter that convert the source to the encoder's format."""
        config, source = self._config, self._header.layout
        settings = "interl=-1:flags=bicubic+accurate_rnd+full_chroma_int"
        if config.keeps_samples(self._header):
            return settings
        result = layout_from_tags(config.pix_fmt, config.tags, self._header.height)
        for side, layout in (("in", source), ("out", result)):
            if layout.family == "yuv":
                settings += f":{side}_color_matrix={layout.matrix}"
                settings += f":{side}_range={'full' if layout.full_range else 'limited'}"
        return settings


def _set_colour_tags(holder: VideoCodecContext | av.VideoFrame, tags: VideoTags) -> None:
    """Set the range, matrix, primaries and transfer function on an encoder context or a frame."""
    holder.color_range, holder.colorspace = tags.range, tags.matrix
    holder.color_primaries, holder.color_trc = tags.primaries, tags.transfer


def _to_encoded_frames(packets: list[av.Packet]) -> list[EncodedFrame]:
    """Wrap an encoder's non-empty packets, whose `pts` are frame numbers, as `EncodedFrame`s."""
    return [EncodedFrame(packet.pts or 0, packet.is_keyframe, packet) for packet in packets if packet.size]
