"""Reading a video file's header from its container and its first frame."""

import struct
from collections.abc import Iterable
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
from vinbatch.media.tags import BOTTOM_FIRST, PROGRESSIVE, TOP_FIRST, TOP_LEFT, UNSPECIFIED, Tags, orientation
from vinbatch.media.video import matroska, quicktime
from vinbatch.media.video.demux import fraction, open_video, packets

_EXTRAS = {
    "A53_CC": "closed captions",
    "AFD": "active format description",
    "DOVI_METADATA": "Dolby Vision metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DYNAMIC_HDR_VIVID": "HDR Vivid metadata",
    "AMBIENT_VIEWING_ENVIRONMENT": "ambient viewing environment",
    "ICC_PROFILE": "ICC profile",
    "SPHERICAL": "spherical projection",
    "STEREO3D": "stereoscopic layout",
}
# Codecs that may or may not be intra-frame, and how many key frames in a row are taken to show it.
_KEYS_IN_A_ROW = {"ffv1": 2, "mpeg2video": 32}


def probe_video(path: Path) -> Header:
    advice = "restore the file, or convert it to FFV1"
    with open_video(path) as (container, stream), reported(f"{path}: frame 0 cannot be read", advice):
        decoder = stream.codec_context
        check_size(decoder.width, decoder.height)
        codec = decoder.codec.canonical_name
        rest = packets(container, stream)
        head = list(islice(rest, _KEYS_IN_A_ROW.get(codec, 1)))
        all_keys = codec in _KEYS_IN_A_ROW and all(packet.is_keyframe for packet in head)
        stated = _container_tags(stream)
        frame = _first_frame(decoder, chain(head, rest))
        side = {data.type.name: bytes(data) for data in frame.side_data.values()}
        tags = _with_frame_tags(stated, frame, side, codec)
        if "mov" in container.format.name and quicktime.has_clean_aperture(path, frame.width, frame.height):
            tags = replace(tags, extras=(*tags.extras, "clean aperture"))
        turns, mirrored = 0, False
        if "DISPLAYMATRIX" in side:
            turns, mirrored = orientation(np.frombuffer(side["DISPLAYMATRIX"], np.int32))
        return Header(
            path=path,
            width=frame.width,
            height=frame.height,
            layout=pixels.tagged_layout(frame.format.name, tags, frame.height),
            has_alpha=pixels.storage(frame.format.name)[1],
            rate=_rate(stream),
            codec=codec,
            intra_only=all_keys or (decoder.codec.intra_only and codec not in _KEYS_IN_A_ROW),
            interlaced=tags.field_order > PROGRESSIVE,
            quarter_turns=turns,
            mirrored=mirrored,
            pixel_aspect=fraction(stream.sample_aspect_ratio) or Fraction(1),
            states_aspect=fraction(stream.sample_aspect_ratio) is not None,
            timecode=_timecode(container),
            pix_fmt=frame.format.name,
            tags=tags,
        )


def _first_frame(decoder: av.VideoCodecContext, source: Iterable[av.Packet]) -> av.VideoFrame:
    decoder.thread_count = 1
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


def _with_frame_tags(tags: Tags, frame: av.VideoFrame, side: dict[str, bytes], codec: str) -> Tags:
    """Complete the container's tags with what only the frame says."""
    if frame.interlaced_frame and not tags.field_order:
        tags = replace(tags, field_order=(BOTTOM_FIRST if codec == "dvvideo" else TOP_FIRST)[0])
    light = side.get("CONTENT_LIGHT_LEVEL")
    return replace(
        tags,
        range=tags.range or frame.color_range,
        matrix=frame.colorspace if tags.matrix == UNSPECIFIED else tags.matrix,
        mastering_display=_mastering_display(side.get("MASTERING_DISPLAY_METADATA")),
        light_level=struct.unpack_from("2I", light) if light else None,
        extras=tuple(name for kind, name in _EXTRAS.items() if kind in side),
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
