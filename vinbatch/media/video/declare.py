"""Declaring an output's tracks and tags after the source's."""

from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import cast

import av
from av.container import InputContainer, OutputContainer
from av.stream import Disposition, Stream

from vinbatch.media.encoder import Recipe
from vinbatch.media.reel import Header
from vinbatch.media.tags import DV_DATE
from vinbatch.media.video import matroska
from vinbatch.media.video.demux import open_video, packets, time_base
from vinbatch.media.video.tracks import speaker_labels
from vinbatch.media.video.wrapping import Wrapping

# Tags that describe the source's container or its coding, and would be untrue of the output.
_STALE = {"major_brand", "minor_version", "compatible_brands", "encoder", "duration", "vendor_id", "timecode"}
_STALE |= {"alpha_mode"}
_STALE_PREFIXES = ("_statistics", "bps", "number_of_")


def add_tracks(
    output: OutputContainer,
    header: Header,
    wrapping: Wrapping,
    picture: av.VideoStream | None,
    kept: list[Stream],
) -> tuple[av.VideoStream, dict[int, Stream]]:
    """Add the tracks in the source's order, except that MXF wants the picture first."""
    ahead = [s for s in kept if picture and s.index < picture.index and wrapping.muxer != "mxf"]
    copies = {stream.index: _add_copy(output, wrapping, stream) for stream in ahead}
    video = _add_picture_track(output, header, wrapping, picture)
    return video, copies | {s.index: _add_copy(output, wrapping, s) for s in kept if s.index not in copies}


def becomes_subrip(wrapping: Wrapping, stream: Stream) -> bool:
    """Tell whether this is QuickTime text, which Matroska holds only as plain SubRip."""
    context = stream.codec_context
    return wrapping.muxer == "matroska" and context is not None and context.name == "mov_text"


def _add_copy(output: OutputContainer, wrapping: Wrapping, stream: Stream) -> Stream:
    if wrapping.is_matroska and stream.disposition & Disposition.attached_pic:
        return _attach_cover_art(output, stream)
    if becomes_subrip(wrapping, stream):
        copy = output.add_mux_stream("subrip", time_base=time_base(stream))
    elif wrapping.is_matroska and (hidden := _hidden_lead(stream)):
        with av.open(matroska.header_with_delay(stream, hidden), "r", format="matroska") as template:
            copy = output.add_stream_from_template(template.streams[0], opaque=True)
    else:
        copy = output.add_stream_from_template(stream, opaque=True)
    copy.metadata.update(_lasting(stream.metadata))
    copy.disposition = stream.disposition
    if wrapping.is_matroska and (labels := speaker_labels(stream)):
        copy.metadata.setdefault("CHANNEL_LAYOUT", labels)  # Matroska has no element for them
    return copy


def _attach_cover_art(output: OutputContainer, stream: Stream) -> Stream:
    """Add a cover image, which FFmpeg presents as a video track of one packet, as a Matroska attachment."""
    codec = stream.codec_context.codec.canonical_name.replace("mjpeg", "jpeg")
    tags = {"filename": f"cover.{codec.replace('jpeg', 'jpg')}", "mimetype": f"image/{codec}"}
    tags |= stream.metadata
    with open_video(Path(stream.container.name.removeprefix("file:"))) as (container, _):
        image = bytes(next(packets(container, container.streams[stream.index])))
    attachment = output.add_attachment(tags["filename"], tags["mimetype"], image)
    attachment.metadata.update(_lasting(tags))
    return attachment


def _hidden_lead(stream: Stream) -> Fraction:
    """Return how many seconds of sound an edit list hides, such as an AAC encoder's priming."""
    if stream.type != "audio" or "mov" not in stream.container.format.name or not len(stream.index_entries):
        return Fraction(0)
    return max(0, -stream.index_entries[0].timestamp) * time_base(stream)


def _add_picture_track(
    output: OutputContainer, header: Header, wrapping: Wrapping, picture: av.VideoStream | None
) -> av.VideoStream:
    recipe = wrapping.recipe
    if picture and wrapping.copies:
        video = output.add_stream_from_template(picture, opaque=True)
        if wrapping.muxer == picture.container.format.name.split(",")[0] or header.codec == "prores":
            video.codec_context.codec_tag = picture.codec_context.codec_tag
        video.codec_context.field_order = header.tags.field_order
    elif recipe.tags.mastering_display or recipe.tags.light_level:
        video = _add_hdr_track(output, header, recipe)
    else:
        video = _add_encoded_track(output, header, recipe)
    video.codec_context.framerate = header.rate
    if wrapping.aspect_in_frames:
        video.codec_context.sample_aspect_ratio = Fraction(0)
    elif header.states_aspect:
        video.codec_context.sample_aspect_ratio = header.pixel_aspect
    if not wrapping.copies and (header.quarter_turns or header.mirrored):
        video.set_display_rotation(90 * header.quarter_turns, hflip=header.mirrored)
    if wrapping.is_quicktime and video.codec_context.codec.canonical_name == "hevc":
        video.codec_context.codec_tag = "hvc1"  # the only one that Apple's players open
    return video


def _add_encoded_track(output: OutputContainer, header: Header, recipe: Recipe) -> av.VideoStream:
    """Declare the track by an encoder set up as the segments' were. It is given no frame."""
    video = cast(av.VideoStream, output.add_stream(recipe.encoder, header.rate))
    recipe.configure(video.codec_context, header)
    return video


def _add_hdr_track(output: OutputContainer, header: Header, recipe: Recipe) -> av.VideoStream:
    """PyAV can put HDR tags on a track only by copying them from another."""
    file = matroska.header_with_hdr(lambda other: _add_encoded_track(other, header, recipe), recipe.tags)
    with av.open(file, "r", format="matroska") as template:
        video = output.add_stream_from_template(template.streams.video[0], opaque=True)
    declared, encoder = video.codec_context, recipe.open(header)
    declared.pix_fmt, declared.extradata = recipe.pix_fmt, encoder.extradata
    declared.codec_tag, declared.reorder_depth = encoder.codec_tag, encoder.reorder_depth
    if encoder.profile:
        declared.profile = encoder.profile
    return video


def copy_tags(
    output: OutputContainer,
    video: av.VideoStream,
    header: Header,
    source: InputContainer | None,
    picture: av.VideoStream | None,
) -> None:
    if source and picture:
        output.metadata.update(_lasting(source.metadata))
        output.set_chapters(source.chapters())
        video.metadata.update(_lasting(picture.metadata))
        video.disposition = picture.disposition
        for stream in source.streams.data:
            if "reel_name" in stream.metadata:
                video.metadata.setdefault("reel_name", stream.metadata["reel_name"])
    if date := header.extra(DV_DATE):
        is_matroska = output.format.name in ("matroska", "webm")
        output.metadata.setdefault("DATE_RECORDED" if is_matroska else "date", date.sample.decode())
    if header.timecode:  # QuickTime and MXF make their timecode tracks from this
        output.metadata["timecode"] = video.metadata["timecode"] = header.timecode


def _lasting(tags: Mapping[str, str]) -> dict[str, str]:
    return {
        key: value
        for key, value in tags.items()
        if key.lower() not in _STALE and not key.lower().startswith(_STALE_PREFIXES)
    }
