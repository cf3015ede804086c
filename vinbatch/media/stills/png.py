"""PNG files. A patched file keeps every chunk but the picture's."""

import struct
from collections.abc import Iterator

from vinbatch.media import pixels
from vinbatch.media.picture import Picture
from vinbatch.media.reel import check_size
from vinbatch.media.stills.still import Contents, Still, decode_frame, encode_frame, to_still

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_DEPTH_AND_TYPE = slice(24, 26)
_TIED_TO_TYPE = {b"PLTE", b"tRNS", b"bKGD", b"sBIT", b"hIST"}
_FORMATS = {(1, 8): "gray", (2, 8): "ya8", (3, 8): "rgb24", (4, 8): "rgba"}
_FORMATS |= {(1, 16): "gray16be", (2, 16): "ya16be", (3, 16): "rgb48be", (4, 16): "rgba64be"}


def check(data: Contents) -> None:
    if data[:8] != _SIGNATURE:
        raise ValueError("it has no PNG header")
    check_size(*struct.unpack_from(">2I", data, 16))
    if data.rfind(b"IEND") < 0:
        raise ValueError("it is cut short")


def decode(data: bytes) -> Still:
    frame = decode_frame("png", data)
    if frame.format.has_palette and any(name == b"tRNS" for name, _ in _chunks(data)):
        frame = frame.reformat(format="rgba", threads=1)
    return to_still(frame)


def patch(data: bytes, picture: Picture) -> bytes:
    """A palette cannot hold new colours, so such a file becomes plain RGB or RGBA."""
    pix_fmt = _FORMATS[len(picture.planes) + (picture.alpha is not None), picture.layout.depth]
    fresh = encode_frame(
        "png", pixels.to_frame(picture, pix_fmt), {"pred": "paeth", "compression_level": "3"}
    )
    new = {
        name: b"".join(chunk for kind, chunk in _chunks(fresh) if kind == name) for name in (b"IHDR", b"IDAT")
    }
    dropped = {*new, *(_TIED_TO_TYPE if fresh[_DEPTH_AND_TYPE] != data[_DEPTH_AND_TYPE] else ())}
    parts = (new.pop(name, b"") if name in dropped else chunk for name, chunk in _chunks(data))
    return b"".join([_SIGNATURE, *parts])


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    at, name = len(_SIGNATURE), b""
    while name != b"IEND":
        size, name = struct.unpack_from(">I4s", data, at)
        yield name, data[at : at + size + 12]
        at += size + 12
