"""Choosing an encoder's pixel format and tags, and finding out by trial what it loses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import cast

import av
import numpy as np

from vinbatch.job.errors import RefusedError, unknown
from vinbatch.media.av_frames import frame_to_picture, is_viewable, parse_pix_fmt, planar_pix_fmt
from vinbatch.media.encoder import EncoderConfig, FrameEncoder
from vinbatch.media.errors import MEDIA_EXCEPTIONS
from vinbatch.media.metadata import (
    BT601,
    BT709,
    FULL_RANGE,
    LIMITED_RANGE,
    RGB_MATRIX,
    UNSPECIFIED,
    FrameFormat,
    FrameMetadata,
    VideoTags,
)
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.reel import Header
from vinbatch.media.segment_file import EncodedFrame

_LIMITED_RANGE_CODECS = {"prores", "dnxhd", "dvvideo", "mpeg2video", "v210"}


def make_encoder_config(
    header: Header, encoder: str, options: Mapping[str, str], formats: list[str] | None = None
) -> EncoderConfig:
    """Return a config for `encoder` with the pixel format that loses least of the source.

    The choice is among `formats`, by default all the encoder's. The option `pix_fmt` overrides it.
    """
    codec, options = av.Codec(encoder, "w"), dict(options)
    offered = [form.name for form in codec.video_formats or ()]
    chosen = options.pop("pix_fmt", None)
    if chosen and chosen not in (offered or av.video.format.names):
        raise RefusedError(unknown(f"{encoder} pix_fmt", chosen, offered or av.video.format.names))
    pix_fmt = chosen or _nearest_pix_fmt(header, formats or offered)
    return EncoderConfig(encoder, pix_fmt, _output_tags(header, codec.canonical_name, pix_fmt), options)


def conversion_losses(header: Header, config: EncoderConfig) -> list[str]:
    """Name what is lost by converting the source to the config's pixel format, such as "alpha"."""
    source, (result, alpha) = header.layout, parse_pix_fmt(config.pix_fmt)
    coarser = any(new > old for new, old in zip(result.chroma_shift, source.chroma_shift, strict=True))
    found = {
        f"{source.depth}-bit depth": result.depth < source.depth and not source.is_float,
        "floating-point range": source.is_float and not (result.is_float and result.depth >= source.depth),
        "chroma resolution": source.family != "grey" and (coarser or result.family == "grey"),
        "alpha": header.has_alpha and not alpha,
    }
    return [name for name, lost in found.items() if lost]


def conversion_warnings(header: Header, config: EncoderConfig, copies: bool = False) -> list[str]:
    """Return a warning if encoding loses depth, chroma or alpha, or converts the samples at all.

    `copies` says that only repaired frames are encoded.
    """
    if lost := conversion_losses(header, config):
        where = " on repaired frames" * copies
        return [f"{config.encoder} in {config.pix_fmt} loses the source's {' and '.join(lost)}{where}"]
    if not config.keeps_samples(header):
        return [f"every frame is converted to {config.pix_fmt}, so samples outside the mask change too"]
    return []


def is_lossless(header: Header, config: EncoderConfig) -> bool:
    """Return whether the config encodes the source losslessly, by a round trip of a picture of noise."""
    if not config.keeps_samples(header):
        return False
    if config.encoder == "ffv1":
        return True
    small = replace(header, width=96, height=64)
    noise = _make_trial_picture(small, np.random.default_rng(0))
    try:
        encoder = FrameEncoder(config, small)
        (encoded,) = encoder.encode(0, noise) + encoder.flush()
        decoder = av.Codec(encoder.context.codec.canonical_name, "r").create("video")
        decoder.width, decoder.height, decoder.pix_fmt = small.width, small.height, config.pix_fmt
        decoder.extradata, decoder.codec_tag = encoder.context.extradata, encoder.context.codec_tag
        decoder.thread_count = 1
        (frame,) = decoder.decode(cast(av.Packet, encoded.data)) + decoder.decode(None)
    except MEDIA_EXCEPTIONS:  # only lossy codecs insist on certain sizes
        return False
    return all(map(np.array_equal, frame_to_picture(frame, header.layout).planes, noise.planes))


