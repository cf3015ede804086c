"""Kodak Cineon 4.5 files. A patched file differs from its source in samples only.

DPX grew out of this format. The header differs, and the samples are laid out as in a filled 10-bit DPX.
"""

import struct

from vinbatch.media.errors import UnsupportedFormatError
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.reel import check_picture_size
from vinbatch.media.sequence.dpx import FILLED_HIGH, FILLED_LOW, Raster, RasterSpec
from vinbatch.media.sequence.image import (
    DecodedImage,
    FileContents,
    copy_to_interleaved,
    nominal_rate,
    picture_from_interleaved,
)

_BYTE_ORDERS = {b"\x80\x2a\x5f\xd7": ">", b"\xd7\x5f\x2a\x80": "<"}
_PACKINGS = {5: FILLED_HIGH, 6: FILLED_LOW}  # three samples in each 32-bit word
_ORIENTATIONS = {1: (2, True), 2: (0, True), 3: (2, False)}  # quarter turns and mirroring
_GENERIC_HEADER, _FULL_HEADER = 1024, 2048  # sizes in bytes
_UNDEFINED = 0xFFFFFFFF


def check(data: FileContents) -> None:
    """Raise `ValueError` unless `data` is a whole Cineon file of a kind that is read."""
    Raster(data, _read_spec(data))


def decode(data: bytes) -> DecodedImage:
    """Return a Cineon file's picture, with its frame rate and orientation."""
    spec = _read_spec(data)
    picture = picture_from_interleaved(Raster(data, spec).read(), PixelLayout("rgb", spec.depth))
    rate = None
    if spec.offset >= _FULL_HEADER:
        rate = nominal_rate(*struct.unpack_from(f"{spec.byte_order}f", data, 1068))
    return DecodedImage(picture, rate=rate, orientation=_ORIENTATIONS.get(data[192], (0, False)))


def patch(data: bytes, picture: Picture) -> bytearray:
    """Return the Cineon file `data` with the samples of `picture`, and every other bit as it was."""
    patched = bytearray(data)
    raster = Raster(patched, _read_spec(data))
    samples = raster.read()
    copy_to_interleaved(samples, picture)
    raster.write(samples)
    return patched


def _read_spec(data: FileContents) -> RasterSpec:
    """Read from the header where and how the samples are stored."""
    if len(data) < _GENERIC_HEADER or bytes(data[:4]) not in _BYTE_ORDERS:
        raise ValueError("it has no Cineon header")
    order = _BYTE_ORDERS[bytes(data[:4])]
    (offset,) = struct.unpack_from(f"{order}I", data, 4)
    channels, depth, width, height = struct.unpack_from(f"{order}B4xBx2I", data, 193)
    interleave, packing, padding = struct.unpack_from(f"{order}2B2xI", data, 680)
    check_picture_size(width, height)
    if (channels, depth, interleave) != (3, 10, 0) or packing & 0x7F not in _PACKINGS:
        raise UnsupportedFormatError(
            "only 10-bit RGB Cineon with one pixel in each 32-bit word is supported",
            "convert the files to DPX",
        )
    padding = 0 if padding == _UNDEFINED else padding
    return RasterSpec(order, offset, width, height, channels, depth, _PACKINGS[packing & 0x7F], padding)
