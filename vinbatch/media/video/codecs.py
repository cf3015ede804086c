"""Which codecs FFmpeg has, and which encoder and settings write a source into a container."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal, NamedTuple

import av

from vinbatch.job.errors import RefusedError, unknown
from vinbatch.media.encoder import FIELD_CODING_CODECS, FIELD_CODING_FLAG, X264_BOTTOM_FIRST, EncoderConfig
from vinbatch.media.encoder_setup import encode_trial_frame, make_encoder_config
from vinbatch.media.errors import MEDIA_EXCEPTIONS
from vinbatch.media.metadata import BOTTOM_FIRST
from vinbatch.media.output import SOURCE_CODEC
from vinbatch.media.reel import Header

# The decoder and encoder of each codec that archives commonly hold.
_ARCHIVE_CODECS = {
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

_CODEC_ALIASES = {"h264": "libx264", "hevc": "libx265", "h265": "libx265", "vp9": "libvpx-vp9"}
_CODEC_ALIASES |= {"dnxhr": "dnxhd", "dv": "dvvideo", "mpeg2": "mpeg2video"}
_DEFAULT_ENCODERS = {"matroska": "ffv1", "avi": "ffv1", "mov": "prores", "mxf": "dnxhd", "webm": "libvpx-vp9"}
# Intra-frame codecs whose new packets can stand between the source's own.
_COPYABLE_CODECS = {
    "ffv1",
    "prores",
    "dnxhd",
    "dvvideo",
    "mpeg2video",
    "jpeg2000",
    "mjpeg",
    "v210",
    "rawvideo",
    "png",
}
_COPYABLE_CODECS |= {"huffyuv", "ffvhuff", "utvideo", "r210"}
_MXF_CODECS = {"ffv1", "prores", "dnxhd", "dvvideo", "mpeg2video", "jpeg2000"}
_PRORES_PROFILES = ("apco", "apcs", "apcn", "apch", "ap4h", "ap4x")
_PRORES_NAMES = ("proxy", "lt", "standard", "hq", "4444", "4444xq")
_DNXHR_FORMATS = {"dnxhr_444": ["yuv444p10le", "gbrp10le"], "dnxhr_hqx": ["yuv422p10le"]}
_DNXHD_MEGABITS = (36, 45, 60, 75, 90, 110, 115, 120, 145, 175, 185, 220, 290, 365, 440)
_DNX_COMPRESSION_ID = slice(0x28, 0x2C)  # where a frame names its compression ID
_CODECS_WITH_EXTRADATA = {"ffv1", "huffyuv", "ffvhuff", "utvideo"}
RATE_OPTIONS = {"b", "crf", "qp", "qmin", "qmax", "global_quality"}
_DEFAULT_QUALITY = {
    "libx264": {"crf": "14"},
    "libx265": {"crf": "14"},
    "libvpx-vp9": {"crf": "16"},
    "jpeg2000": {"pred": "dwt53"},
    "mjpeg": {"qmin": "1", "qmax": "1"},
    "mpeg2video": {"qmin": "2", "qmax": "2"},
    "mpeg4": {"qmin": "2", "qmax": "2"},
}


class CodecSupport(NamedTuple):
    """Whether FFmpeg has a decoder and an encoder for a codec."""

    read: bool
    write: bool


def ffmpeg_version() -> str:
    """Return the version of the FFmpeg libraries inside PyAV."""
    return str(av.ffmpeg_version_info)


def codec_support() -> dict[str, CodecSupport]:
    """Return whether each common archive codec can be read and written, by the codec's usual name."""
    return {
        name: CodecSupport(_has_codec(reader, "r"), _has_codec(writer, "w"))
        for name, (reader, writer) in _ARCHIVE_CODECS.items()
    }


def _has_codec(codec: str, mode: Literal["r", "w"]) -> bool:
    """Return whether FFmpeg has a decoder (`mode` "r") or an encoder ("w") of this name."""
    try:
        av.Codec(codec, mode)
    except ValueError:
        return False
    return True


@dataclass(frozen=True)
class SourceCoding:
    """How the source's video stream is coded, which new packets must match to be mixed with it."""

    extradata: bytes
    tag: str
    profile: str
    first_packet: bytes