def refuse_unknown_options(encoder: str, asked: Collection[str]) -> None:
    """Raise `RefusedError` if a name in `asked` is not an option of `encoder`."""
    supported = av.Codec(encoder, "w").create().supported_options
    known = {"pix_fmt", *(option.name for option in (*supported.private, *supported.generic))}
    for name in sorted(set(asked) - known):
        raise RefusedError(unknown(f"{encoder} option", name, known))


def encode_trial_frame(header: Header, config: EncoderConfig) -> av.Packet:
    """Encode one flat grey frame in the source's format, and return its packet."""
    (encoded,) = encode_trial_frames(header, config, [header.frame_format])
    return cast(av.Packet, encoded.data)


def encode_trial_frames(
    header: Header, config: EncoderConfig, formats: Sequence[FrameFormat]
) -> list[EncodedFrame]:
    """Encode one flat frame in each of `formats`, each with a sample of all the source's side data."""
    encoder, picture = FrameEncoder(config, header), _make_trial_picture(header)
    side_data = {extra.kind: extra.sample for extra in header.ancillary}
    pictures = (replace(picture, metadata=FrameMetadata(wanted, side_data)) for wanted in formats)
    return [
        encoded for numbered in enumerate(pictures) for encoded in encoder.encode(*numbered)
    ] + encoder.flush()


def _make_trial_picture(header: Header, noise: np.random.Generator | None = None) -> Picture:
    """Return a picture of the source's size and layout: flat grey, or random if `noise` is given."""
    layout = header.layout
    dtype = np.dtype(f"{'f' if layout.is_float else 'u'}{-(-layout.depth // 8)}")

    def plane(across: int = 0, down: int = 0) -> np.ndarray:
        """Return one plane, subsampled by 2**across horizontally and 2**down vertically."""
        shape = (-(-header.height >> down), -(-header.width >> across))
        if noise is None:
            return np.broadcast_to(dtype.type(layout.peak / 2), shape)
        return (noise.uniform(0.1, 0.9, shape) * layout.peak).astype(dtype)

    planes = (plane(), *(plane(*layout.chroma_shift) for _ in range(layout.channels - 1)))
    return Picture(layout, planes, plane() if header.has_alpha else None)


def _nearest_pix_fmt(header: Header, offered: list[str]) -> str:
    """Return the source's pixel format if it is in `offered`, else the offered one that loses least."""
    plain = planar_pix_fmt(header.layout, header.has_alpha)
    if not offered or (header.pix_fmt in offered and header.pix_fmt != "pal8"):
        return header.pix_fmt or plain
    usable = [name for name in offered if is_viewable(name)] or offered
    return min(usable, key=lambda name: _conversion_cost(header.layout, header.has_alpha, name))


def _conversion_cost(source: PixelLayout, has_alpha: bool, pix_fmt: str) -> tuple[float, ...]:
    """Return a sort key for converting `source` to `pix_fmt`: first what is lost, then what is wasted."""
    result, alpha = parse_pix_fmt(pix_fmt)
    coarser = sum(result.chroma_shift) - sum(source.chroma_shift)
    return (
        result.family == "grey" and source.family != "grey",
        source.is_float and not result.is_float,
        max(source.depth - result.depth, 0),
        max(coarser, 0),
        has_alpha and not alpha,
        result.family != source.family,
        result.chroma_shift != source.chroma_shift,
        abs(coarser),
        alpha,
        result.is_float,
        result.depth,
    )


def _output_tags(header: Header, codec: str, pix_fmt: str) -> VideoTags:
    """Return the source's tags, changed where conversion to `pix_fmt` makes them wrong."""
    tags, source, result = header.tags, header.layout, parse_pix_fmt(pix_fmt)[0]
    if result.chroma_shift != source.chroma_shift:
        tags = replace(tags, chroma_location=0)
    if result.family != "yuv":
        matrix = (
            RGB_MATRIX if result.family == "rgb" else tags.matrix if source.family == "grey" else UNSPECIFIED
        )
        return replace(
            tags, matrix=matrix, range=tags.range if result.family == source.family else FULL_RANGE
        )
    if codec == "mjpeg" and not (source.family == "yuv" and source.full_range):
        return replace(tags, matrix=BT601, range=FULL_RANGE)
    if source.family != "yuv":
        return replace(tags, matrix=BT709, range=LIMITED_RANGE)
    if source.full_range:
        return replace(tags, range=LIMITED_RANGE if codec in _LIMITED_RANGE_CODECS else FULL_RANGE)
    return tags
