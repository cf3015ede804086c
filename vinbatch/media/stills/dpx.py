"""DPX files (SMPTE ST 268). A patched file differs from its source in samples only, padding bits kept."""

import struct
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from vinbatch.media import pixels
from vinbatch.media.faults import UnsupportedFormatError
from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.reel import check_size
from vinbatch.media.stills.still import Contents, Still, nominal_rate, split
from vinbatch.media.tags import BT601, BT709, FULL_RANGE, LIMITED_RANGE, UNSPECIFIED, Tags

# How 10- and 12-bit samples lie in words: end to end, or padded and in the word's high or low bits.
PACKED, FILLED_HIGH, FILLED_LOW = 0, 1, 2

_BYTE_ORDERS = {b"SDPX": ">", b"XPDS": "<"}
_COMPONENTS = {
    1: 1,
    2: 1,
    3: 1,
    4: 1,
    6: 1,
    50: 3,
    51: 4,
    52: 4,
    100: 2,
    101: 3,
    102: 3,
    103: 4,
}  # by descriptor
_ABGR, _YCBCR_422, _YCBCR_444 = 52, (100, 101), (102, 103)
_MATRICES = {6: BT709, 7: BT601, 8: BT601}  # by colorimetric code
_ORIENTATIONS = {1: (0, True), 2: (2, True), 3: (2, False)}
_UNDEFINED = 0xFFFFFFFF
_GENERIC_HEADER, _FULL_HEADER = 1664, 2048
_DESCRIPTOR_AT, _COLORIMETRIC_AT = 800, 802
_ADVICE = "convert the files to uncompressed RGB DPX"


class RasterSpec(NamedTuple):
    """Where and how a file stores its samples."""

    byte_order: str  # "<" or ">"
    offset: int  # of the first sample, in bytes
    width: int
    height: int
    components: int  # samples stored for each pixel
    depth: int
    packing: int
    line_padding: int = 0  # bytes after each line
    lines_run_on: bool = False  # a line may begin in the middle of a word


def check(data: Contents) -> None:
    Raster(data, _read_spec(data))


def decode(data: bytes) -> Still:
    spec = _read_spec(data)

    def field(form: str, at: int) -> tuple:
        """Unpack the header fields at byte `at`."""
        return struct.unpack_from(spec.byte_order + form, data, at)

    picture, tags = _view_planes(data, spec, Raster(data, spec).read())
    across, down = field("2I", 1628)
    aspect = Fraction(across, down) if 0 < across < _UNDEFINED and 0 < down < _UNDEFINED else Fraction(1)
    rate = timecode = None
    if spec.offset >= _FULL_HEADER:
        rate = nominal_rate(*field("f", 1724)) or nominal_rate(*field("f", 1940))
        (packed,) = field("I", 1920)
        timecode = _timecode(packed) if packed else None
    orientation = _ORIENTATIONS.get(field("H", 768)[0], (0, False))
    return Still(picture, tags, rate=rate, timecode=timecode, pixel_aspect=aspect, orientation=orientation)


def patch(data: bytes, picture: Picture) -> bytearray:
    patched, spec = bytearray(data), _read_spec(data)
    raster = Raster(patched, spec)
    samples = raster.read()
    for view, plane in zip(_view_planes(data, spec, samples)[0].planes, picture.planes, strict=True):
        view[...] = plane
    raster.write(samples)
    return patched


def _read_spec(data: Contents) -> RasterSpec:
    """Read from the header where and how the first image element's samples are stored."""
    if len(data) < _GENERIC_HEADER or bytes(data[:4]) not in _BYTE_ORDERS:
        raise ValueError("it has no DPX header")
    order = _BYTE_ORDERS[bytes(data[:4])]
    elements, width, height = struct.unpack_from(f"{order}H2I", data, 770)
    descriptor, depth, packing, encoding, offset, padding = struct.unpack_from(f"{order}B2xB2H2I", data, 800)
    check_size(width, height)
    if descriptor not in _COMPONENTS or depth not in (8, 10, 12, 16):
        raise UnsupportedFormatError(f"DPX descriptor {descriptor} at {depth} bits is not supported", _ADVICE)
    if encoding == 1 or (elements > 1 and descriptor < 4):
        raise UnsupportedFormatError("run-length coded and planar DPX are not supported", _ADVICE)
    if descriptor in _YCBCR_422 and width % 2:
        raise UnsupportedFormatError("4:2:2 DPX of an odd width is not supported", _ADVICE)
    if not _GENERIC_HEADER <= offset < len(data):
        (offset,) = struct.unpack_from(f"{order}I", data, 4)
    # Two makes of scanner are known to run lines together.
    known = data[160:260].startswith(b"Lasergraphics") or data[1556:1588].startswith(b"Scanity")
    runs_on = known and depth == 10 and packing != PACKED
    padding = 0 if padding == _UNDEFINED else padding
    return RasterSpec(order, offset, width, height, _COMPONENTS[descriptor], depth, packing, padding, runs_on)


