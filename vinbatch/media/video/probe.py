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

from vinbatch.media.av_frames import layout_from_tags, parse_pix_fmt, read_side_data
from vinbatch.media.errors import translate_errors
from vinbatch.media.metadata import (
    CLEAN_APERTURE,
    PROGRESSIVE,
    SIDE_DATA_NAMES,
    TOP_LEFT,
    AncillaryData,
    FrameFormat,
    VideoTags,
    normalise_field_order,
    orientation_from_matrix,
)
from vinbatch.media.reel import Header, check_picture_size
from vinbatch.media.video.bitstream import DvPacks, Ffv1HeaderParser
from vinbatch.media.video.clock import find_clock_start
from vinbatch.media.video.containers import has_clean_aperture, read_chroma_location
from vinbatch.media.video.demux import container_name, demux_packets, make_decoder, open_video, to_fraction
from vinbatch.media.video.frame_formats import FrameInspector

# Containers that can state an aspect ratio of their own. FFmpeg takes the others' from any frame it meets.
_CONTAINERS_WITH_ASPECT = {"mov", "matroska", "avi", "mxf", "nut", "asf", "ogg", "yuv4mpegpipe"}
_STATIC_HDR = ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL")  # side data that `VideoTags` holds
_ASPECT_DISAGREEMENT = 0.05  # conventions for the aspect ratio of SD video differ by less than this fraction
# Codecs that may or may not be intra-frame, and how many key frames in a row are taken to show it.
_KEY_FRAMES_TO_CHECK = {"ffv1": 2, "mpeg2video": 32}


def probe_video(path: Path) -> Header:
    """Return a video's header, from its first frame and its container. The frame wins where they differ."""
    advice = "restore the file, or convert it to FFV1"
    with open_video(path) as (container, stream), translate_errors(f"{path}: frame 0 cannot be read", advice):
        context = stream.codec_context
        check_picture_size(context.width, context.height)
        codec = context.codec.canonical_name
        rest = demux_packets(container, stream)
        head = list(islice(rest, _KEY_FRAMES_TO_CHECK.get(codec, 1)))
        all_keys = codec in _KEY_FRAMES_TO_CHECK and all(packet.is_keyframe for packet in head)
        stated, aspect = _container_tags(stream), to_fraction(stream.sample_aspect_ratio)
        frame = _decode_first_frame(make_decoder(stream), chain(head, rest))
        _, has_alpha = parse_pix_fmt(frame.format.name)
        found, side = FrameInspector(codec).read_format(frame), read_side_data(frame)
        if codec == "ffv1":
            order, _ = Ffv1HeaderParser(context.extradata).parse(memoryview(head[0]))
            found = found._replace(field_order=order)
        if container_name(container) not in _CONTAINERS_WITH_ASPECT or not aspect:
            aspect = found.aspect or aspect
        tags = _with_frame_tags(stated, found, side)
        turns, mirrored = 0, False
        if "DISPLAYMATRIX" in side:
            turns, mirrored = orientation_from_matrix(np.frombuffer(side["DISPLAYMATRIX"], np.int32))
        packs = DvPacks(memoryview(head[0])) if codec == "dvvideo" else None
        ancillary = [
            AncillaryData(k, 0, data)
            for k, data in side.items()
            if k in SIDE_DATA_NAMES and k not in _STATIC_HDR
        ]
        if "mov" in container.format.name and has_clean_aperture(path, frame.width, frame.height):
            ancillary.append(AncillaryData(CLEAN_APERTURE))
        return Header(
            path=path,
            width=frame.width,
            height=frame.height,
            layout=layout_from_tags(frame.format.name, tags, frame.height),
            has_alpha=has_alpha,
            rate=_frame_rate(stream),
            codec=codec,
            intra_only=all_keys or (context.codec.intra_only and codec not in _KEY_FRAMES_TO_CHECK),
            interlaced=(found.field_order or tags.field_order) > PROGRESSIVE,
            quarter_turns=turns,
            mirrored=mirrored,
            pixel_aspect=aspect or Fraction(1),
            states_aspect=aspect is not None,
            timecode=_find_timecode(container) or _dv_timecode(packs, _frame_rate(stream)),
            pix_fmt=frame.format.name,
            tags=tags,
            clock_start=find_clock_start(container),
            overruled=tuple(_describe_disagreements(container_name(container), stated, aspect, found)),
            ancillary=tuple(ancillary),
        )


def _describe_disagreements(
    container: str, stated: VideoTags, aspect: Fraction | None, first: FrameFormat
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


def _decode_first_frame(decoder: av.VideoCodecContext, source: Iterable[av.Packet]) -> av.VideoFrame:
    """Decode from the first key packet, and return the first frame. Raises `ValueError` if there is none."""
    decodable = dropwhile(lambda packet: not packet.is_keyframe, source)
    for packet in chain(decodable, [None]):
        for frame in decoder.decode(packet):
            return frame
    raise ValueError("the file holds no frame")


def _container_tags(stream: av.VideoStream) -> VideoTags:
    """Return the colour and field order tags that the container states for `stream`."""
    decoder = stream.codec_context
    return VideoTags(
        decoder.color_range,
        decoder.colorspace,
        decoder.color_primaries,
        decoder.color_trc,
        read_chroma_location(stream) or (TOP_LEFT if decoder.name == "dvvideo" else 0),
        decoder.field_order,
    )


def _with_frame_tags(tags: VideoTags, first: FrameFormat, side: dict[str, bytes]) -> VideoTags:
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
        mastering_display=_parse_mastering_display(side.get("MASTERING_DISPLAY_METADATA")),
        light_level=struct.unpack_from("2I", light) if light else None,
    )


def _parse_mastering_display(data: bytes | None) -> tuple[float, ...] | None:
    """Convert FFmpeg's HDR mastering display side data to the ten floats that `VideoTags` holds."""
    if data is None:
        return None
    ratios = struct.iter_unpack("2i", data[:80])
    return tuple(round(above / below, 5) if below else 0.0 for above, below in ratios)


def _frame_rate(stream: av.VideoStream) -> Fraction:
    """Return the nominal frames a second: FFmpeg's guess, unless that counts fields or clock ticks."""
    guessed, average = to_fraction(stream.guessed_rate), to_fraction(stream.average_rate)
    rate = guessed or average or Fraction(25)
    if average and rate > average * Fraction(3, 2) and average.denominator in (1, 2, 1001):
        rate = average
    ntsc = Fraction(round(rate) * 1000, 1001)
    return ntsc if abs(ntsc - rate) < rate / 50_000 else rate


def _find_timecode(container: InputContainer) -> str | None:
    """Return the first timecode tag of any stream or of the container, or None."""
    holders = [*(stream.metadata for stream in container.streams), container.metadata]
    found = (value for tags in holders for key, value in tags.items() if key.lower() == "timecode")
    return next(found, None)
