"""Reading a video file's header from its container and its first frame."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import chain, dropwhile, islice
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer

from vinbatch.media import pixels
from vinbatch.media.faults import reported
from vinbatch.media.reel import Header, check_size
from vinbatch.media.tags import (
    CLEAN_APERTURE,
    PROGRESSIVE,
    SIDE_DATA_NAMES,
    TOP_LEFT,
    Extra,
    FrameFormat,
    Tags,
    normalise_field_order,
    orientation,
)
from vinbatch.media.video import matroska, quicktime
from vinbatch.media.video.clock import find_clock_start
from vinbatch.media.video.demux import container_name, fraction, open_video, packets, start_decoder
from vinbatch.media.video.dv import DvPacks
from vinbatch.media.video.ffv1 import SliceHeaderParser
from vinbatch.media.video.frame_formats import FrameInspector

# Containers that can state an aspect ratio of their own. FFmpeg takes the others' from any frame it meets.
_CONTAINERS_WITH_ASPECT = {"mov", "matroska", "avi", "mxf", "nut", "asf", "ogg", "yuv4mpegpipe"}
_STATIC_HDR = ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL")  # side data that `Tags` holds
_ASPECT_DISAGREEMENT = 0.05  # conventions for the aspect ratio of SD video differ by less than this fraction
# Codecs that may or may not be intra-frame, and how many key frames in a row are taken to show it.
_KEYS_IN_A_ROW = {"ffv1": 2, "mpeg2video": 32}


def probe_video(path: Path) -> Header:
    """Read a video's header. Its first frame outranks its container, which outranks any default."""
    advice = "restore the file, or convert it to FFV1"
    with open_video(path) as (container, stream), reported(f"{path}: frame 0 cannot be read", advice):
        context = stream.codec_context
        check_size(context.width, context.height)
        codec = context.codec.canonical_name
        rest = packets(container, stream)
        head = list(islice(rest, _KEYS_IN_A_ROW.get(codec, 1)))
        all_keys = codec in _KEYS_IN_A_ROW and all(packet.is_keyframe for packet in head)
        stated, aspect = _container_tags(stream), fraction(stream.sample_aspect_ratio)
        frame = _first_frame(start_decoder(stream), chain(head, rest))
        _, has_alpha = pixels.storage(frame.format.name)
        found, side = FrameInspector(codec).read_format(frame), pixels.read_side_data(frame)
        if codec == "ffv1":
            order, _ = SliceHeaderParser(context.extradata).parse(memoryview(head[0]))
            found = found._replace(field_order=order)
        if container_name(container) not in _CONTAINERS_WITH_ASPECT or not aspect:
            aspect = found.aspect or aspect
        tags = _with_frame_tags(stated, found, side)
        turns, mirrored = 0, False
        if "DISPLAYMATRIX" in side:
            turns, mirrored = orientation(np.frombuffer(side["DISPLAYMATRIX"], np.int32))
        packs = DvPacks(memoryview(head[0])) if codec == "dvvideo" else None
        extras = [
            Extra(k, 0, data) for k, data in side.items() if k in SIDE_DATA_NAMES and k not in _STATIC_HDR
        ]
        if "mov" in container.format.name and quicktime.has_clean_aperture(path, frame.width, frame.height):
            extras.append(Extra(CLEAN_APERTURE))
        return Header(
            path=path,
            width=frame.width,
            height=frame.height,
            layout=pixels.tagged_layout(frame.format.name, tags, frame.height),
            has_alpha=has_alpha,
            rate=_rate(stream),
            codec=codec,
            intra_only=all_keys or (context.codec.intra_only and codec not in _KEYS_IN_A_ROW),
            interlaced=(found.field_order or tags.field_order) > PROGRESSIVE,
            quarter_turns=turns,
            mirrored=mirrored,
            pixel_aspect=aspect or Fraction(1),
            states_aspect=aspect is not None,
            timecode=_timecode(container) or _dv_timecode(packs, _rate(stream)),
            pix_fmt=frame.format.name,
            tags=tags,
            clock_start=find_clock_start(container),
            overruled=tuple(_describe_disagreements(container_name(container), stated, aspect, found)),
            extras=tuple(extras),
        )


