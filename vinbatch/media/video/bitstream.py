"""Reading metadata from DV and FFV1 packets without decoding them.

A DV frame (IEC 61834) is a series of 80-byte DIF blocks. The subcode and VAUX blocks near its start hold
5-byte packs, whose first byte gives their type: recording date, timecode, closed captions. FFmpeg's decoder
ignores most packs, and its encoder writes none of them.

FFV1 version 3 (RFC 9043) stores the field order and the pixel aspect ratio in every slice header. Reading the
first header takes microseconds, while decoding the frame takes as long as encoding it.
"""

from datetime import datetime
from fractions import Fraction

import numpy as np

from vinbatch.media.metadata import BOTTOM_FIRST, PROGRESSIVE, TOP_FIRST

_DIF_BLOCK_BYTES = 80
_DIF_SEQUENCE_BYTES = 150 * _DIF_BLOCK_BYTES
_VIDEO_SECTION = 4  # in the top three bits of a block's first byte
_TIMECODE, _DATE, _TIME, _CAPTIONS = 0x13, 0x62, 0x63, 0x65
_SUBCODE_PACKS = [block * _DIF_BLOCK_BYTES + 6 + 8 * pack for block in (1, 2) for pack in range(6)]
_VAUX_PACKS = [block * _DIF_BLOCK_BYTES + 3 + 5 * pack for block in (3, 4, 5) for pack in range(15)]
# Even and odd DIF sequences, and the two halves of a frame, hold different packs.
_PACK_OFFSETS = [
    sequence * _DIF_SEQUENCE_BYTES + offset
    for sequence in (0, 1, 6)
    for offset in (*_SUBCODE_PACKS, *_VAUX_PACKS)
]
_SOURCE_PACKS = slice(
    5 * _DIF_BLOCK_BYTES + 48, 5 * _DIF_BLOCK_BYTES + 58
)  # system, aspect ratio and field flags

# The range coder's next state after a 1 bit, for each state (RFC 9043, default_state_transition).
_DEFAULT_TRANSITIONS = bytes.fromhex(
    "00000000000000001415161718191a1b1c1d1e1f20212223242525262728292a2b2c2d2e2f3031323334353637383839"
    "3a3b3c3d3e3f404142434445464748494a4b4b4c4d4e4f505152535455565758595a5b5c5d5e5e5f6061626364656667"
    "68696a6b6c6d6e6f70717272737475767778797a7b7c7d7e7f80818283848585868788898a8b8c8d8e8f909192939495"
    "96979898999a9b9c9d9e9fa0a1a2a3a4a5a6a7a8a9aaababacadaeafb0b1b2b3b4b5b6b7b8b9babbbcbdbebebfc0c2c2"
    "c3c4c5c6c7c8c9cacacccdcecfd0d1d1d2d3d4d5d7d7d8d9dadbdcdcdedfe0e1e2e3e3e5e5e6e7e8eaeaebecedeeeff0"
    "f1f2f3f4f5f6f7f8f800000000000000"
)
_FIELD_ORDERS = {1: TOP_FIRST[0], 2: BOTTOM_FIRST[0], 3: PROGRESSIVE}  # by picture_structure
_SLICE_HEADER_BYTES = 256  # a slice header ends within this many bytes of its packet's start


class DvPacks:
    """The subcode and VAUX packs of one DV frame."""

    def __init__(self, frame: memoryview) -> None:
        offsets = _PACK_OFFSETS if len(frame) > _PACK_OFFSETS[-1] + 5 else []
        self._packs = {frame[at]: bytes(frame[at + 1 : at + 5]) for at in reversed(offsets)}

    @property
    def recording_date(self) -> str | None:
        """The camera's local date and time as "YYYY-MM-DD HH:MM:SS", the date alone, or None."""
        try:
            day, month, year = _read_bcd(self._packs.get(_DATE, b"")[1:], (0x3F, 0x1F, 0xFF))
            date = datetime(year + (1900 if year >= 70 else 2000), month, day)
        except ValueError:
            return None
        try:
            second, minute, hour = _read_bcd(self._packs.get(_TIME, b"")[1:], (0x7F, 0x7F, 0x3F))
            return str(date.replace(hour=hour, minute=minute, second=second))
        except ValueError:
            return str(date.date())

    @property
    def timecode(self) -> tuple[int, ...] | None:
        """The tape's timecode as hours, minutes, seconds and frames, or None."""
        try:
            return _read_bcd(self._packs.get(_TIMECODE, b""), (0x3F, 0x7F, 0x7F, 0x3F))[::-1]
        except ValueError:
            return None

    @property
    def is_drop_frame(self) -> bool:
        """Whether the timecode's drop-frame flag is set. It has a meaning at 29.97 frames a second only."""
        return bool(self._packs.get(_TIMECODE, b"\0")[0] & 0x40)

    @property
    def captions(self) -> bytes | None:
        """The four bytes of line 21 closed captions, or None if they are absent or only padding."""
        data = self._packs.get(_CAPTIONS, b"")
        return data if data.strip(b"\x00\x80\xff") else None