def choose_encoder(header: Header, muxer: str, codec: str | None) -> str:
    """Return FFmpeg's encoder name for the user's `codec`, or the default for `muxer` if that is None."""
    if codec is None:
        held = {"mov": _COPYABLE_CODECS - _CODECS_WITH_EXTRADATA, "mxf": _MXF_CODECS}.get(muxer, set())
        if header.intra_only and not header.is_sequence and header.codec in held:
            return header.codec
        return _DEFAULT_ENCODERS.get(muxer, "libx265" if header.codec == "hevc" else "libx264")
    name = header.codec if codec.lower() == SOURCE_CODEC else codec.lower()
    name = _CODEC_ALIASES.get(name, name)
    if codec.lower() == SOURCE_CODEC and not _is_video_encoder(name):
        raise RefusedError(
            f"{header.path}: this FFmpeg has no encoder for {header.codec}; choose another --codec"
        )
    if not _is_video_encoder(name):
        raise RefusedError(
            unknown(
                "codec",
                codec,
                [SOURCE_CODEC, *_CODEC_ALIASES, *filter(_is_video_encoder, av.codecs_available)],
            )
        )
    return name


def choose_encoder_config(
    header: Header,
    encoder: str,
    options: Mapping[str, str],
    source_coding: SourceCoding | None,
    global_header: bool,
) -> tuple[EncoderConfig, bool]:
    """Return the settings for `encoder`, and whether its packets can be mixed with the source's."""
    codec = av.Codec(encoder, "w").canonical_name
    is_converted = header.first_changes().keys() & {"picture size", "pixel format"}
    if header.codec != codec or codec not in _COPYABLE_CODECS or is_converted:
        source_coding = None
    flags = "+global_header" * global_header
    if header.interlaced and codec in FIELD_CODING_CODECS:
        flags += FIELD_CODING_FLAG
    if source_coding:
        for config in _candidate_configs(header, encoder, options, flags, source_coding):
            if _matches_source_coding(header, config, source_coding):
                return config, True
    configs = list(_candidate_configs(header, encoder, options, flags, None))
    return next((config for config in configs if _try_open_encoder(header, config)), configs[0]), False


def _candidate_configs(
    header: Header, encoder: str, options: Mapping[str, str], flags: str, source_coding: SourceCoding | None
) -> Iterator[EncoderConfig]:
    """Yield encoder configs to try, best first. With `source_coding`, they are those that may match it."""
    codec = av.Codec(encoder, "w").canonical_name
    quality = {} if options.keys() & RATE_OPTIONS else _DEFAULT_QUALITY.get(encoder, {})
    choices: Iterator[dict[str, str]] = iter([quality])
    if codec == "ffv1":
        choices = _ffv1_options(header, source_coding)
    elif codec == "prores":
        choices = iter([{"profile": _prores_profile(header, source_coding), "vendor": "apl0"}])
    elif codec == "dnxhd":
        choices = _dnx_options(header, source_coding)
    elif codec == "mpeg2video" and header.intra_only:
        choices = iter([{**quality, "g": "1", "bf": "0", "intra_vlc": "1"}])
    for choice in choices:
        settings = {**choice, **options}
        if flags or "flags" in settings:
            settings["flags"] = settings.get("flags", "") + flags
        yield _complete_config(header, encoder, codec, settings)


def _complete_config(header: Header, encoder: str, codec: str, settings: dict[str, str]) -> EncoderConfig:
    """Return the config for `settings`, with the pixel formats and extra options that the codec needs."""
    profile, formats = settings.get("profile", ""), None
    if codec == "prores":
        number = _PRORES_NAMES.index(profile.lower()) if profile.lower() in _PRORES_NAMES else profile
        settings["profile"] = str(number)
        formats = ["yuv444p10le", "yuva444p10le"] if str(number) in ("4", "5") else ["yuv422p10le"]
    elif codec == "dnxhd" and profile.startswith("dnxhr"):
        formats = _DNXHR_FORMATS.get(profile, ["yuv422p"])
    elif codec == "ffv1" and header.layout.is_float:
        formats = ["gbrp16le", "gbrap16le", "gray16le"]  # version 3 has no floating point
    elif codec == "ffv1" and (header.layout.family, header.layout.depth) == ("rgb", 8):
        formats = ["bgr0", "bgra"]
    elif encoder == "libvpx-vp9" and header.has_alpha:
        formats = ["yuva420p"]  # players read no other VP9 with alpha
    elif encoder == "libx264" and header.frame_format.field_order in BOTTOM_FIRST:
        settings["x264-params"] = X264_BOTTOM_FIRST + settings.get("x264-params", "")
    elif encoder == "libx265":
        settings["x265-params"] = f"log-level=none:pools=1:open-gop=0:{settings.get('x265-params', '')}"
    config = make_encoder_config(header, encoder, settings, formats)
    if codec == "jpeg2000":
        return replace(
            config, options={"format": "jp2" if header.layout.family == "rgb" else "j2k", **config.options}
        )
    return config


