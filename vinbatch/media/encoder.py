"""Encoding pictures by a recipe."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction

import av
from av.video.codeccontext import VideoCodecContext

from vinbatch.media import pixels
from vinbatch.media.faults import FAULTS
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header
from vinbatch.media.segments import Coded
from vinbatch.media.tags import BOTTOM_FIRST, FULL_RANGE, FrameFormat, Tags

# Other encoders' output depends on their number of threads, and so would on the number of workers.
_THREAD_SAFE = {"ffv1", "prores", "prores_aw", "prores_ks", "dnxhd", "dvvideo", "v210", "jpeg2000"}
# The side data that each encoder writes into its frames.
_SIDE_DATA_HELD = {
    "libx264": ("A53_CC", "STEREO3D"),
    "libx265": ("A53_CC",),
    "mpeg2video": ("A53_CC", "STEREO3D"),
    "mjpeg": ("ICC_PROFILE",),
    "png": ("ICC_PROFILE",),
}
FIELD_CODING_CODECS = ("prores", "dnxhd", "mpeg2video", "h264", "mpeg4")  # these need the flag below
FIELD_CODING_FLAG, X264_BOTTOM_FIRST = "+ildct", "bff=1:"


@dataclass(frozen=True)
class Recipe:
    """An encoder, the pixel format and tags that it is given, and its options."""

    encoder: str
    pix_fmt: str
    tags: Tags
    options: Mapping[str, str] = field(default_factory=dict)

    def keeps_samples(self, header: Header) -> bool:
        """Tell whether the source's samples reach the encoder unconverted."""
        stored = (pixels.untagged(header.layout), header.has_alpha)
        same_range = header.layout.family != "yuv" or header.layout.full_range == (
            self.tags.range == FULL_RANGE
        )
        return pixels.storage(self.pix_fmt) == stored and same_range

    def carried_side_data(self, header: Header) -> list[str]:
        """Return the kinds of the source's side data that this encoder writes into its frames."""
        return [kind for kind in _SIDE_DATA_HELD.get(self.encoder, ()) if header.extra(kind)]

    def adapt_to(self, header: Header, wanted: FrameFormat) -> tuple["Recipe", Header]:
        """Return the settings and the header for frames of another field order, aspect ratio or colour."""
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
        context.width, context.height, context.pix_fmt = header.width, header.height, self.pix_fmt
        context.framerate, context.time_base = header.rate, 1 / header.rate
        if header.states_aspect:
            context.sample_aspect_ratio = header.pixel_aspect
        context.field_order = self.tags.field_order
        context.bit_rate = 0
        context.thread_count = 1
        _set_colour(context, self.tags)
        context.options = {"chroma_sample_location": str(self.tags.chroma_location), **self.options}
        if self.encoder == "libx265" and header.extra("A53_CC"):
            context.options.setdefault("a53cc", "1")

    def open(self, header: Header, threads: int = 1) -> VideoCodecContext:
        context = av.Codec(self.encoder, "w").create("video")
        self.configure(context, header)
        if self.encoder in _THREAD_SAFE:
            context.thread_count = threads
            context.thread_type = av.codec.context.ThreadType.AUTO
        context.open()
        return context


class Encoder:
    """Encodes one run of pictures. Packets carry frame numbers in place of times."""

    def __init__(self, recipe: Recipe, header: Header, threads: int = 1) -> None:
        self._recipe, self._header, self._threads = recipe, header, threads
        self.context = recipe.open(header, threads)
        direct = recipe.keeps_samples(header) and pixels.is_viewable(recipe.pix_fmt)
        self._filled = recipe.pix_fmt if direct else pixels.planar_format(header.layout, header.has_alpha)
        self._format, self._tags = header.frame_format, recipe.tags
        self._carried = recipe.carried_side_data(header)
        self._graph = self._filters() if header.interlaced or header.changes or not direct else None

    def encode(self, number: int, picture: Picture) -> list[Coded]:
        wanted, side_data = picture.metadata or (self._format, {})
        drained = self._change_format(wanted) if self._header.changes and wanted != self._format else []
        carried = {kind: side_data[kind] for kind in self._carried if kind in side_data}
        frame = pixels.to_frame(picture, self._filled, carried)
        if self._graph:
            self._graph.vpush(frame)
            frame = self._graph.vpull()
        _set_colour(frame, self._tags)
        frame.pts, frame.time_base = number, self.context.time_base
        return drained + _coded(self.context.encode(frame))

    def flush(self) -> list[Coded]:
        return _coded(self.context.encode(None))

    def _change_format(self, wanted: FrameFormat) -> list[Coded]:
        """Mark the following frames as `wanted`, and return the packets that the old encoder still held.

        A new encoder takes over only if its packets can be decoded with the track's one global header.
        """
        recipe, header = self._recipe.adapt_to(self._header, wanted)
        self._format, self._tags = wanted, recipe.tags
        self._graph = self._filters()
        successor = None
        with suppress(*FAULTS):
            successor = recipe.open(header, self._threads)
        if successor is None or successor.extradata != self.context.extradata:
            return []
        drained, self.context = self.flush(), successor
        return drained

    def _filters(self) -> av.filter.Graph:
        """Mark the fields and the aspect ratio, which PyAV cannot do on a frame, and convert the format."""
        header = self._header
        first = "bff" if self._format.field_order in BOTTOM_FIRST else "tff"
        aspect = (self._format.aspect or 1) if "aspect ratio" in header.first_changes() else 0
        return pixels.make_filter_graph(
            header.width,
            header.height,
            self._filled,
            ("setfield", first if self._format.interlaced else "prog"),
            ("scale", self._conversion()),
            ("format", self._recipe.pix_fmt),
            ("setsar", f"{aspect}:max=65535"),
        )

    def _conversion(self) -> str:
        recipe, source = self._recipe, self._header.layout
        settings = "interl=-1:flags=bicubic+accurate_rnd+full_chroma_int"
        if recipe.keeps_samples(self._header):
            return settings
        result = pixels.tagged_layout(recipe.pix_fmt, recipe.tags, self._header.height)
        for side, layout in (("in", source), ("out", result)):
            if layout.family == "yuv":
                settings += f":{side}_color_matrix={layout.matrix}"
                settings += f":{side}_range={'full' if layout.full_range else 'limited'}"
        return settings


def _set_colour(holder: VideoCodecContext | av.VideoFrame, tags: Tags) -> None:
    holder.color_range, holder.colorspace = tags.range, tags.matrix
    holder.color_primaries, holder.color_trc = tags.primaries, tags.transfer


def _coded(packets: list[av.Packet]) -> list[Coded]:
    return [Coded(packet.pts or 0, packet.is_keyframe, packet) for packet in packets if packet.size]
