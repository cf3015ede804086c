"""Opening a video file, reading its packets, and noticing without decoding that it is damaged.

FFmpeg is allowed to read that one file and nothing else.
"""

import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.container import InputContainer
from av.stream import Discard, Disposition, Stream

from vinbatch.job.errors import MediaError
from vinbatch.job.storage.path import S3Path
from vinbatch.job.storage.transfer import open_for_ffmpeg
from vinbatch.media.errors import translate_errors
from vinbatch.media.reel import Header
from vinbatch.media.video.containers import is_matroska_truncated

# Formats that hold their own pictures. Playlists and scripts (HLS, DASH, concat, IMF) are left out.
_ALLOWED_DEMUXERS = (
    "matroska,mov,mxf,avi,mpegts,mpeg,dv,nut,asf,flv,ogg,gxf,lxf,rm,ivf,yuv4mpegpipe,gif,apng,"
    "mpegvideo,h264,hevc,m4v,dnxhd,obu"
)
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}  # FFmpeg's own decoders ignore the alpha
# Tags need not be valid UTF-8. PyAV 19 always allows for that, and has dropped the argument.
LENIENT_TAG_OPTIONS: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if av.__version__.startswith("18.") else {}
)

_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_CRC_ALL_ONES = 0xFFFFFFFF


@contextmanager
def open_video(path: Path) -> Iterator[tuple[InputContainer, av.VideoStream]]:
    """Open a video file, and yield its container and its first video stream that is not cover art."""
    advice = "give a whole video file, not a playlist or link"
    with ExitStack() as stack:
        with translate_errors(f"{path}: cannot be read as video", advice):
            file = stack.enter_context(open_for_ffmpeg(path)) if isinstance(path, S3Path) else f"file:{path}"
            options = {"protocol_whitelist": "file", "format_whitelist": _ALLOWED_DEMUXERS}
            container = stack.enter_context(
                av.open(file, "r", container_options=options, **LENIENT_TAG_OPTIONS)
            )
        videos = [s for s in container.streams.video if not s.disposition & Disposition.attached_pic]
        if not videos or videos[0].codec_context is None:
            raise MediaError(f"{path}: has no picture track that can be decoded; give a video file")
        yield container, videos[0]


def demux_packets(container: InputContainer, *streams: Stream) -> Iterator[av.Packet]:
    """Yield the non-empty packets of `streams` in file order, and let the demuxer skip all others."""
    streams = tuple(stream for stream in streams if stream.type != "attachment")  # which has none
    wanted = {stream.index for stream in streams}
    for stream in container.streams:
        stream.discard = Discard.default if stream.index in wanted else Discard.all
    if streams:
        try:
            yield from (packet for packet in container.demux(streams) if packet.size)
        except IndexError:  # PyAV, at the end of a file in which a further track turned up late
            return


def demux_complete_packets(
    header: Header, container: InputContainer, *streams: Stream
) -> Iterator[av.Packet]:
    """Yield the packets of `streams`. If the source is truncated, end at its last complete packet."""
    with suppress(av.FFmpegError) if header.truncated else nullcontext():
        for packet in demux_packets(container, *streams):
            if not (header.truncated and packet.is_corrupt and container_name(container) != "mpegts"):
                yield packet


def demux_first_packets(container: InputContainer, *streams: Stream) -> Iterator[av.Packet]:
    """Yield the first eight packets of each audio stream and the first of each other stream, then stop."""
    remaining = {s.index: 8 if s.type == "audio" else 1 for s in streams if s.type != "attachment"}
    for packet in demux_packets(container, *streams):
        if remaining[packet.stream.index] and bytes(packet) != b"\0\0":  # a gap between QuickTime subtitles
            remaining[packet.stream.index] -= 1
            yield packet
        if not any(remaining.values()):
            return


def make_decoder(stream: av.VideoStream, threads: int = 1) -> av.VideoCodecContext:
    """Return a decoder for `stream` that reports damage and, for VP8 and VP9, decodes the alpha too."""
    decoder = stream.codec_context
    if decoder.name in _ALPHA_DECODERS and has_separate_alpha(stream):
        decoder = av.Codec(_ALPHA_DECODERS[decoder.name], "r").create("video")
    decoder.thread_count = threads
    decoder.thread_type = av.codec.context.ThreadType.AUTO if decoder.name != "ffv1" else "SLICE"
    if decoder.name == "hevc":  # the others mark the frames that they had to patch up
        decoder.options = {"err_detect": "crccheck+explode"}
    return decoder


def has_separate_alpha(stream: Stream) -> bool:
    """Return whether a Matroska track declares alpha that is coded beside its packets."""
    return any(key.lower() == "alpha_mode" and value == "1" for key, value in stream.metadata.items())


def container_name(container: InputContainer) -> str:
    """Return the short name of a file's demuxer, such as "mov" or "matroska"."""
    return container.format.name.split(",")[0]