def _ffv1_options(header: Header, source_coding: SourceCoding | None) -> Iterator[dict[str, str]]:
    """Return FFV1 option sets to try: those that may match the source, or that may suit its size."""
    base = {"level": "3", "g": "1", "slicecrc": "1"}
    if source_coding is None:
        counts = (16, 12, 20, 24, 9, 6, 4) if header.height > 608 else (4, 6, 9, 12, 16)
        sliced = [{**base, "slices": str(count)} for count in (*counts, 0, 1)]
        return iter([*sliced, {"level": "1", "g": "1"}])  # a picture too thin to slice
    found = {crc: _count_ffv1_slices(source_coding.first_packet, has_crc=crc == "1") for crc in "10"}
    return (
        {**base, "slicecrc": crc, "slices": str(found[crc]), "coder": coder, "context": context}
        for crc, coder, context in product("10", ("0", "2", "-2"), "01")
        if found[crc]
    )


def _count_ffv1_slices(packet: bytes, *, has_crc: bool) -> int:
    """Return the number of slices in an FFV1 version 3 frame, or 0 if their sizes do not add up to it.

    Each slice ends in a footer: its size in three bytes, and with a CRC five more bytes (RFC 9043).
    """
    end, count, footer = len(packet), 0, 8 if has_crc else 3
    while end > footer:
        size = int.from_bytes(packet[end - footer : end - footer + 3])
        end, count = end - footer - size, count + 1
    return count if end == 0 else 0


def _prores_profile(header: Header, source_coding: SourceCoding | None) -> str:
    """Return the ProRes profile number: the source's, else 4444 for alpha or full chroma, else HQ."""
    if source_coding and source_coding.tag in _PRORES_PROFILES:
        return str(_PRORES_PROFILES.index(source_coding.tag))
    return "4" if header.has_alpha or _has_full_chroma(header) else "3"


def _dnx_options(header: Header, source_coding: SourceCoding | None) -> Iterator[dict[str, str]]:
    """Yield DNxHD or DNxHR option sets to try: those that may match the source, else one that suits it."""
    if source_coding and source_coding.profile.startswith("DNXHR"):
        yield {"profile": source_coding.profile.lower().replace(" ", "_")}
    elif source_coding:
        yield from ({"profile": "dnxhd", "b": f"{rate}M"} for rate in _DNXHD_MEGABITS)
    elif header.interlaced:  # DNxHR is progressive only
        yield {
            "profile": "dnxhd",
            "b": "185M",
            "pix_fmt": "yuv422p10le" if header.layout.depth > 8 else "yuv422p",
        }
    else:
        deep = "dnxhr_hqx" if header.layout.depth > 8 else "dnxhr_hq"
        yield {"profile": "dnxhr_444" if _has_full_chroma(header) else deep}


def _has_full_chroma(header: Header) -> bool:
    """Return whether the source is in colour and has no chroma subsampling."""
    return header.layout.family != "grey" and header.layout.chroma_shift == (0, 0)


def _matches_source_coding(header: Header, config: EncoderConfig, source_coding: SourceCoding) -> bool:
    """Return whether packets encoded with `config` can stand between the source's packets in one track."""
    context = _try_open_encoder(header, config)
    if context is None:
        return False
    if header.codec == "prores":  # 4444 decodes to 12 bits, but FFmpeg encodes it from 10
        return context.codec_tag == source_coding.tag
    if not config.keeps_samples(header):
        return False
    if header.codec == "dnxhd":
        return (
            bytes(encode_trial_frame(header, config))[_DNX_COMPRESSION_ID]
            == source_coding.first_packet[_DNX_COMPRESSION_ID]
        )
    if header.codec == "mpeg2video":
        return config.options["g"] in ("0", "1")
    if header.codec == "rawvideo":  # RGB may be stored upside down, and rows padded
        return (
            len(source_coding.first_packet) == encode_trial_frame(header, config).size
            and header.layout.family == "yuv"
        )
    return header.codec not in _CODECS_WITH_EXTRADATA or context.extradata == source_coding.extradata


def _try_open_encoder(header: Header, config: EncoderConfig) -> av.VideoCodecContext | None:
    """Open the encoder of `config`, or return None if it rejects the settings."""
    try:
        return config.open(header)
    except MEDIA_EXCEPTIONS:
        return None


def _is_video_encoder(name: str) -> bool:
    """Return whether `name` is a video encoder in FFmpeg."""
    try:
        return av.Codec(name, "w").type == "video"
    except ValueError:
        return False