def _describe_disagreements(
    container: str, stated: Tags, aspect: Fraction | None, first: FrameFormat
) -> Iterator[tuple[str, str]]:
    """Yield the name of each property on which container and first frame disagree, and an explanation."""
    declared = first._replace(field_order=normalise_field_order(stated.field_order), aspect=aspect)
    outer, inner = declared.describe(), first.describe()
    if container not in _CONTAINERS_WITH_ASPECT:
        return
    if declared.interlaced and first.field_order not in (0, declared.field_order):
        name = "field order"
        yield name, f"its container says {outer[name]}, but its frames say {inner[name]}, which is followed"
    if aspect and first.aspect and abs(aspect / first.aspect - 1) > _ASPECT_DISAGREEMENT:
        name = "aspect ratio"
        yield (
            name,
            f"its frames' aspect ratio is {inner[name]}, but players use its container's, {outer[name]}",
        )


def _dv_timecode(packs: DvPacks | None, rate: Fraction) -> str | None:
    """Return the timecode inside a DV frame as HH:MM:SS:FF, for containers that state none."""
    if packs is None or packs.timecode is None:
        return None
    hours, minutes, seconds, frames = packs.timecode
    separator = ";" if packs.is_drop_frame and rate.denominator == 1001 else ":"
    return f"{hours:02}:{minutes:02}:{seconds:02}{separator}{frames:02}"


def _first_frame(decoder: av.VideoCodecContext, source: Iterable[av.Packet]) -> av.VideoFrame:
    decodable = dropwhile(lambda packet: not packet.is_keyframe, source)
    for packet in chain(decodable, [None]):
        for frame in decoder.decode(packet):
            return frame
    raise ValueError("the file holds no frame")


def _container_tags(stream: av.VideoStream) -> Tags:
    decoder = stream.codec_context
    return Tags(
        decoder.color_range,
        decoder.colorspace,
        decoder.color_primaries,
        decoder.color_trc,
        matroska.chroma_location(stream) or (TOP_LEFT if decoder.name == "dvvideo" else 0),
        decoder.field_order,
    )


def _with_frame_tags(tags: Tags, first: FrameFormat, side: dict[str, bytes]) -> Tags:
    """Return the container's tags, replaced by the first frame's wherever that states one.

    An interlaced tag on a container of progressive frames stays, as a tag only.
    """
    if first.interlaced and normalise_field_order(tags.field_order) != first.field_order:
        tags = replace(tags, field_order=first.field_order)
    light = side.get("CONTENT_LIGHT_LEVEL")
    colour_range, matrix, primaries, transfer = first.with_default_colour(tags.colour).colour
    return replace(
        tags,
        range=colour_range,
        matrix=matrix,
        primaries=primaries,
        transfer=transfer,
        mastering_display=_mastering_display(side.get("MASTERING_DISPLAY_METADATA")),
        light_level=struct.unpack_from("2I", light) if light else None,
    )


def _mastering_display(data: bytes | None) -> tuple[float, ...] | None:
    if data is None:
        return None
    ratios = struct.iter_unpack("2i", data[:80])
    return tuple(round(above / below, 5) if below else 0.0 for above, below in ratios)


def _rate(stream: av.VideoStream) -> Fraction:
    """Return the nominal rate: FFmpeg's guess, unless that is a rate of fields or of clock ticks."""
    guessed, average = fraction(stream.guessed_rate), fraction(stream.average_rate)
    rate = guessed or average or Fraction(25)
    if average and rate > average * Fraction(3, 2) and average.denominator in (1, 2, 1001):
        rate = average
    ntsc = Fraction(round(rate) * 1000, 1001)
    return ntsc if abs(ntsc - rate) < rate / 50_000 else rate


def _timecode(container: InputContainer) -> str | None:
    holders = [*(stream.metadata for stream in container.streams), container.metadata]
    found = (value for tags in holders for key, value in tags.items() if key.lower() == "timecode")
    return next(found, None)
