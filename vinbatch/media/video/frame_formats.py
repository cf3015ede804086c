"""Finding the format and the side data of every frame of a video, while decoding as few as possible.

Size, field order, aspect ratio and colour tags all change part-way on real tapes and broadcasts, and
captions may begin on any frame. `FrameInspector` reads them from a decoded frame. `FormatScanner` collects
them for a whole file, from packet headers where the codec allows.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import av

from vinbatch.media.av_frames import make_filter_graph, read_side_data
from vinbatch.media.errors import MEDIA_EXCEPTIONS
from vinbatch.media.metadata import (
    DV_CAPTIONS,
    DV_DATE,
    DV_TIMECODE_BREAK,
    PROGRESSIVE,
    RGB_MATRIX,
    SIDE_DATA_NAMES,
    UNSPECIFIED,
    AncillaryData,
    FormatChange,
    FrameFormat,
)
from vinbatch.media.reel import Header
from vinbatch.media.video.bitstream import DvPacks, Ffv1HeaderParser, dv_format_signature

# Codecs in which every frame says whether it is interlaced. In others, an unflagged frame says nothing.
CODECS_WITH_FIELD_FLAGS = {"h264", "mpeg2video", "mpeg4", "vc1", "dvvideo", "prores", "dnxhd"}
# How user data announces itself inside H.264 and HEVC packets.
_USER_DATA_MARKERS = (b"\xb5\x00\x31GA94", b"\xb5\x00\x31DTG1", b"\xb5\x00\x3c\x00\x01\x04")
_USER_DATA_BYTES = 4096  # user data precedes the picture's slices, so only this much is searched
_VALUES_PER_PROPERTY = 4  # of each changing property, this many values are listed in the header
_ASPECT_TOLERANCE = 0.01  # aspect ratios that differ by less than this fraction count as one


class FrameInspector:
    """Reads what the decoder reports for frames of one codec.

    PyAV exposes neither a frame's field order nor its aspect ratio. FFV1 stores both, so one pixel of
    the frame is encoded as FFV1 and that packet's header is parsed.
    """

    def __init__(self, codec: str) -> None:
        self._unflagged = PROGRESSIVE if codec in CODECS_WITH_FIELD_FLAGS else 0
        self._graphs: dict[tuple[int, int, str], av.filter.Graph] = {}
        self._encoder = av.Codec("ffv1", "w").create("video")
        self._encoder.width, self._encoder.height, self._encoder.pix_fmt = 8, 8, "gray"
        self._encoder.thread_count, self._encoder.options = 1, {"level": "3", "g": "1000000"}
        self._encoder.open()
        self._parser = Ffv1HeaderParser(self._encoder.extradata)

    def read_format(self, frame: av.VideoFrame) -> FrameFormat:
        """Return the format that `frame` states. What it leaves open is 0, None or `UNSPECIFIED`."""
        storage = frame.width, frame.height, frame.format.name
        if storage not in self._graphs:
            self._graphs = {storage: _one_pixel_graph(*storage)}
        self._graphs[storage].vpush(frame)
        pixel = self._graphs[storage].vpull()
        pixel.pts = None
        (packet,) = self._encoder.encode(pixel)
        order, aspect = self._parser.parse(memoryview(packet))
        matrix = (
            UNSPECIFIED if frame.colorspace == RGB_MATRIX and not frame.format.is_rgb else frame.colorspace
        )
        primaries, transfer = frame.color_primaries or UNSPECIFIED, frame.color_trc or UNSPECIFIED
        return FrameFormat(
            *storage,
            order if frame.interlaced_frame else self._unflagged,
            aspect,
            (int(frame.color_range), int(matrix), int(primaries), int(transfer)),
        )


def _one_pixel_graph(width: int, height: int, pix_fmt: str) -> av.filter.Graph:
    """Return filters that enlarge a frame's first pixel to 8x8 grey, keeping its field flags and aspect."""
    return make_filter_graph(
        width,
        height,
        pix_fmt,
        ("crop", "1:1:0:0:exact=1"),
        ("setparams", "colorspace=unknown:color_primaries=unknown:color_trc=unknown"),
        ("scale", "8:8:flags=neighbor:interl=0"),
        ("format", "gray"),
    )


def _jpeg_signature(packet: memoryview) -> bytes:
    """Return a JPEG frame's size and JFIF density, and the types of its other header segments."""
    signature, at = b"", 2
    while at + 4 < len(packet) and packet[at] == 0xFF and packet[at + 1] != 0xDA:
        is_format = 0xC0 <= packet[at + 1] <= 0xC3 or packet[at + 4 : at + 8] == b"JFIF"
        size = 2 + int.from_bytes(packet[at + 2 : at + 4])
        signature += packet[at : at + (size if is_format else 2)]
        at += size
    return signature


def _jpeg2000_signature(packet: memoryview) -> bytes:
    """Return the size segment of a JPEG 2000 code stream."""
    return bytes(packet[:512]).partition(b"\xff\x4f\xff\x51")[2][:41]


# For intra-frame codecs, the bytes of a packet that decide its format. Equal bytes need no second decode.
_SIGNATURES: dict[str, Callable[[memoryview], bytes]] = {
    "dvvideo": dv_format_signature,
    "prores": lambda packet: bytes(packet[16:26]),
    "dnxhd": lambda packet: bytes(packet[5:6]) + bytes(packet[0x18:0x2D]),
    "mjpeg": _jpeg_signature,
    "jpeg2000": _jpeg2000_signature,
    "png": lambda packet: bytes(packet[16:26]),
}


