"""What a DV frame holds beside its picture (IEC 61834): recording date, timecode and closed captions.

A frame is a series of 80-byte DIF blocks. The subcode and VAUX blocks near its start hold 5-byte packs,
whose first byte gives their type. FFmpeg's decoder ignores most packs, and its encoder writes none of them.
"""

from datetime import datetime

import numpy as np

_BLOCK_BYTES = 80
_SEQUENCE_BYTES = 150 * _BLOCK_BYTES
_VIDEO_SECTION = 4  # in the top three bits of a block's first byte
_TIMECODE, _DATE, _TIME, _CAPTIONS = 0x13, 0x62, 0x63, 0x65
_SUBCODE_PACKS = [block * _BLOCK_BYTES + 6 + 8 * pack for block in (1, 2) for pack in range(6)]
_VAUX_PACKS = [block * _BLOCK_BYTES + 3 + 5 * pack for block in (3, 4, 5) for pack in range(15)]
# Even and odd DIF sequences, and the two halves of a frame, hold different packs.
_PACK_OFFSETS = [
    sequence * _SEQUENCE_BYTES + offset
    for sequence in (0, 1, 6)
    for offset in (*_SUBCODE_PACKS, *_VAUX_PACKS)
]
_SOURCE_PACKS = slice(5 * _BLOCK_BYTES + 48, 5 * _BLOCK_BYTES + 58)  # system, aspect ratio and field flags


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


def format_signature(frame: memoryview) -> bytes:
    """Return the bytes of a DV frame that decide its size, pixel format, aspect ratio and field order."""
    return bytes(frame[3:5]) + bytes(frame[_SOURCE_PACKS])


def replace_picture(source: memoryview, encoded: memoryview) -> bytes:
    """Return the DV frame `source` with the picture of the DV frame `encoded`, and all its other data."""
    old, new = (np.frombuffer(frame, np.uint8).reshape(-1, _BLOCK_BYTES) for frame in (source, encoded))
    return np.where(new[:, :1] >> 5 == _VIDEO_SECTION, new, old).tobytes()


def _read_bcd(data: bytes, masks: tuple[int, ...]) -> tuple[int, ...]:
    """Return the two-digit decimal number under each byte's mask. Raises `ValueError` if one is not set."""
    return tuple(int(f"{byte & mask:x}") for byte, mask in zip(data, masks, strict=True))
