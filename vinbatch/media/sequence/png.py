"""PNG files. A patched file keeps every chunk but the picture's."""

import struct
from collections.abc import Iterator

from vinbatch.media.av_frames import picture_to_frame
from vinbatch.media.picture import Picture
from vinbatch.media.reel import check_picture_size
from vinbatch.media.sequence.image import (
    DecodedImage,
    FileContents,
    decode_with_ffmpeg,
    encode_with_ffmpeg,
    image_from_frame,
)

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_DEPTH_AND_TYPE = slice(24, 26)
# Chunks that are valid only for the file's own colour type and bit depth.
_COLOUR_TYPE_CHUNKS = {b"PLTE", b"tRNS", b"bKGD", b"sBIT", b"hIST"}
# The pixel format for each number of components and bit depth.
_PIX_FMTS = {(1, 8): "gray", (2, 8): "ya8", (3, 8): "rgb24", (4, 8): "rgba"}
_PIX_FMTS |= {(1, 16): "gray16be", (2, 16): "ya16be", (3, 16): "rgb48be", (4, 16): "rgba64be"}


def check(data: FileContents) -> None:
    """Raise `ValueError` unless `data` has a PNG signature, a plausible size and an end chunk."""
    if data[:8] != _SIGNATURE:
        raise ValueError("it has no PNG header")
    check_picture_size(*struct.unpack_from(">2I", data, 16))
    if data.rfind(b"IEND") < 0:
        raise ValueError("it is cut short")


def decode(data: bytes) -> DecodedImage:
    """Decode a PNG file. A palette with transparency gives a picture with alpha."""
    frame = decode_with_ffmpeg("png", data)
    if frame.format.has_palette and any(name == b"tRNS" for name, _ in _iter_chunks(data)):
        frame = frame.reformat(format="rgba", threads=1)
    return image_from_frame(frame)


def patch(data: bytes, picture: Picture) -> bytes:
    """Return the PNG file `data` with the samples of `picture`, keeping its other chunks.

    A palette cannot hold new colours, so such a file becomes plain RGB or RGBA.
    """
    pix_fmt = _PIX_FMTS[len(picture.planes) + (picture.alpha is not None), picture.layout.depth]
    fresh = encode_with_ffmpeg(
        "png", picture_to_frame(picture, pix_fmt), {"pred": "paeth", "compression_level": "3"}
    )
    new = {
        name: b"".join(chunk for kind, chunk in _iter_chunks(fresh) if kind == name)
        for name in (b"IHDR", b"IDAT")
    }
    dropped = {*new, *(_COLOUR_TYPE_CHUNKS if fresh[_DEPTH_AND_TYPE] != data[_DEPTH_AND_TYPE] else ())}
    parts = (new.pop(name, b"") if name in dropped else chunk for name, chunk in _iter_chunks(data))
    return b"".join([_SIGNATURE, *parts])


def _iter_chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the four-letter type and the whole bytes of each chunk of a PNG file."""
    at, name = len(_SIGNATURE), b""
    while name != b"IEND":
        size, name = struct.unpack_from(">I4s", data, at)
        yield name, data[at : at + size + 12]
        at += size + 12
