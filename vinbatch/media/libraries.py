"""What the FFmpeg libraries inside PyAV can read and write."""

from typing import Literal, NamedTuple

import av

# The decoder and encoder of each codec that archives commonly hold.
_CODECS = {
    "FFV1": ("ffv1", "ffv1"),
    "ProRes": ("prores", "prores_ks"),
    "DNxHD": ("dnxhd", "dnxhd"),
    "JPEG 2000": ("jpeg2000", "jpeg2000"),
    "v210": ("v210", "v210"),
    "DV": ("dvvideo", "dvvideo"),
    "MPEG-2": ("mpeg2video", "mpeg2video"),
    "H.264": ("h264", "libx264"),
    "HEVC": ("hevc", "libx265"),
    "DPX": ("dpx", "dpx"),
    "TIFF": ("tiff", "tiff"),
    "EXR": ("exr", "exr"),
    "PNG": ("png", "png"),
}


class Support(NamedTuple):
    read: bool
    write: bool


def ffmpeg_version() -> str:
    return str(av.ffmpeg_version_info)


def codec_support() -> dict[str, Support]:
    return {name: Support(_has(reader, "r"), _has(writer, "w")) for name, (reader, writer) in _CODECS.items()}


def _has(codec: str, mode: Literal["r", "w"]) -> bool:
    try:
        av.Codec(codec, mode)
    except ValueError:
        return False
    return True
