"""Opening a video file so that FFmpeg reads that file and nothing else."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Discard, Disposition, Stream

from vinbatch.job.errors import MediaError
from vinbatch.media.faults import reported
from vinbatch.media.reel import Header

# Formats that hold their own pictures. Playlists and scripts (HLS, DASH, concat, IMF) are left out.
_DEMUXERS = (
    "matroska,mov,mxf,avi,mpegts,mpeg,dv,nut,asf,flv,ogg,gxf,lxf,rm,ivf,yuv4mpegpipe,gif,apng,"
    "mpegvideo,h264,hevc,m4v,dnxhd,obu"
)
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own decoders ignore the alpha
# Tags need not be valid UTF-8. PyAV 19 always allows for that, and has dropped the argument.
ANY_TAGS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if av.__version__.startswith("18.") else {}


@contextmanager
def open_video(path: Path) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    """Yield the file and its main picture track."""
    with reported(f"{path}: cannot be read as video", "give a whole video file, not a playlist or link"):
        container = av.open(
            f"file:{path}",
            container_options={"protocol_whitelist": "file", "format_whitelist": _DEMUXERS},
            **ANY_TAGS,
        )
    with container:
        videos = [s for s in container.streams.video if not s.disposition & Disposition.attached_pic]
        if not videos or videos[0].codec_context is None:
            raise MediaError(f"{path}: has no picture track that can be decoded; give a video file")
        yield container, videos[0]


def packets(container: InputContainer, *streams: Stream) -> Iterator[av.Packet]:
    """Yield the packets of `streams`, and let the demuxer skip all others."""
    streams = tuple(stream for stream in streams if stream.type != "attachment")  # which has none
    wanted = {stream.index for stream in streams}
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all
    if streams:
        try:
            yield from (packet for packet in container.demux(streams) if packet.size)
        except IndexError:  # PyAV, at the end of a file in which a further track turned up late
            return


def whole_packets(header: Header, container: InputContainer, *streams: Stream) -> Iterator[av.Packet]:
    """Yield the packets of `streams`. In a truncated source, stop quietly where the file does."""
    with suppress(av.FFmpegError) if header.truncated else nullcontext():
        for packet in packets(container, *streams):
            if not (header.truncated and packet.is_corrupt and container_name(container) != "mpegts"):
                yield packet


def opening(container: InputContainer, *streams: Stream) -> Iterator[av.Packet]:
    """Yield a few packets of each sound track and one of each other, and read no further."""
    owed = {s.index: 8 if s.type == "audio" else 1 for s in streams if s.type != "attachment"}
    for packet in packets(container, *streams):
        if owed[packet.stream.index] and bytes(packet) != b"\0\0":  # a gap between QuickTime subtitles
            owed[packet.stream.index] -= 1
            yield packet
        if not any(owed.values()):
            return


def start_decoder(stream: av.VideoStream, threads: int = 1) -> av.VideoCodecContext:
    """Return the track's decoder, set to report damage instead of hiding it."""
    decoder = stream.codec_context
    if decoder.name in _ALPHA_DECODERS and has_separate_alpha(stream):
        decoder = av.Codec(_ALPHA_DECODERS[decoder.name], "r").create("video")
    decoder.thread_count = threads
    decoder.thread_type = av.codec.context.ThreadType.AUTO if decoder.name != "ffv1" else "SLICE"
    if decoder.name == "hevc":  # the others mark the frames that they had to patch up
        decoder.options = {"err_detect": "crccheck+explode"}
    return decoder


def has_separate_alpha(stream: Stream) -> bool:
    """Say whether a Matroska track declares alpha that is coded beside its packets."""
    return any(key.lower() == "alpha_mode" and value == "1" for key, value in stream.metadata.items())


def container_name(container: InputContainer) -> str:
    """Return the short name of a file's demuxer, such as "mov" or "matroska"."""
    return container.format.name.split(",")[0]


def fraction(value: object) -> Fraction | None:
    """Return one of PyAV's rationals, whose type differs between its versions, or None if unset."""
    numerator, denominator = getattr(value, "numerator", 0), getattr(value, "denominator", 0)
    return Fraction(numerator, denominator) if numerator and denominator else None


def time_base(stream: Stream) -> Fraction:
    return fraction(stream.time_base) or Fraction(1)
