"""Which encoder, with which settings, writes a source into a container."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product

import av

from vinbatch.job.errors import RefusedError, unknown
from vinbatch.media.encoder import FIELD_CODING_CODECS, FIELD_CODING_FLAG, X264_BOTTOM_FIRST, Recipe
from vinbatch.media.faults import FAULTS
from vinbatch.media.recipes import make_recipe, trial_frame
from vinbatch.media.reel import Header
from vinbatch.media.tags import BOTTOM_FIRST

_ALIASES = {"h264": "libx264", "hevc": "libx265", "h265": "libx265", "vp9": "libvpx-vp9"}
_ALIASES |= {"dnxhr": "dnxhd", "dv": "dvvideo", "mpeg2": "mpeg2video"}
_DEFAULTS = {"matroska": "ffv1", "avi": "ffv1", "mov": "prores", "mxf": "dnxhd", "webm": "libvpx-vp9"}
# Intra-frame codecs whose new packets can stand between the source's own.
_MIXABLE = {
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
_MIXABLE |= {"huffyuv", "ffvhuff", "utvideo", "r210"}
_HELD_BY_MXF = {"ffv1", "prores", "dnxhd", "dvvideo", "mpeg2video", "jpeg2000"}
_PRORES_PROFILES = ("apco", "apcs", "apcn", "apch", "ap4h", "ap4x")
_PRORES_NAMES = ("proxy", "lt", "standard", "hq", "4444", "4444xq")
_DNXHR_FORMATS = {"dnxhr_444": ["yuv444p10le", "gbrp10le"], "dnxhr_hqx": ["yuv422p10le"]}
_DNXHD_MEGABITS = (36, 45, 60, 75, 90, 110, 115, 120, 145, 175, 185, 220, 290, 365, 440)
_FFV1_SLICES = (4, 16, 24, 6, 9, 12, 20, 25, 30, 36, 42, 64, 1)
_DNX_ID = slice(0x28, 0x2C)  # where a frame names its compression ID
_SET_BY_EXTRADATA = {"ffv1", "huffyuv", "ffvhuff", "utvideo"}
_RATE_OPTIONS = {"b", "crf", "qp", "qmin", "qmax", "global_quality"}
_QUALITY = {
    "libx264": {"crf": "14"},
    "libx265": {"crf": "14"},
    "libvpx-vp9": {"crf": "16"},
    "jpeg2000": {"pred": "dwt53"},
    "mjpeg": {"qmin": "1", "qmax": "1"},
    "mpeg2video": {"qmin": "2", "qmax": "2"},
    "mpeg4": {"qmin": "2", "qmax": "2"},
}


@dataclass(frozen=True)
class Sample:
    """How the source's picture track is coded."""

    extradata: bytes
    tag: str
    profile: str
    first_packet: bytes


def encoder_name(header: Header, muxer: str, codec: str | None) -> str:
    """Return FFmpeg's name for the encoder asked for, or else for the container's default."""
    if codec is None:
        held = {"mov": _MIXABLE - _SET_BY_EXTRADATA, "mxf": _HELD_BY_MXF}.get(muxer, set())
        if header.intra_only and not header.is_sequence and header.codec in held:
            return header.codec
        return _DEFAULTS.get(muxer, "libx265" if header.codec == "hevc" else "libx264")
    name = _ALIASES.get(codec.lower(), codec.lower())
    if not _encodes_video(name):
        raise RefusedError(unknown("codec", codec, [*_ALIASES, *filter(_encodes_video, av.codecs_available)]))
    return name


def choose_recipe(
    header: Header, encoder: str, options: Mapping[str, str], sample: Sample | None, global_header: bool
) -> tuple[Recipe, bool]:
    """Return the recipe, and whether its packets can be mixed with the source's."""
    codec = av.Codec(encoder, "w").canonical_name
    is_converted = header.first_changes().keys() & {"picture size", "pixel format"}
    if header.codec != codec or codec not in _MIXABLE or is_converted:
        sample = None
    flags = "+global_header" * global_header
    if header.interlaced and codec in FIELD_CODING_CODECS:
        flags += FIELD_CODING_FLAG
    if sample:
        for recipe in _recipes(header, encoder, options, flags, sample):
            if _mixes(header, recipe, sample):
                return recipe, True
    recipes = list(_recipes(header, encoder, options, flags, None))
    return next((recipe for recipe in recipes if _opened(header, recipe)), recipes[0]), False