class FormatScanner:
    """Collects, by packet number, the formats and the first side data of each type in one picture track."""

    def __init__(self, header: Header, decoder: av.VideoCodecContext) -> None:
        self._header, self._decoder = header, decoder
        self._inspector = FrameInspector(header.codec)
        self._ffv1 = Ffv1HeaderParser(decoder.extradata) if header.codec == "ffv1" else None
        self._by_signature: dict[bytes, FrameFormat] = {}
        self._distinct: dict[FrameFormat, FrameFormat] = {}  # so that equal formats share one object
        self._dv_second: int | None = None
        self.formats: dict[int, FrameFormat] = {}
        self.ancillary: dict[str, AncillaryData] = {}  # `AncillaryData.frame` is a packet number here
        self.has_user_data = False

    @property
    def is_uniform(self) -> bool:
        """Whether all frames seen so far have one format."""
        return len(self._distinct) <= 1

    def add_packet(self, number: int, packet: av.Packet) -> None:
        """Note what can be told from one packet, decoding it only if its header is of a new kind."""
        codec, data = self._header.codec, memoryview(packet)
        if self._ffv1:
            order, aspect = self._ffv1.parse(data)
            self._note_format(number, self._header.frame_format._replace(field_order=order, aspect=aspect))
        elif codec in ("h264", "hevc"):
            start = bytes(data[:_USER_DATA_BYTES])
            self.has_user_data |= any(marker in start for marker in _USER_DATA_MARKERS)
        elif codec in _SIGNATURES:
            signature = _SIGNATURES[codec](data)
            if signature in self._by_signature:
                self._note_format(number, self._by_signature[signature])
            elif self.add_key_packet(number, packet):
                self._by_signature[signature] = self.formats[number]
        if codec == "dvvideo":
            self._note_dv_packs(number, DvPacks(data))

    def add_key_packet(self, number: int, packet: av.Packet) -> bool:
        """Decode a key packet alone and note its frame. Return False if it gives none."""
        frames = []
        with suppress(*MEDIA_EXCEPTIONS):  # damage is reported when the frame is needed
            frames = self._decoder.decode(packet) + self._decoder.decode(None)
        self._decoder.flush_buffers()
        for frame in frames:
            self.add_frame(number, frame)
        return bool(frames)

    def add_frame(self, number: int, frame: av.VideoFrame) -> None:
        """Note the format and the side data of the frame that packet `number` gave."""
        self._note_format(number, self._inspector.read_format(frame))
        for kind, data in read_side_data(frame).items():
            if kind in SIDE_DATA_NAMES:
                self.ancillary.setdefault(kind, AncillaryData(kind, number, data))

    def _note_format(self, number: int, found: FrameFormat) -> None:
        """Record the format of the frame in packet `number`."""
        self.formats[number] = self._distinct.setdefault(found, found)

    def _note_dv_packs(self, number: int, packs: DvPacks) -> None:
        """Record the first recording date, the first captions and the first jump of the tape's timecode."""
        if DV_DATE not in self.ancillary and (date := packs.recording_date):
            self.ancillary[DV_DATE] = AncillaryData(DV_DATE, number, date.encode())
        if captions := packs.captions:
            self.ancillary.setdefault(DV_CAPTIONS, AncillaryData(DV_CAPTIONS, number, captions))
        if timecode := packs.timecode:
            second = 3600 * timecode[0] + 60 * timecode[1] + timecode[2]
            if self._dv_second is not None and (second - self._dv_second) % 86400 > 1:
                self.ancillary.setdefault(DV_TIMECODE_BREAK, AncillaryData(DV_TIMECODE_BREAK, number))
            self._dv_second = second


def complete_formats(header: Header, stated: list[FormatChange]) -> list[FormatChange]:
    """Return the format changes `stated` with unstated values filled in, and with repeats removed.

    If all frames state one aspect ratio, the container's is used, as in players. A frame of another size gets
    the aspect ratio at which it keeps its shape once it is scaled to the header's size.
    """
    aspects = [change.format.aspect for change in stated if change.format.aspect]
    aspect_varies = len(set(aspects)) > 1
    aspect = aspects[0] if aspect_varies else header.frame_format.aspect
    base = header.frame_format._replace(aspect=aspect)
    completed: list[FormatChange] = []
    for frame, found in stated:
        aspect = shown = (found.aspect or aspect) if aspect_varies else aspect
        if (found.width, found.height) != (base.width, base.height):
            shown = (aspect or 1) * Fraction(found.width * base.height, found.height * base.width)
        if abs(float(shown or 1) / float(base.aspect or 1) - 1) < _ASPECT_TOLERANCE:
            shown = base.aspect
        found = found._replace(field_order=found.field_order or base.field_order, aspect=shown)
        found = found.with_default_colour(base.colour)
        if not completed or found != completed[-1].format:
            completed.append(FormatChange(frame, found))
    return completed


def summarise_in_header(header: Header, runs: list[FormatChange], ancillary: list[AncillaryData]) -> Header:
    """Return `header` with the whole file's side data and the first few changes of each property."""
    if aspect := runs[0].format.aspect:
        header = replace(header, pixel_aspect=aspect, states_aspect=True)
    seen = {name: {value} for name, value in header.frame_format.describe().items()}
    changes = {}
    for change in runs:
        for name, value in change.format.describe().items():
            if value not in seen[name] and len(seen[name]) <= _VALUES_PER_PROPERTY:
                seen[name].add(value)
                changes[change.frame] = change
    known = {extra.kind for extra in header.ancillary}
    known |= {"MASTERING_DISPLAY_METADATA"} if header.tags.mastering_display else set()
    known |= {"CONTENT_LIGHT_LEVEL"} if header.tags.light_level else set()
    later = (extra for extra in ancillary if extra.kind not in known)
    return replace(header, changes=tuple(changes.values()), ancillary=(*header.ancillary, *later))
