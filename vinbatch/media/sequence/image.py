"""The interface of an image format's module, and the helpers that those modules share."""

import mmap
from dataclasses import dataclass, field
from fractions import Fraction
from importlib import import_module
from typing import Protocol, cast

import av
import numpy as np

from vinbatch.media.av_frames import frame_to_picture, layout_from_tags, read_side_data
from vinbatch.media.metadata import VideoTags, orientation_from_matrix
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.reel import MAX_SIDE, check_picture_size

FileContents = bytes | bytearray | mmap.mmap

# Quarter turns and mirroring for each TIFF or Exif orientation.
EXIF_ORIENTATIONS = {
    2: (0, True),
    3: (2, False),
    4: (2, True),
    5: (3, True),
    6: (3, False),
    7: (1, True),
    8: (1, False),
}


@dataclass(frozen=True)
class DecodedImage:
    """The picture of one image file, and the metadata in its header."""

    picture: Picture
    tags: VideoTags = field(default_factory=VideoTags)
    rate: Fraction | None = None
    timecode: str | None = None
    pixel_aspect: Fraction = Fraction(1)
    orientation: tuple[int, bool] = (0, False)
    icc_profile: bytes = b""


class ImageFormat(Protocol):
    """The functions of each image format's module. Each raises `ValueError` for a file it cannot handle."""

    def check(self, data: FileContents) -> None:
        """Raise `ValueError` unless the file has a valid header and is complete. Does not decode."""

    def decode(self, data: bytes) -> DecodedImage:
        """Decode the bytes of an image file."""

    def patch(self, data: bytes, picture: Picture) -> bytes | bytearray:
        """Return the image file `data` with its samples replaced by `picture`'s, and all else unchanged."""


def image_format(codec: str) -> ImageFormat:
    """Import and return the module that reads and patches images of one format, such as "dpx"."""
    return cast(
        ImageFormat, import_module(f"vinbatch.media.sequence.{'jpeg' if codec == 'mjpeg' else codec}")
    )


def picture_from_interleaved(samples: np.ndarray, layout: PixelLayout) -> Picture:
    """Return a picture of views of (H, W, components) samples. An extra component is alpha."""
    parts = tuple(np.moveaxis(samples, 2, 0))
    return Picture(
        layout, parts[: layout.channels], parts[layout.channels] if parts[layout.channels :] else None
    )


def copy_to_interleaved(samples: np.ndarray, picture: Picture) -> None:
    """Copy the picture's colour planes into (H, W, components) `samples`, in place."""
    for index, plane in enumerate(picture.planes):
        samples[..., index] = plane


def decode_with_ffmpeg(codec: str, data: bytes) -> av.VideoFrame:
    """Decode the bytes of one image with FFmpeg. Raises for damage instead of concealing it."""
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
    check_picture_size(frames[0].width, frames[0].height)
    return frames[0]


def encode_with_ffmpeg(codec: str, frame: av.VideoFrame, options: dict[str, str]) -> bytes:
    """Encode one frame with an FFmpeg image encoder, and return the bytes of the file."""
    encoder = av.Codec(codec, "w").create("video")
    encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, frame.format.name
    encoder.thread_count, encoder.options = 1, options
    return b"".join(map(bytes, encoder.encode(frame) + encoder.encode(None)))


def image_from_frame(frame: av.VideoFrame) -> DecodedImage:
    """Convert a PyAV frame to a `DecodedImage`, with its colour tags, orientation and ICC profile."""
    tags = VideoTags(frame.color_range, frame.colorspace, frame.color_primaries, frame.color_trc)
    picture = frame_to_picture(frame, layout_from_tags(frame.format.name, tags, frame.height))
    side_data = read_side_data(frame)
    matrix = side_data.get("DISPLAYMATRIX")
    turned = orientation_from_matrix(np.frombuffer(matrix, np.int32)) if matrix else (0, False)
    return DecodedImage(picture, tags, orientation=turned, icc_profile=side_data.get("ICC_PROFILE", b""))


def nominal_rate(rate: float) -> Fraction | None:
    """Return the exact frame rate for a rounded one (24000/1001 for 23.976), or None if implausible."""
    if not 1 <= rate <= 1000:
        return None
    ntsc = Fraction(round(rate) * 1000, 1001)
    return ntsc if abs(ntsc - rate) < 0.005 and rate != round(rate) else Fraction(rate).limit_denominator(100)
