"""JPEG files. A patched file is encoded anew at the finest step, and keeps its Exif, ICC and comments."""

import io
import struct

import numpy as np
from PIL import Image

from vinbatch.media.av_frames import picture_to_frame, planar_pix_fmt
from vinbatch.media.picture import Picture
from vinbatch.media.sequence.image import (
    DecodedImage,
    FileContents,
    decode_with_ffmpeg,
    encode_with_ffmpeg,
    image_from_frame,
)

_START_OF_IMAGE, _END_OF_IMAGE = b"\xff\xd8", b"\xff\xd9"
_START_OF_SCAN, _ADOBE = 0xDA, 0xEE
_METADATA_MARKERS = {*range(0xE0, 0xF0), 0xFE} - {_ADOBE}  # Adobe's segment describes the coding


def check(data: FileContents) -> None:
    """Raise `ValueError` unless `data` has a JPEG header and an end-of-image marker."""
    if data[:2] != _START_OF_IMAGE:
        raise ValueError("it has no JPEG header")
    if data.rfind(_END_OF_IMAGE) < _header_segments(data)[1]:
        raise ValueError("it is cut short")


def decode(data: bytes) -> DecodedImage:
    """Decode a JPEG file: its picture, orientation and ICC profile."""
    return image_from_frame(decode_with_ffmpeg("mjpeg", data))


def patch(data: bytes, picture: Picture) -> bytes:
    """Encode `picture` as JPEG, with the Exif, ICC and comment segments of the JPEG file `data`."""
    fresh = _encode(picture)
    (old, _), (new, scan) = _header_segments(data), _header_segments(fresh)
    kept = [segment for segment in old if segment[1] in _METADATA_MARKERS]
    return b"".join(
        [
            _START_OF_IMAGE,
            *kept,
            *(segment for segment in new if segment[1] not in _METADATA_MARKERS),
            fresh[scan:],
        ]
    )


def _encode(picture: Picture) -> bytes:
    """Encode a picture as a JPEG file of the highest quality, in the picture's own colour space."""
    layout = picture.layout
    if layout.family == "yuv":
        frame = picture_to_frame(picture, planar_pix_fmt(layout, False).replace("yuv", "yuvj"))
        return encode_with_ffmpeg("mjpeg", frame, {"qmin": "1", "qmax": "1"})
    file = io.BytesIO()  # FFmpeg writes neither grey nor RGB
    Image.fromarray(np.dstack(picture.planes).squeeze()).save(file, "JPEG", quality=100, keep_rgb=True)
    return file.getvalue()


def _header_segments(data: FileContents) -> tuple[list[bytes], int]:
    """Return a JPEG file's marker segments before the first scan, and the offset of that scan."""
    segments: list[bytes] = []
    at = len(_START_OF_IMAGE)
    while True:
        _, marker, size = struct.unpack_from(">BBH", data, at)
        if marker == _START_OF_SCAN:
            return segments, at
        if marker == 0xFF:  # padding
            at += 1
        else:
            segments.append(bytes(data[at : at + 2 + size]))
            at += 2 + size
