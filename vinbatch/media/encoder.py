"""Encoding pictures by a recipe."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

import av
from av.video.codeccontext import VideoCodecContext

from vinbatch.media import pixels
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header
from vinbatch.media.segments import Coded
from vinbatch.media.tags import BOTTOM_FIRST, FULL_RANGE, Tags

# Other encoders' output depends on their number of threads, and so would on the number of workers.
_THREAD_SAFE = {"ffv1", "prores", "prores_aw", "prores_ks", "dnxhd", "dvvideo", "v210", "jpeg2000"}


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
        self._recipe, self._header = recipe, header
        self.context = recipe.open(header, threads)
        direct = recipe.keeps_samples(header) and pixels.is_viewable(recipe.pix_fmt)
        self._filled = recipe.pix_fmt if direct else pixels.planar_format(header.layout, header.has_alpha)
        self._graph = self._filters() if header.interlaced or not direct else None

    def encode(self, number: int, picture: Picture) -> list[Coded]:
        frame = pixels.to_frame(picture, self._filled)
        if self._graph:
            self._graph.vpush(frame)
            frame = self._graph.vpull()
        _set_colour(frame, self._recipe.tags)
        frame.pts, frame.time_base = number, self.context.time_base
        return _coded(self.context.encode(frame))

    def flush(self) -> list[Coded]:
        return _coded(self.context.encode(None))

    def _filters(self) -> av.filter.Graph:
        """Mark the fields, which PyAV cannot do on a frame, and convert to the encoder's format."""
        header, graph = self._header, av.filter.Graph()
        graph.threads = 1
        first = "bff" if header.tags.field_order in BOTTOM_FIRST else "tff"
        graph.link_nodes(
            graph.add_buffer(
                width=header.width, height=header.height, format=self._filled, time_base=Fraction(1)
            ),
            graph.add("setfield", first if header.interlaced else "prog"),
            graph.add("scale", self._conversion()),
            graph.add("format", self._recipe.pix_fmt),
            graph.add("buffersink"),
        ).configure()
        return graph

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
