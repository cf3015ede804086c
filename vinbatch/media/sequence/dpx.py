"""DPX files (SMPTE ST 268). A patched file differs from its source in samples only, padding bits kept."""

import struct
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from vinbatch.media.av_frames import layout_from_tags
from vinbatch.media.errors import UnsupportedFormatError
from vinbatch.media.metadata import BT601, BT709, FULL_RANGE, LIMITED_RANGE, UNSPECIFIED, VideoTags
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.reel import check_picture_size
from vinbatch.media.sequence.image import DecodedImage, FileContents, nominal_rate, picture_from_interleaved

# How 10- and 12-bit samples lie in words: end to end, or padded and in the word's high or low bits.
PACKED, FILLED_HIGH, FILLED_LOW = 0, 1, 2

_BYTE_ORDERS = {b"SDPX": ">", b"XPDS": "<"}
_COMPONENTS_BY_DESCRIPTOR = {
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
_DESCRIPTOR_OFFSET, _COLORIMETRIC_OFFSET = 800, 802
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


def check(data: FileContents) -> None:
    """Raise `ValueError` unless `data` is a complete DPX file of a supported kind."""
    Raster(data, _read_spec(data))


def decode(data: bytes) -> DecodedImage:
    """Decode a DPX file: its picture, frame rate, timecode, pixel aspect ratio and orientation."""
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
        timecode = _format_timecode(packed) if packed else None
    orientation = _ORIENTATIONS.get(field("H", 768)[0], (0, False))
    return DecodedImage(
        picture, tags, rate=rate, timecode=timecode, pixel_aspect=aspect, orientation=orientation
    )


def patch(data: bytes, picture: Picture) -> bytearray:
    """Return the DPX file `data` with the samples of `picture`, and every other bit unchanged."""
    patched, spec = bytearray(data), _read_spec(data)
    raster = Raster(patched, spec)
    samples = raster.read()
    for view, plane in zip(_view_planes(data, spec, samples)[0].planes, picture.planes, strict=True):
        view[...] = plane
    raster.write(samples)
    return patched


def _read_spec(data: FileContents) -> RasterSpec:
    """Read from the header where and how the first image element's samples are stored."""
    if len(data) < _GENERIC_HEADER or bytes(data[:4]) not in _BYTE_ORDERS:
        raise ValueError("it has no DPX header")
    order = _BYTE_ORDERS[bytes(data[:4])]
    elements, width, height = struct.unpack_from(f"{order}H2I", data, 770)
    descriptor, depth, packing, encoding, offset, padding = struct.unpack_from(f"{order}B2xB2H2I", data, 800)
    check_picture_size(width, height)
    if descriptor not in _COMPONENTS_BY_DESCRIPTOR or depth not in (8, 10, 12, 16):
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
    return RasterSpec(
        order, offset, width, height, _COMPONENTS_BY_DESCRIPTOR[descriptor], depth, packing, padding, runs_on
    )


def _view_planes(data: FileContents, spec: RasterSpec, samples: np.ndarray) -> tuple[Picture, VideoTags]:
    """Return (H, W, components) samples in file order as a picture of views, and its colour tags."""
    descriptor = data[_DESCRIPTOR_OFFSET]
    if descriptor not in (*_YCBCR_422, *_YCBCR_444):
        layout = PixelLayout("grey" if spec.components == 1 else "rgb", spec.depth)
        return picture_from_interleaved(
            samples[..., ::-1] if descriptor == _ABGR else samples, layout
        ), VideoTags()
    black, white = struct.unpack_from(f"{spec.byte_order}I4xI", data, 784)
    is_full = (black, white) == (0, (1 << spec.depth) - 1)
    tags = VideoTags(
        FULL_RANGE if is_full else LIMITED_RANGE, _MATRICES.get(data[_COLORIMETRIC_OFFSET], UNSPECIFIED)
    )
    if descriptor in _YCBCR_422:  # each pixel is Cb or Cr by turns, then Y, then any alpha
        name, chroma, rest = "yuv422p", (samples[:, 0::2, 0], samples[:, 1::2, 0]), samples[..., 2:]
    else:
        name, chroma, rest = "yuv444p", (samples[..., 0], samples[..., 2]), samples[..., 3:]
    layout = layout_from_tags(name + f"{spec.depth}le" * (spec.depth > 8), tags, spec.height)
    return Picture(layout, (samples[..., 1], *chroma), rest[..., 0] if rest.size else None), tags


def _format_timecode(packed: int) -> str | None:
    """Return a SMPTE 12M timecode of eight BCD digits as "HH:MM:SS:FF", or None if it is invalid."""
    digits = f"{packed & 0x3F7F7F3F:08x}"
    if not digits.isdecimal():
        return None
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:6]}{';' if packed & 0x40 else ':'}{digits[6:]}"


