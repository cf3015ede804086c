"""Reading and rewriting the headers of MPEG-2 video packets (ITU-T H.262, 6.2), without decoding them.

A packet holds one frame. A sequence header and a GOP header may come first, then the picture's header and its
coding extension, and then the slices. Each begins with a start code, which no other data can imitate.
"""

import re
from fractions import Fraction

from vinbatch.job.timecode import Timecode, timecode_at

_SEQUENCE, _EXTENSION, _GOP, _PICTURE, _USER_DATA = (
    b"\0\0\1" + bytes([code]) for code in b"\xb3\xb5\xb8\0\xb2"
)
_SLICE = re.compile(b"\0\0\1[\1-\xaf]")
_HEADER_BYTES = 4096  # the headers of a packet end within this many bytes
_FIXED_BYTES = 12  # of a sequence header, before its quantiser matrices
_UNSTATED_RATE = 0x3FFFF
_B_PICTURE, _FRAME_PICTURE = 3, 3
_DISPLAY_FLAGS = 0x82  # top_field_first and repeat_first_field
_CLOSED_GOP = 0x40


class Mpeg2Headers:
    """The headers at the start of one packet."""

    def __init__(self, packet: memoryview) -> None:
        head = bytes(packet[:_HEADER_BYTES])
        self._head = head = head[: found.start()] if (found := _SLICE.search(head)) else head
        self.gop_at, picture_at = head.find(_GOP), head.find(_PICTURE)
        self.coding_at = head.find(_EXTENSION, picture_at) + 4  # the picture coding extension
        self._picture = head[picture_at + 4 : picture_at + 6] if picture_at >= 0 else b""
        self._coding = head[self.coding_at : self.coding_at + 5] if self.coding_at > 3 else b""
        start = head.find(_SEQUENCE)
        # The sequence header with its extensions, or b"".
        self.sequence = head[start : self.gop_at if self.gop_at > 0 else picture_at] if start >= 0 else b""

    @property
    def is_entry_point(self) -> bool:
        """Whether the packet starts a GOP and carries all that a decoder needs for it."""
        return bool(self.sequence) and self.gop_at > 0

    @property
    def is_plain_frame(self) -> bool:
        """Whether the packet is one frame picture that has no user data, such as captions."""
        whole = len(self._picture) == 2 and len(self._coding) == 5
        return whole and self._coding[2] & 3 == _FRAME_PICTURE and _USER_DATA not in self._head

    @property
    def is_b_picture(self) -> bool:
        """Whether the frame is shown at once, and not after the B-frames that follow it."""
        return self._picture[1] >> 3 & 7 == _B_PICTURE

    @property
    def field_flags(self) -> tuple[int, int]:
        """The bits that say whether a plain frame is progressive, and how its fields are shown."""
        return self._coding[4] & 0x80, self._coding[3] & _DISPLAY_FLAGS

    @property
    def buffer_size(self) -> tuple[int, int, int, int] | None:
        """Width, height, macroblock rows and chroma format, or None if there is no sequence header."""
        if not self.sequence:
            return None
        width, height = divmod(int.from_bytes(self.sequence[4:7]), 1 << 12)
        flags = int.from_bytes(self.sequence.partition(_EXTENSION)[2][1:2])
        rows = -(-height // 16) if flags & 0x08 else 2 * -(-height // 32)  # by progressive_sequence
        return width, height, rows, flags & 0x06

    @property
    def rate_limits(self) -> tuple[int, int] | None:
        """The sequence's highest bit rate and its decoder buffer in bits, or None if it states no rate."""
        bits = int.from_bytes(self.sequence[8:_FIXED_BYTES])
        high_bits = int.from_bytes(self.sequence.partition(_EXTENSION)[2][4:5])  # of the buffer's size
        rate, buffer = bits >> 14, high_bits << 10 | bits >> 3 & 0x3FF
        return (400 * rate, 16384 * buffer) if buffer and 0 < rate < _UNSTATED_RATE else None

    @property
    def sequence_without_matrices(self) -> bytes:
        """The sequence header and its extensions, changed to use the default quantiser matrices."""
        fixed, extensions = self.sequence[:_FIXED_BYTES], self.sequence.partition(_EXTENSION)
        return fixed[:-1] + bytes([fixed[-1] & 0xFC]) + extensions[1] + extensions[2]

    def closed_gop_header(self, frames_later: int, rate: Fraction) -> bytes:
        """Return the header of a closed GOP whose timecode is `frames_later` than that of this packet's."""
        bits = int.from_bytes(self._head[self.gop_at + 4 : self.gop_at + 8])
        drop_frame, hours, minutes = bits >> 31, bits >> 26 & 31, bits >> 20 & 63
        clock = f"{hours}:{minutes}:{bits >> 13 & 63}{';' if drop_frame else ':'}{bits >> 7 & 63}"
        minutes, seconds, frames = Timecode.parse(timecode_at(frames_later, rate, clock))
        time = minutes // 60 << 26 | minutes % 60 << 20 | 1 << 19 | seconds << 13 | frames << 7
        return _GOP + (drop_frame << 31 | time | _CLOSED_GOP).to_bytes(4)

    def copy_display_flags(self, packet: bytearray) -> None:
        """Give a progressive frame's `packet` this frame's field order and its repeated field, if any."""
        at = Mpeg2Headers(memoryview(bytes(packet[:_HEADER_BYTES]))).coding_at + 3
        packet[at] = packet[at] & ~_DISPLAY_FLAGS | self._coding[3] & _DISPLAY_FLAGS


def renumber_pictures(packet: bytearray, dropped: int) -> None:
    """Lower the temporal reference of a frame, or of both its fields, once `dropped` have left its GOP."""
    at = 0
    while (at := packet.find(_PICTURE, at) + 4) > 3:
        packet[at : at + 2] = ((int.from_bytes(packet[at : at + 2]) - (dropped << 6)) % (1 << 16)).to_bytes(2)
