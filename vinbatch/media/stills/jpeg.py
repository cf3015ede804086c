"""JPEG files. A patched file is encoded anew at the finest step, and keeps its Exif, ICC and comments."""

import io
import struct

import numpy as np
from PIL import Image

from vinbatch.media import pixels
from vinbatch.media.picture import Picture
from vinbatch.media.stills.still import Contents, Still, decode_frame, encode_frame, to_still

_START, _END = b"\xff\xd8", b"\xff\xd9"
_SCAN, _ADOBE = 0xDA, 0xEE
_NOTES = {*range(0xE0, 0xF0), 0xFE} - {_ADOBE}  # Adobe's segment describes the coding


def check(data: Contents) -> None:
    if data[:2] != _START:
        raise ValueError("it has no JPEG header")
    if data.rfind(_END) < _segments(data)[1]:
        raise ValueError("it is cut short")


def decode(data: bytes) -> Still:
    return to_still(decode_frame("mjpeg", data))


def patch(data: bytes, picture: Picture) -> bytes:
    fresh = _encode(picture)
    (old, _), (new, scan) = _segments(data), _segments(fresh)
    kept = [segment for segment in old if segment[1] in _NOTES]
    return b"".join([_START, *kept, *(segment for segment in new if segment[1] not in _NOTES), fresh[scan:]])


def _encode(picture: Picture) -> bytes:
    layout = picture.layout
    if layout.family == "yuv":
        frame = pixels.to_frame(picture, pixels.planar_format(layout, False).replace("yuv", "yuvj"))
        return encode_frame("mjpeg", frame, {"qmin": "1", "qmax": "1"})
    file = io.BytesIO()  # FFmpeg writes neither grey nor RGB
    Image.fromarray(np.dstack(picture.planes).squeeze()).save(file, "JPEG", quality=100, keep_rgb=True)
    return file.getvalue()


def _segments(data: Contents) -> tuple[list[bytes], int]:
    """Return the segments ahead of the first scan, and where that begins."""
    segments: list[bytes] = []
    at = len(_START)
    while True:
        _, marker, size = struct.unpack_from(">BBH", data, at)
        if marker == _SCAN:
            return segments, at
        if marker == 0xFF:  # padding
            at += 1
        else:
            segments.append(bytes(data[at : at + 2 + size]))
            at += 2 + size