def to_fraction(value: object) -> Fraction | None:
    """Convert a PyAV rational, whose type differs between versions, to a `Fraction`. Zero gives None."""
    numerator, denominator = getattr(value, "numerator", 0), getattr(value, "denominator", 0)
    return Fraction(numerator, denominator) if numerator and denominator else None


def stream_time_base(stream: Stream) -> Fraction:
    """Return the seconds per timestamp unit of a stream, or 1 if it states none."""
    return to_fraction(stream.time_base) or Fraction(1)


def damaged_frame_error(path: Path, frame: int, reason: str) -> MediaError:
    """Return the error that says that `frame` of a video file is damaged or missing, and why."""
    return MediaError(f"{path}: frame {frame} is damaged or missing ({reason}); restore the file from a copy")


def truncation_error(path: Path, frames: int, reason: str) -> MediaError:
    """Return the error for a file that stops after `frames` whole frames, with the way to repair those."""
    return MediaError(
        f"{path}: frame {frames} is damaged or missing ({reason}); if the recording stopped there, add "
        f"--allow-truncated to repair frames 0-{frames - 1}; if a transfer was cut short, copy the file again"
    )


class PacketChecker:
    """Checks a video stream's packets for damage without decoding them.

    Afterwards, `frames` counts the good frames, and `truncation` says why the file ends early, or is "".
    """

    def __init__(
        self,
        header: Header,
        container: InputContainer,
        stream: av.VideoStream,
        logged: list[tuple[int, str, str]],
    ) -> None:
        self._header, self._stream, self._logged = header, stream, logged
        self._format = container.format.name
        self._file_size = header.path.stat().st_size
        self._packets = self._last_dts = self._dv_end = 0
        self._checksummed = False
        self.frames = 0
        self.truncation = ""

    def check_packets(self, source: Iterator[av.Packet]) -> Iterator[av.Packet]:
        """Yield the whole packets. Raise `ValueError` at damage, unless it is only that the file stops."""
        try:
            for packet in source:
                if self._is_incomplete(packet):
                    if next(source, None) is not None:
                        raise ValueError("its packet is incomplete")
                    self.truncation = "the file ends inside this frame"
                    return
                self._check_log()
                if self._header.codec == "ffv1":
                    self._check_ffv1_crc(packet)
                self._packets += 1
                self._last_dts = packet.dts or 0
                self.frames += not packet.is_discard
                yield packet
        except av.FFmpegError:
            if not self._ends_early():
                raise
        if self._ends_early() or any("ended prematurely" in text for _, _, text in self._logged):
            self.truncation = "the file ends early"
        else:
            self._check_log()

    def _is_incomplete(self, packet: av.Packet) -> bool:
        """Return whether part of a packet is missing. MPEG-TS also flags clean joins, so is exempt."""
        if self._format == "dv":
            # This demuxer completes a short frame with bytes of the one before, and its positions are wrong
            # after a change between NTSC and PAL.
            self._dv_end = (self._dv_end or packet.pos or 0) + packet.size
            return self._dv_end > self._file_size
        return packet.is_corrupt and self._format not in ("mpegts", "mpeg")

    def _check_log(self) -> None:
        """Raise `ValueError` if the Matroska demuxer logged an error. It skips damaged clusters silently."""
        for _, component, text in self._logged:
            if component == self._format and component.startswith("matroska"):
                raise ValueError(text)
        self._logged.clear()

    def _check_ffv1_crc(self, packet: av.Packet) -> None:
        """Raise `ValueError` if an FFV1 packet fails its slice checksums, which the decoder would conceal.

        Each slice with a CRC leaves remainder 0, and so does the packet (RFC 9043, 4.9.3). zlib's CRC is
        FFV1's with the bits reversed.
        """
        if not self._checksummed and self._packets > 1:
            return
        passes_crc = zlib.crc32(bytes(packet).translate(_REVERSED_BITS), _CRC_ALL_ONES) == _CRC_ALL_ONES
        if self._packets and passes_crc != self._checksummed:
            self.frames -= passes_crc  # then it was the first frame that failed
            raise ValueError("a slice fails its checksum")
        self._checksummed = passes_crc

    def _ends_early(self) -> bool:
        """Return whether the container promises more data than the file holds."""
        stream, kind = self._stream, self._format.split(",")[0]
        if kind == "matroska":
            return is_matroska_truncated(self._header.path)
        if kind == "mov":
            return self._packets < sum(entry.size > 0 for entry in stream.index_entries)
        if kind == "mxf":
            return self._packets < (stream.duration or 0)
        if kind == "avi":  # its count includes empty packets, which repeat the frame before
            return self._last_dts + 1 < stream.frames and _is_riff_truncated(self._header.path)
        return False


def _is_riff_truncated(path: Path) -> bool:
    """Return whether an AVI file is shorter than its RIFF chunks declare."""
    size, end = path.stat().st_size, 0
    with path.open("rb") as file:
        while (head := file.read(8))[:4] == b"RIFF":
            end += 8 + int.from_bytes(head[4:], "little")
            file.seek(end)
    return end > size
