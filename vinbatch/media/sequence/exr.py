"""OpenEXR files. A patched file keeps its attributes and its other channels and parts."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction

import OpenEXR

from vinbatch.media.errors import UnsupportedFormatError
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.reel import check_picture_size
from vinbatch.media.sequence.image import DecodedImage, FileContents, nominal_rate

_MAGIC, _TILED, _DEEP, _MULTIPART = 20000630, 0x200, 0x800, 0x1000
_LOSSLESS_COMPRESSIONS = ("NO_", "RLE_", "ZIP", "PIZ_", "HTJ2K")


def check(data: FileContents) -> None:
    """Raise `ValueError` unless `data` is a complete, flat OpenEXR file."""
    magic, flags = struct.unpack_from("<2I", data)
    if magic != _MAGIC:
        raise ValueError("it has no OpenEXR header")
    if flags & _DEEP:
        raise UnsupportedFormatError("deep OpenEXR is not supported", "convert the files to flat OpenEXR")
    table = _skip_header(data, 8)
    if flags & _MULTIPART:
        return
    (first,) = struct.unpack_from("<Q", data, table)
    if not table < first < len(data):
        raise ValueError("it is cut short")
    last, place = _last_chunk_offset(data, table, first), 16 if flags & _TILED else 4
    if last + place + 4 + int.from_bytes(data[last + place : last + place + 4], "little") > len(data):
        raise ValueError("it is cut short")


def decode(data: bytes) -> DecodedImage:
    """Decode an OpenEXR file: its picture, frame rate, timecode and pixel aspect ratio."""
    with _open_exr(data) as file:
        header, channels = file.header(), file.channels()
        planes = tuple(channels[name].pixels for name in _colour_channel_names(channels))
        layout = PixelLayout("rgb" if len(planes) == 3 else "grey", planes[0].itemsize * 8, True, linear=True)
        alpha = channels["A"].pixels.astype(planes[0].dtype, copy=False) if "A" in channels else None
        rate, timecode = header.get("framesPerSecond"), header.get("timeCode")
        return DecodedImage(
            Picture(layout, planes, alpha),
            rate=rate and nominal_rate(float(rate)),
            timecode=timecode and _format_timecode(timecode),
            pixel_aspect=Fraction(header["pixelAspectRatio"]).limit_denominator(1000),
        )


def patch(data: bytes, picture: Picture) -> bytes:
    """Return the OpenEXR file `data` with the samples of `picture`.

    Lossy compression would change samples outside the hole, so it is replaced by ZIP.
    """
    with _open_exr(data) as file:
        channels = file.channels()
        for name, plane in zip(_colour_channel_names(channels), picture.planes, strict=True):
            channels[name].pixels[...] = plane
        for part in file.parts:
            if not part.compression().name.startswith(_LOSSLESS_COMPRESSIONS):
                part.header["compression"] = OpenEXR.ZIP_COMPRESSION
                part.header.pop("chunkCount", None)
        patched = io.BytesIO()
        file.write(patched)
        return patched.getvalue()


@contextmanager
def _open_exr(data: bytes) -> Iterator[OpenEXR.File]:
    """Parse the bytes of an OpenEXR file, and turn the library's errors into `ValueError`."""
    try:
        file = OpenEXR.File(io.BytesIO(data), separate_channels=True)
        if not file.parts:
            raise ValueError("its picture is damaged")
        yield file
    except (RuntimeError, OpenEXR.error) as error:
        raise ValueError(str(error)) from error


def _format_timecode(code: OpenEXR.TimeCode) -> str:
    """Return an OpenEXR timecode as "HH:MM:SS:FF", with ";" before the frames if it is drop-frame."""
    return (
        f"{code.hours:02}:{code.minutes:02}:{code.seconds:02}{';' if code.dropFrame else ':'}{code.frame:02}"
    )


def _colour_channel_names(channels: dict[str, OpenEXR.Channel]) -> str:
    """Return "RGB" or "Y", whichever the file has. Raises unless they are all half or all float."""
    names = "RGB" if channels.keys() >= set("RGB") else "Y" if "RY" not in channels else ""
    kinds = {channels[name].pixels.dtype.name for name in names if name in channels}
    if kinds not in ({"float16"}, {"float32"}):
        raise UnsupportedFormatError(
            "it needs channels R, G and B, or Y, all half or all float", "convert the files to such channels"
        )
    return names


def _skip_header(data: FileContents, offset: int) -> int:
    """Return the offset after the header attributes that start at byte `at`. Checks the picture size."""
    while data[offset : offset + 1].strip(b"\0"):
        value = data.find(b"\0", data.find(b"\0", offset) + 1) + 5
        if value <= offset + 4:
            raise ValueError("it is cut short")
        if data[offset : offset + 11] == b"dataWindow\0":
            left, top, right, bottom = struct.unpack_from("<4i", data, value)
            check_picture_size(right - left + 1, bottom - top + 1)
        offset = value + struct.unpack_from("<I", data, value - 4)[0]
    return offset + 1


def _last_chunk_offset(data: FileContents, table: int, first: int) -> int:
    """Return where an OpenEXR file's last block of pixels starts, from its offset table at byte `table`.

    `first` is the table's first entry. A table that was never completed raises an error.
    """
    lowest = highest = first
    while (table := table + 8) < lowest:
        (offset,) = struct.unpack_from("<Q", data, table)
        if not offset:
            raise ValueError("it was never finished")
        lowest, highest = min(lowest, offset), max(highest, offset)
    return highest
