"""What each image format's module provides."""

import mmap
from dataclasses import dataclass, field
from fractions import Fraction
from importlib import import_module
from typing import Protocol, cast

import av
import numpy as np

from vinbatch.media import pixels
from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.reel import MAX_SIDE, check_size
from vinbatch.media.tags import Tags, orientation

Contents = bytes | bytearray | mmap.mmap

# Quarter turns and mirroring for each TIFF or Exif orientation.
ORIENTATIONS = {
    2: (0, True),
    3: (2, False),
    4: (2, True),
    5: (3, True),
    6: (3, False),
    7: (1, True),
    8: (1, False),
}


@dataclass(frozen=True)
class Still:
    """One image file's picture, and what its header says."""

    picture: Picture
    tags: Tags = field(default_factory=Tags)
    rate: Fraction | None = None
    timecode: str | None = None
    pixel_aspect: Fraction = Fraction(1)
    orientation: tuple[int, bool] = (0, False)
    icc_profile: bytes = b""


class Format(Protocol):
    """Each function raises `ValueError`, with the reason, for a file it cannot handle."""

    def check(self, data: Contents) -> None:
        """See that the file has its header and is whole, reading as little as possible."""

    def decode(self, data: bytes) -> Still: ...

    def patch(self, data: bytes, picture: Picture) -> bytes | bytearray:
        """Return the file `data` with the picture's samples, and all else as it was."""


def image_format(codec: str) -> Format:
    """Return a format's module, importing its library only now."""
    return cast(Format, import_module(f"vinbatch.media.stills.{'jpeg' if codec == 'mjpeg' else codec}"))


def split(samples: np.ndarray, layout: Layout) -> Picture:
    """Return a picture of views of (H, W, components) samples, of which any further one is alpha."""
    parts = tuple(np.moveaxis(samples, 2, 0))
    return Picture(
        layout, parts[: layout.channels], parts[layout.channels] if parts[layout.channels :] else None
    )


def fill(samples: np.ndarray, picture: Picture) -> None:
    """Write the picture's planes into (H, W, components) samples."""
    for index, plane in enumerate(picture.planes):
        samples[..., index] = plane


def decode_frame(codec: str, data: bytes) -> av.VideoFrame:
    """Decode one image with FFmpeg, which is to report damage instead of hiding it."""
    decoder = av.Codec(codec, "r").create("video")
    decoder.thread_count = 1
    decoder.options = {"max_pixels": str(MAX_SIDE**2)}
    if codec != "tiff":  # which would then reject every tag that it does not know
        decoder.options["err_detect"] = "crccheck+explode"
    packet = av.Packet(len(data))  # with the padding that decoders read into
    packet.update(data)
    frames = decoder.decode(packet) + decoder.decode(None)
    if not frames or frames[0].is_corrupt:
        raise ValueError("its picture is incomplete")
    check_size(frames[0].width, frames[0].height)
    return frames[0]


def encode_frame(codec: str, frame: av.VideoFrame, options: dict[str, str]) -> bytes:
    encoder = av.Codec(codec, "w").create("video")
    encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, frame.format.name
    encoder.thread_count, encoder.options = 1, options
    return b"".join(map(bytes, encoder.encode(frame) + encoder.encode(None)))


def to_still(frame: av.VideoFrame) -> Still:
    tags = Tags(frame.color_range, frame.colorspace, frame.color_primaries, frame.color_trc)
    picture = pixels.to_picture(frame, pixels.tagged_layout(frame.format.name, tags, frame.height))
    side_data = pixels.read_side_data(frame)
    matrix = side_data.get("DISPLAYMATRIX")
    turned = orientation(np.frombuffer(matrix, np.int32)) if matrix else (0, False)
    return Still(picture, tags, orientation=turned, icc_profile=side_data.get("ICC_PROFILE", b""))


def nominal_rate(rate: float) -> Fraction | None:
    """Return the rate that a header's rounded number stands for, if it is one at all."""
    if not 1 <= rate <= 1000:
        return None
    ntsc = Fraction(round(rate) * 1000, 1001)
    return ntsc if abs(ntsc - rate) < 0.005 and rate != round(rate) else Fraction(rate).limit_denominator(100)