def dv_format_signature(frame: memoryview) -> bytes:
    """Return the bytes of a DV frame that decide its size, pixel format, aspect ratio and field order."""
    return bytes(frame[3:5]) + bytes(frame[_SOURCE_PACKS])


def replace_dv_picture(source: memoryview, encoded: memoryview) -> bytes:
    """Return the DV frame `source` with the picture of the DV frame `encoded`, and all its other data."""
    old, new = (np.frombuffer(frame, np.uint8).reshape(-1, _DIF_BLOCK_BYTES) for frame in (source, encoded))
    return np.where(new[:, :1] >> 5 == _VIDEO_SECTION, new, old).tobytes()


def _read_bcd(data: bytes, masks: tuple[int, ...]) -> tuple[int, ...]:
    """Return the two-digit decimal number under each byte's mask. Raises `ValueError` if one is not set."""
    return tuple(int(f"{byte & mask:x}") for byte, mask in zip(data, masks, strict=True))


class Ffv1HeaderParser:
    """Reads the first slice header of each FFV1 packet of a track, given the track's `extradata`."""

    def __init__(self, extradata: bytes | None) -> None:
        self._transitions = _DEFAULT_TRANSITIONS
        self._quantisation_tables = 0  # stays 0 for versions that have no slice headers
        record = _RangeDecoder(extradata or b"")
        if not extradata or (version := record.read_integer()) < 3:
            return
        _micro_version, coder_type = record.read_integer(), record.read_integer()
        if coder_type > 1:
            custom = [(state + record.read_integer(signed=True)) % 256 for state in _DEFAULT_TRANSITIONS[1:]]
            self._transitions = bytes([0, *custom])
        _colour_space, _depth, has_chroma = record.read_integer(), record.read_integer(), record.read_bit()
        _across, _down, has_alpha = record.read_integer(), record.read_integer(), record.read_bit()
        self._quantisation_tables = 1 + (has_chroma or version < 4) + has_alpha

    def parse(self, packet: memoryview) -> tuple[int, Fraction | None]:
        """Return a frame's field order (0 if it states none) and its pixel aspect ratio (or None)."""
        if not self._quantisation_tables:
            return 0, None
        decoder = _RangeDecoder(bytes(packet[:_SLICE_HEADER_BYTES]))
        decoder.read_bit()  # the key frame flag
        decoder.reset_states(self._transitions)
        *_, structure, above, below = (decoder.read_integer() for _ in range(7 + self._quantisation_tables))
        return _FIELD_ORDERS.get(structure, 0), Fraction(above, below) if above and below else None


class _RangeDecoder:
    """FFV1's adaptive binary range decoder, with one set of 32 context states."""

    def __init__(self, data: bytes) -> None:
        self._bytes = iter(data[2:])
        self._low, self._range = int.from_bytes(data[:2]), 0xFF00
        self.reset_states(_DEFAULT_TRANSITIONS)

    def reset_states(self, transitions: bytes) -> None:
        """Set every context to even odds, and adapt by the table `transitions` from here on."""
        self._states, self._transitions = [128] * 32, transitions

    def read_bit(self, context: int = 0) -> bool:
        """Decode one bit with the probability held in `context`, and adapt that probability."""
        state = self._states[context]
        ones = self._range * state >> 8
        self._range -= ones
        if bit := self._low >= self._range:
            self._low, self._range = self._low - self._range, ones
        self._states[context] = self._transitions[state] if bit else -self._transitions[-state] % 256
        if self._range < 256:
            self._low, self._range = self._low << 8 | next(self._bytes, 0), self._range << 8
        return bit

    def read_integer(self, signed: bool = False) -> int:
        """Decode one integer: a zero flag, an exponent, a mantissa and, if `signed`, a sign."""
        if self.read_bit():
            return 0
        exponent, value = 0, 1
        while exponent < 32 and self.read_bit(1 + min(exponent, 9)):
            exponent += 1
        for place in reversed(range(exponent)):
            value = 2 * value + self.read_bit(22 + min(place, 9))
        return -value if signed and self.read_bit(11 + min(exponent, 10)) else value