def _view_planes(data: Contents, spec: RasterSpec, samples: np.ndarray) -> tuple[Picture, Tags]:
    """Return (H, W, components) samples in file order as a picture of views, and its colour tags."""
    descriptor = data[_DESCRIPTOR_AT]
    if descriptor not in (*_YCBCR_422, *_YCBCR_444):
        layout = Layout("grey" if spec.components == 1 else "rgb", spec.depth)
        return split(samples[..., ::-1] if descriptor == _ABGR else samples, layout), Tags()
    black, white = struct.unpack_from(f"{spec.byte_order}I4xI", data, 784)
    is_full = (black, white) == (0, (1 << spec.depth) - 1)
    tags = Tags(FULL_RANGE if is_full else LIMITED_RANGE, _MATRICES.get(data[_COLORIMETRIC_AT], UNSPECIFIED))
    if descriptor in _YCBCR_422:  # each pixel is Cb or Cr by turns, then Y, then any alpha
        name, chroma, rest = "yuv422p", (samples[:, 0::2, 0], samples[:, 1::2, 0]), samples[..., 2:]
    else:
        name, chroma, rest = "yuv444p", (samples[..., 0], samples[..., 2]), samples[..., 3:]
    layout = pixels.tagged_layout(name + f"{spec.depth}le" * (spec.depth > 8), tags, spec.height)
    return Picture(layout, (samples[..., 1], *chroma), rest[..., 0] if rest.size else None), tags


def _timecode(packed: int) -> str | None:
    """Spell a SMPTE 12M timecode of eight BCD digits, without its flag bits."""
    digits = f"{packed & 0x3F7F7F3F:08x}"
    if not digits.isdecimal():
        return None
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:6]}{';' if packed & 0x40 else ':'}{digits[6:]}"


class Raster:
    """Reads and writes the samples inside a DPX or Cineon file. Raises `ValueError` if the file is short."""

    def __init__(self, data: Contents, spec: RasterSpec) -> None:
        self._data, self._order, self._packing = data, spec.byte_order, spec.packing
        self._width, self._height, self._components = spec.width, spec.height, spec.components
        self._depth, self._offset = spec.depth, spec.offset
        self._lines, self._stride = self._fit_lines(spec.line_padding, spec.lines_run_on)
        self._count = self._height * self._width * self._components // self._lines

    def read(self) -> np.ndarray:
        """Return (H, W, components) samples in the file's order of components."""
        units = self._units()
        if self._depth in (8, 16):
            samples = units.astype(units.dtype.newbyteorder("="), copy=False)
        else:
            samples = np.empty((self._lines, self._count), np.uint16)
            if self._packing == PACKED:
                self._unpack(units, samples)
            else:
                for band in self._bands():
                    words = units[band].astype(f"u{self._unit}")
                    for share, shift in self._slots(samples[band]):
                        share[...] = words[:, : share.shape[1]] >> shift & self._peak
        return samples.reshape(self._height, self._width, self._components)

    def write(self, samples: np.ndarray) -> None:
        units, samples = self._units(), samples.reshape(self._lines, self._count)
        if self._depth in (8, 16):
            units[...] = samples
        elif self._packing == PACKED:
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
        return (1 << self._depth) - 1

    @property
    def _unit(self) -> int:
        """The size of the words that the byte order applies to."""
        return {8: 1, 16: 2}.get(self._depth) or (2 if self._depth == 12 and self._packing != PACKED else 4)

    def _bytes(self, count: int) -> int:
        if self._unit < 4:
            return count * self._unit
        return 4 * (-(-count * self._depth // 32) if self._packing == PACKED else -(-count // 3))

    def _fit_lines(self, gap: int, run_on: bool) -> tuple[int, int]:
        """Return the number of runs of samples and their stride.

        Lines should start on 32-bit words, but some writers run them together. The file's size tells.
        """
        count, room = self._width * self._components, len(self._data) - self._offset
        padded = -(-self._bytes(count) // 4) * 4
        if not run_on:
            for stride in (padded + gap, padded):
                if stride * self._height <= room:
                    return self._height, stride
        if not 0 < self._bytes(count * self._height) <= room:
            raise ValueError("it is cut short")
        return 1, self._bytes(count * self._height)

    def _units(self) -> np.ndarray:
        shape = (self._lines, self._bytes(self._count) // self._unit)
        dtype = f"{self._order}u{self._unit}"
        return np.ndarray(shape, dtype, self._data, self._offset, (self._stride, self._unit))

    def _slots(self, samples: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """For filled words, pair the samples that share a place in a word with that place's shift."""
        if self._depth == 12:
            return [(samples, 4 if self._packing == FILLED_HIGH else 0)]
        shifts = (0, 10, 20) if self._components == 1 else (20, 10, 0)  # as scanners write grey
        return [
            (samples[:, k::3], shift + 2 * (self._packing == FILLED_HIGH)) for k, shift in enumerate(shifts)
        ]

    def _windows(self, stream: np.ndarray, samples: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, int]]:
        """For a packed stream of bytes, return samples, the 16 bits that hold each, and their shift."""
        period, found = 4 if self._depth == 10 else 2, []
        for k in range(min(period, self._count)):
            share, (byte, shift) = samples[:, k::period], divmod(k * self._depth, 8)
            strides = (stream.strides[0], period * self._depth // 8)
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