class Raster:
    """Reads and writes the samples inside a DPX or Cineon file. Raises `ValueError` if the file is short."""

    def __init__(self, data: FileContents, spec: RasterSpec) -> None:
        self._data, self._order, self._packing = data, spec.byte_order, spec.packing
        self._width, self._height, self._components = spec.width, spec.height, spec.components
        self._depth, self._offset = spec.depth, spec.offset
        self._lines, self._stride = self._find_line_layout(spec.line_padding, spec.lines_run_on)
        self._count = self._height * self._width * self._components // self._lines

    def read(self) -> np.ndarray:
        """Unpack and return the (H, W, components) uint8 or uint16 samples, in the file's component order."""
        units = self._word_view()
        if self._depth in (8, 16):
            samples = units.astype(units.dtype.newbyteorder("="), copy=False)
        else:
            samples = np.empty((self._lines, self._count), np.uint16)
            if self._packing == PACKED:
                self._unpack(units, samples)
            else:
                for band in self._row_bands():
                    words = units[band].astype(f"u{self._word_size}")
                    for share, shift in self._filled_word_slots(samples[band]):
                        share[...] = words[:, : share.shape[1]] >> shift & self._sample_mask
        return samples.reshape(self._height, self._width, self._components)

    def write(self, samples: np.ndarray) -> None:
        """Pack (H, W, components) samples into the file's bytes in place, keeping the padding bits."""
        units, samples = self._word_view(), samples.reshape(self._lines, self._count)
        if self._depth in (8, 16):
            units[...] = samples
        elif self._packing == PACKED:
            self._pack(units, samples)
        else:
            for band in self._row_bands():
                words = units[band].astype(f"u{self._word_size}")
                for share, shift in self._filled_word_slots(samples[band]):
                    held = words[:, : share.shape[1]]
                    held ^= ((held >> shift ^ share) & self._sample_mask) << shift
                units[band] = words

    def _row_bands(self) -> list[slice]:
        """Return slices of 16 lines each, which are small enough to stay in the CPU cache."""
        return [slice(top, top + 16) for top in range(0, self._lines, 16)]

    @property
    def _sample_mask(self) -> int:
        """A bit mask as wide as one sample."""
        return (1 << self._depth) - 1

    @property
    def _word_size(self) -> int:
        """The size in bytes of the words that the byte order applies to."""
        return {8: 1, 16: 2}.get(self._depth) or (2 if self._depth == 12 and self._packing != PACKED else 4)

    def _byte_count(self, count: int) -> int:
        """Return the number of bytes that `count` consecutive samples take in the file."""
        if self._word_size < 4:
            return count * self._word_size
        return 4 * (-(-count * self._depth // 32) if self._packing == PACKED else -(-count // 3))

    def _find_line_layout(self, gap: int, run_on: bool) -> tuple[int, int]:
        """Return the number of stored lines and their stride in bytes. `gap` is the padding after each.

        Lines should start on 32-bit words, but some writers run them together into one. The file's size shows
        which.
        """
        count, room = self._width * self._components, len(self._data) - self._offset
        padded = -(-self._byte_count(count) // 4) * 4
        if not run_on:
            for stride in (padded + gap, padded):
                if stride * self._height <= room:
                    return self._height, stride
        if not 0 < self._byte_count(count * self._height) <= room:
            raise ValueError("it is cut short")
        return 1, self._byte_count(count * self._height)

    def _word_view(self) -> np.ndarray:
        """Return the file's image data as a (lines, words) view."""
        shape = (self._lines, self._byte_count(self._count) // self._word_size)
        dtype = f"{self._order}u{self._word_size}"
        return np.ndarray(shape, dtype, self._data, self._offset, (self._stride, self._word_size))

    def _filled_word_slots(self, samples: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """For filled packing, return each position in a word: a view of its samples, and its bit shift."""
        if self._depth == 12:
            return [(samples, 4 if self._packing == FILLED_HIGH else 0)]
        shifts = (0, 10, 20) if self._components == 1 else (20, 10, 0)  # as scanners write grey
        return [
            (samples[:, k::3], shift + 2 * (self._packing == FILLED_HIGH)) for k, shift in enumerate(shifts)
        ]

    def _packed_bit_windows(
        self, stream: np.ndarray, samples: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray, int]]:
        """For samples packed end to end, return views of samples, of the 16 bits around each, and a shift."""
        period, found = 4 if self._depth == 10 else 2, []
        for k in range(min(period, self._count)):
            share, (byte, shift) = samples[:, k::period], divmod(k * self._depth, 8)
            strides = (stream.strides[0], period * self._depth // 8)
            found.append((share, np.ndarray(share.shape, "<u2", stream, byte, strides), shift))
        return found

    def _unpack(self, words: np.ndarray, samples: np.ndarray) -> None:
        """Extract the 10- or 12-bit samples packed end to end in `words` into `samples`."""
        for share, window, shift in self._packed_bit_windows(words.astype("<u4", order="C"), samples):
            share[...] = window >> shift & self._sample_mask

    def _pack(self, words: np.ndarray, samples: np.ndarray) -> None:
        """Store `samples` end to end as 10 or 12 bits each in `words`, keeping the padding bits."""
        stream = words.astype("<u4", order="C")
        for share, window, shift in self._packed_bit_windows(stream, samples):
            window ^= ((window >> shift ^ share) & self._sample_mask) << shift
        words[...] = stream
