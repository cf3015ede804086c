"""DPX files (SMPTE ST 268). A patched file differs from its source in samples only, padding bits kept."""

import struct
from fractions import Fraction

import numpy as np

from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.reel import check_size
from vinbatch.media.stills.still import Contents, Still, fill, nominal_rate, split

_BYTE_ORDERS = {b"SDPX": ">", b"XPDS": "<"}
_COMPONENTS = {1: 1, 2: 1, 3: 1, 4: 1, 6: 1, 50: 3, 51: 4, 52: 4}
_ABGR, _PACKED, _FILLED_A = 52, 0, 1
_ORIENTATIONS = {1: (0, True), 2: (2, True), 3: (2, False)}
_UNDEFINED = 0xFFFFFFFF
_GENERIC_HEADER, _FULL_HEADER = 1664, 2048


def check(data: Contents) -> None:
    _Raster(data)


def decode(data: bytes) -> Still:
    raster = _Raster(data)
    layout = Layout("grey" if raster.components == 1 else "rgb", raster.depth)
    picture = split(raster.in_order(raster.read()), layout)
    across, down = raster.field("2I", 1628)
    aspect = Fraction(across, down) if 0 < across < _UNDEFINED and 0 < down < _UNDEFINED else Fraction(1)
    rate = timecode = None
    if raster.offset >= _FULL_HEADER:
        rate = nominal_rate(*raster.field("f", 1724)) or nominal_rate(*raster.field("f", 1940))
        (packed,) = raster.field("I", 1920)
        timecode = _timecode(packed) if packed else None
    orientation = _ORIENTATIONS.get(raster.field("H", 768)[0], (0, False))
    return Still(picture, rate=rate, timecode=timecode, pixel_aspect=aspect, orientation=orientation)


def patch(data: bytes, picture: Picture) -> bytearray:
    patched = bytearray(data)
    raster = _Raster(patched)
    samples = raster.read()
    fill(raster.in_order(samples), picture)
    raster.write(samples)
    return patched


def _timecode(packed: int) -> str | None:
    """Spell a SMPTE 12M timecode of eight BCD digits, without its flag bits."""
    digits = f"{packed & 0x3F7F7F3F:08x}"
    if not digits.isdecimal():
        return None
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:6]}{';' if packed & 0x40 else ':'}{digits[6:]}"


