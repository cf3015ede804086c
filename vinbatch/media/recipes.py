"""Choosing an encoder's pixel format and tags, and finding out what it loses."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import cast

import av
import numpy as np

from vinbatch.job.errors import RefusedError, unknown
from vinbatch.media import pixels
from vinbatch.media.encoder import Encoder, Recipe
from vinbatch.media.faults import FAULTS
from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header
from vinbatch.media.segments import Coded
from vinbatch.media.tags import (
    BT601,
    BT709,
    FULL_RANGE,
    LIMITED_RANGE,
    RGB_MATRIX,
    UNSPECIFIED,
    FrameFormat,
    FrameMetadata,
    Tags,
)

_LIMITED_ONLY = {"prores", "dnxhd", "dvvideo", "mpeg2video", "v210"}


def make_recipe(
    header: Header, encoder: str, options: Mapping[str, str], formats: list[str] | None = None
) -> Recipe:
    """Return a recipe in whichever of `formats`, by default all the encoder's, loses least.

    The option `pix_fmt` overrides that choice.
    """
    codec, options = av.Codec(encoder, "w"), dict(options)
    offered = [form.name for form in codec.video_formats or ()]
    chosen = options.pop("pix_fmt", None)
    if chosen and chosen not in (offered or av.video.format.names):
        raise RefusedError(unknown(f"{encoder} pix_fmt", chosen, offered or av.video.format.names))
    pix_fmt = chosen or _nearest_format(header, formats or offered)
    return Recipe(encoder, pix_fmt, _tags(header, codec.canonical_name, pix_fmt), options)


def losses(header: Header, recipe: Recipe) -> list[str]:
    """Name what the conversion to the recipe's pixel format loses."""
    source, (result, alpha) = header.layout, pixels.storage(recipe.pix_fmt)
    coarser = any(new > old for new, old in zip(result.chroma_shift, source.chroma_shift, strict=True))
    found = {
        f"{source.depth}-bit depth": result.depth < source.depth and not source.is_float,
        "floating-point range": source.is_float and not (result.is_float and result.depth >= source.depth),
        "chroma resolution": source.family != "grey" and (coarser or result.family == "grey"),
        "alpha": header.has_alpha and not alpha,
    }
    return [name for name, lost in found.items() if lost]


def conversion_warnings(header: Header, recipe: Recipe, copies: bool = False) -> list[str]:
    if lost := losses(header, recipe):
        where = " on repaired frames" * copies
        return [f"{recipe.encoder} in {recipe.pix_fmt} loses the source's {' and '.join(lost)}{where}"]
    if not recipe.keeps_samples(header):
        return [f"every frame is converted to {recipe.pix_fmt}, so samples outside the mask change too"]
    return []


def is_lossless(header: Header, recipe: Recipe) -> bool:
    """Tell by trial whether a small picture of noise comes back exactly."""
    if not recipe.keeps_samples(header):
        return False
    if recipe.encoder == "ffv1":
        return True
    small = replace(header, width=96, height=64)
    noise = _trial_picture(small, np.random.default_rng(0))
    try:
        encoder = Encoder(recipe, small)
        (coded,) = encoder.encode(0, noise) + encoder.flush()
        decoder = av.Codec(encoder.context.codec.canonical_name, "r").create("video")
        decoder.width, decoder.height, decoder.pix_fmt = small.width, small.height, recipe.pix_fmt
        decoder.extradata, decoder.codec_tag = encoder.context.extradata, encoder.context.codec_tag
        decoder.thread_count = 1
        (frame,) = decoder.decode(cast(av.Packet, coded.data)) + decoder.decode(None)
    except FAULTS:  # only lossy codecs insist on certain sizes
        return False
    return all(map(np.array_equal, pixels.to_picture(frame, header.layout).planes, noise.planes))


def refuse_unknown_options(encoder: str, asked: Collection[str]) -> None:
    supported = av.Codec(encoder, "w").create().supported_options
    known = {"pix_fmt", *(option.name for option in (*supported.private, *supported.generic))}
    for name in sorted(set(asked) - known):
        raise RefusedError(unknown(f"{encoder} option", name, known))


def trial_frame(header: Header, recipe: Recipe) -> av.Packet:
    """Encode one flat frame."""
    (coded,) = encode_trial_frames(header, recipe, [header.frame_format])
    return cast(av.Packet, coded.data)


def encode_trial_frames(header: Header, recipe: Recipe, formats: Sequence[FrameFormat]) -> list[Coded]:
    """Encode one flat frame in each of `formats`, each with a sample of all the source's side data."""
    encoder, picture = Encoder(recipe, header), _trial_picture(header)
    side_data = {extra.kind: extra.sample for extra in header.extras}
    pictures = (replace(picture, metadata=FrameMetadata(wanted, side_data)) for wanted in formats)
    return [
        coded for numbered in enumerate(pictures) for coded in encoder.encode(*numbered)
    ] + encoder.flush()


def _trial_picture(header: Header, noise: np.random.Generator | None = None) -> Picture:
    """Return a picture like the source's: flat grey, or noise within the legal range of video."""
    layout = header.layout
    dtype = np.dtype(f"{'f' if layout.is_float else 'u'}{-(-layout.depth // 8)}")

    def plane(across: int = 0, down: int = 0) -> np.ndarray:
        shape = (-(-header.height >> down), -(-header.width >> across))
        if noise is None:
            return np.broadcast_to(dtype.type(layout.peak / 2), shape)
        return (noise.uniform(0.1, 0.9, shape) * layout.peak).astype(dtype)

    planes = (plane(), *(plane(*layout.chroma_shift) for _ in range(layout.channels - 1)))
    return Picture(layout, planes, plane() if header.has_alpha else None)


def _nearest_format(header: Header, offered: list[str]) -> str:
    plain = pixels.planar_format(header.layout, header.has_alpha)
    if not offered or (header.pix_fmt in offered and header.pix_fmt != "pal8"):
        return header.pix_fmt or plain
    usable = [name for name in offered if pixels.is_viewable(name)] or offered
    return min(usable, key=lambda name: _distance(header.layout, header.has_alpha, name))


def _distance(source: Layout, has_alpha: bool, pix_fmt: str) -> tuple[float, ...]:
    """Rank a format: first by what it would lose, then by what it would waste."""
    result, alpha = pixels.storage(pix_fmt)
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


def _tags(header: Header, codec: str, pix_fmt: str) -> Tags:
    """Return the source's tags, changed only where a conversion makes them untrue."""
    tags, source, result = header.tags, header.layout, pixels.storage(pix_fmt)[0]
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
        return replace(tags, range=LIMITED_RANGE if codec in _LIMITED_ONLY else FULL_RANGE)
    return tags