def _recipes(
    header: Header, encoder: str, options: Mapping[str, str], flags: str, sample: Sample | None
) -> Iterator[Recipe]:
    """Yield recipes to try, best first: for matching `sample` if there is one."""
    codec = av.Codec(encoder, "w").canonical_name
    quality = {} if options.keys() & _RATE_OPTIONS else _QUALITY.get(encoder, {})
    choices: Iterator[dict[str, str]] = iter([quality])
    if codec == "ffv1":
        choices = _ffv1(header, sample)
    elif codec == "prores":
        choices = iter([{"profile": _prores_profile(header, sample), "vendor": "apl0"}])
    elif codec == "dnxhd":
        choices = _dnx(header, sample)
    elif codec == "mpeg2video" and header.intra_only:
        choices = iter([{**quality, "g": "1", "bf": "0", "intra_vlc": "1"}])
    for choice in choices:
        settings = {**choice, **options}
        if flags or "flags" in settings:
            settings["flags"] = settings.get("flags", "") + flags
        yield _completed(header, encoder, codec, settings)


def _completed(header: Header, encoder: str, codec: str, settings: dict[str, str]) -> Recipe:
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
    recipe = make_recipe(header, encoder, settings, formats)
    if codec == "jpeg2000":
        return replace(
            recipe, options={"format": "jp2" if header.layout.family == "rgb" else "j2k", **recipe.options}
        )
    return recipe


def _ffv1(header: Header, sample: Sample | None) -> Iterator[dict[str, str]]:
    """Not every number of slices suits every size, and a source's can be any."""
    base = {"level": "3", "g": "1", "slicecrc": "1"}
    if sample is None:
        counts = (16, 12, 20, 24, 9, 6, 4) if header.height > 608 else (4, 6, 9, 12, 16)
        sliced = [{**base, "slices": str(count)} for count in (*counts, 0, 1)]
        return iter([*sliced, {"level": "1", "g": "1"}])  # a picture too thin to slice
    return (
        {**base, "slicecrc": crc, "slices": str(count), "coder": coder, "context": context}
        for crc, count, coder, context in product("10", _FFV1_SLICES, ("0", "2", "-2"), "01")
    )


def _prores_profile(header: Header, sample: Sample | None) -> str:
    if sample and sample.tag in _PRORES_PROFILES:
        return str(_PRORES_PROFILES.index(sample.tag))
    return "4" if header.has_alpha or _has_full_chroma(header) else "3"


def _dnx(header: Header, sample: Sample | None) -> Iterator[dict[str, str]]:
    if sample and sample.profile.startswith("DNXHR"):
        yield {"profile": sample.profile.lower().replace(" ", "_")}
    elif sample:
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
    return header.layout.family != "grey" and header.layout.chroma_shift == (0, 0)


def _mixes(header: Header, recipe: Recipe, sample: Sample) -> bool:
    context = _opened(header, recipe)
    if context is None:
        return False
    if header.codec == "prores":  # 4444 decodes to 12 bits, but FFmpeg encodes it from 10
        return context.codec_tag == sample.tag
    if not recipe.keeps_samples(header):
        return False
    if header.codec == "dnxhd":
        return bytes(trial_frame(header, recipe))[_DNX_ID] == sample.first_packet[_DNX_ID]
    if header.codec == "mpeg2video":
        return recipe.options["g"] in ("0", "1")
    if header.codec == "rawvideo":  # RGB may be stored upside down, and rows padded
        return len(sample.first_packet) == trial_frame(header, recipe).size and header.layout.family == "yuv"
    return header.codec not in _SET_BY_EXTRADATA or context.extradata == sample.extradata


def _opened(header: Header, recipe: Recipe) -> av.VideoCodecContext | None:
    try:
        return recipe.open(header)
    except FAULTS:
        return None


def _encodes_video(name: str) -> bool:
    try:
        return av.Codec(name, "w").type == "video"
    except ValueError:
        return False