class _Raster:
    """Where the first image element's samples lie in a file."""

    def __init__(self, data: Contents) -> None:
        if len(data) < _GENERIC_HEADER or bytes(data[:4]) not in _BYTE_ORDERS:
            raise ValueError("it has no DPX header")
        self._data, self._order = data, _BYTE_ORDERS[bytes(data[:4])]
        elements, self._width, self._height = self.field("H2I", 770)
        self._descriptor, _, _, self.depth, self._packing, encoding, offset, gap = self.field("4B2H2I", 800)
        check_size(self._width, self._height)
        if self._descriptor not in _COMPONENTS or self.depth not in (8, 10, 12, 16):
            raise ValueError(f"DPX descriptor {self._descriptor} at {self.depth} bits is not supported")
        if encoding == 1 or (elements > 1 and self._descriptor < 4):
            raise ValueError("run-length coded and planar DPX are not supported")
        self.components = _COMPONENTS[self._descriptor]
        self.offset = offset if _GENERIC_HEADER <= offset < len(data) else self.field("I", 4)[0]
        self._lines, self._stride = self._fit_lines(0 if gap == _UNDEFINED else gap)
        self._count = self._height * self._width * self.components // self._lines

    def field(self, form: str, at: int) -> tuple:
        return struct.unpack_from(self._order + form, self._data, at)

    def in_order(self, samples: np.ndarray) -> np.ndarray:
        return samples[..., ::-1] if self._descriptor == _ABGR else samples

    def read(self) -> np.ndarray:
        """Return (H, W, components) samples in the file's order of components."""
        units = self._units()
        if self.depth in (8, 16):
            samples = units.astype(units.dtype.newbyteorder("="), copy=False)
        else:
            samples = np.empty((self._lines, self._count), np.uint16)
            if self._packing == _PACKED:
                self._unpack(units, samples)
            else:
                for band in self._bands():
                    words = units[band].astype(f"u{self._unit}")
                    for share, shift in self._slots(samples[band]):
                        share[...] = words[:, : share.shape[1]] >> shift & self._peak
        return samples.reshape(self._height, self._width, self.components)

    def write(self, samples: np.ndarray) -> None:
        units, samples = self._units(), samples.reshape(self._lines, self._count)
        if self.depth in (8, 16):
            units[...] = samples
        elif self._packing == _PACKED:
            self._pack(units, samples)
        else:
            for band in self._bands():
                words = units[band].astype(f"u{self._unit}")
                for share, shift in self._slots(samples[band]):
                    held = words[:, : share.shape[1]]
                    held ^= ((held >> shift ^ share) & self._peak) << shift
                units[band] = words

    def _bands(self) -> list[slice]:
        """A few lines at a time stay in the processor's cache."""
        return [slice(top, top + 16) for top in range(0, self._lines, 16)]

    @property
    def _peak(self) -> int:
        return (1 << self.depth) - 1

    @property
    def _unit(self) -> int:
        """The size of the words that the byte order applies to."""
        return {8: 1, 16: 2}.get(self.depth) or (2 if self.depth == 12 and self._packing != _PACKED else 4)

    def _bytes(self, count: int) -> int:
        if self._unit < 4:
            return count * self._unit
        return 4 * (-(-count * self.depth // 32) if self._packing == _PACKED else -(-count // 3))

    def _fit_lines(self, gap: int) -> tuple[int, int]:
        """Return the number of runs of samples and their stride.

        Lines should start on 32-bit words, but some writers run them together. The file's size tells,
        and two makes of scanner are known for it.
        """
        count, room = self._width * self.components, len(self._data) - self.offset
        padded = -(-self._bytes(count) // 4) * 4
        known = self._data[160:260].startswith(b"Lasergraphics") or self._data[1556:1588].startswith(
            b"Scanity"
        )
        if not (known and self.depth == 10 and self._packing != _PACKED):
            for stride in (padded + gap, padded):
                if stride * self._height <= room:
                    return self._height, stride
        if not 0 < self._bytes(count * self._height) <= room:
            raise ValueError("it is cut short")
        return 1, self._bytes(count * self._height)

    def _units(self) -> np.ndarray:
        shape = (self._lines, self._bytes(self._count) // self._unit)
        dtype = f"{self._order}u{self._unit}"
        return np.ndarray(shape, dtype, self._data, self.offset, (self._stride, self._unit))

    def _slots(self, samples: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """For filled words, pair the samples that share a place in a word with that place's shift."""
        if self.depth == 12:
            return [(samples, 4 if self._packing == _FILLED_A else 0)]
        shifts = (0, 10, 20) if self.components == 1 else (20, 10, 0)  # as scanners write grey
        return [
            (samples[:, k::3], shift + 2 * (self._packing == _FILLED_A)) for k, shift in enumerate(shifts)
        ]

    def _windows(self, stream: np.ndarray, samples: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, int]]:
        """For a packed stream of bytes, return samples, the 16 bits that hold each, and their shift."""
        period, found = 4 if self.depth == 10 else 2, []
        for k in range(min(period, self._count)):
            share, (byte, shift) = samples[:, k::period], divmod(k * self.depth, 8)
            strides = (stream.strides[0], period * self.depth // 8)
            found.append((share, np.ndarray(share.shape, "<u2", stream, byte, strides), shift))
        return found

    def _unpack(self, words: np.ndarray, samples: np.ndarray) -> None:
        for share, window, shift in self._windows(words.astype("<u4", order="C"), samples):
            share[...] = window >> shift & self._peak

    def _pack(self, words: np.ndarray, samples: np.ndarray) -> None:
        stream = words.astype("<u4", order="C")
        for share, window, shift in self._windows(stream, samples):
            window ^= ((window >> shift ^ share) & self._peak) << shift
        words[...] = stream
