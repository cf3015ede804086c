"""Reading the field order and pixel aspect ratio of an FFV1 frame without decoding it (RFC 9043).

Version 3 stores both in every slice header. Reading the first header takes microseconds, where decoding
the frame takes as long as encoding it.
"""

from fractions import Fraction

from vinbatch.media.tags import BOTTOM_FIRST, PROGRESSIVE, TOP_FIRST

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
_HEADER_BYTES = 256  # a slice header ends within this many bytes of its packet's start


class SliceHeaderParser:
    """Parses the first slice header of each packet of one track, given the track's configuration record."""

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
        decoder = _RangeDecoder(bytes(packet[:_HEADER_BYTES]))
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
