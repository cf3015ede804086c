"""The framing of H.264 packets and parameter sets, read and written without decoding.

A packet is a series of NAL units. MPEG-TS and MXF put a start code before each (ITU-T H.264, annex B).
MP4 and Matroska put its length there, and keep the parameter sets in an `avcC` record (ISO/IEC 14496-15).
"""

from collections.abc import Iterable, Iterator

IDR_SLICE, SEI, SPS, PPS = 5, 6, 7, 8
_START_CODE = b"\0\0\1"
_SLICE_TYPES = range(1, IDR_SLICE + 1)


def unit_type(unit: bytes) -> int:
    """Return the type of a NAL unit."""
    return unit[0] & 31


def split_annex_b(data: bytes) -> list[bytes]:
    """Return the NAL units of data that has start codes."""
    return [unit for part in data.split(_START_CODE)[1:] if (unit := part.rstrip(b"\0"))]


def parameter_set_id(unit: bytes) -> int:
    """Return the number of an SPS or PPS, which is an Exp-Golomb code near its start."""
    start = 4 if unit_type(unit) == SPS else 1
    bits = int.from_bytes(unit[start : start + 4].ljust(4, b"\0"))
    return (bits >> max(2 * bits.bit_length() - 33, 0)) - 1


class H264Framing:
    """How one track frames its NAL units, and its parameter sets, as its `extradata` shows."""

    def __init__(self, extradata: bytes) -> None:
        self._extradata = extradata
        self.length_bytes = (extradata[4] & 3) + 1 if extradata[:1] == b"\1" and len(extradata) > 6 else 0
        self.parameter_sets: list[bytes] = []
        if not self.length_bytes:
            self.parameter_sets = [unit for unit in split_annex_b(extradata) if unit_type(unit) in (SPS, PPS)]
            return
        at = 5
        for mask in (31, 255):  # the count of each kind of set precedes them
            count, at = int.from_bytes(extradata[at : at + 1]) & mask, at + 1
            for _ in range(count):
                end = at + 2 + int.from_bytes(extradata[at : at + 2])
                self.parameter_sets += filter(None, [extradata[at + 2 : end]])
                at = end
        self._trailer = extradata[at:]

    def is_idr(self, packet: memoryview) -> bool:
        """Return whether a packet is an IDR picture. No later packet depends on one before it."""
        return next((kind for kind in self._unit_types(packet) if kind in _SLICE_TYPES), 0) == IDR_SLICE

    def join(self, units: Iterable[bytes]) -> bytes:
        """Return NAL units as one packet of this track."""
        size = self.length_bytes
        return b"".join((len(unit).to_bytes(size) if size else b"\0" + _START_CODE) + unit for unit in units)

    def extradata_with(self, more: list[bytes]) -> bytes:
        """Return the track's extradata with `more` parameter sets after its own."""
        if not self.length_bytes:
            return self._extradata + self.join(more)
        record = self._extradata[:5]
        for kind, reserved in ((SPS, 0xE0), (PPS, 0)):
            units = [unit for unit in (*self.parameter_sets, *more) if unit_type(unit) == kind]
            record += bytes([reserved | len(units)]) + b"".join(len(u).to_bytes(2) + u for u in units)
        return record + self._trailer

    def _unit_types(self, packet: memoryview) -> Iterator[int]:
        """Yield the type of each NAL unit of a packet."""
        if not self.length_bytes:
            yield from map(unit_type, split_annex_b(bytes(packet)))
            return
        at = 0
        while (start := at + self.length_bytes) < len(packet):
            yield packet[start] & 31
            at = start + int.from_bytes(packet[at:start])
