"""Conversion between PyAV frames and `Picture`s without changing a sample, and FFmpeg's pixel formats."""

import re
import zlib
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cache
from typing import Literal

import av
import numpy as np
from av.packet import PacketSideData, PktSideDataT, packet_sidedata_type_from_literal
from av.sidedata.sidedata import SideDataContainer
from av.video.frame import PictureType

from vinbatch.media.errors import UnsupportedFormatError
from vinbatch.media.metadata import FULL_RANGE, VideoTags
from vinbatch.media.picture import Picture, PixelLayout

_PLANAR_FORMAT = re.compile(r"(yuv[aj]?4\d\dp|gbra?p|gray)(f?\d+[lb]e)?")
_PACKED_FORMAT = re.compile(r"(?P<order>[rgba0]{3,4}?|ya)(8|24|(16|48|64|f16|f32)[lb]e)?")
_SUBSAMPLING = {(0, 0): "444", (1, 0): "422", (1, 1): "420", (0, 1): "440", (2, 0): "411", (2, 2): "410"}
_MATRICES: dict[int, Literal["bt601", "bt709", "bt2020"]] = {
    1: "bt709",
    5: "bt601",
    6: "bt601",
    9: "bt2020",
    10: "bt2020",
}
_LINEAR_TRANSFER = 8
# The pixel formats that FFmpeg's PNG decoder gives.
_PNG_FORMATS = {"rgb24", "rgba", "rgb48be", "rgba64be", "pal8", "gray", "ya8", "gray16be", "ya16be", "monob"}
_PACKET_SIDE_DATA: dict[str, PktSideDataT] = {
    "A53_CC": "a53_cc",
    "ICC_PROFILE": "icc_profile",
    "STEREO3D": "stereo_3d",
}


@cache
def parse_pix_fmt(pix_fmt: str) -> tuple[PixelLayout, bool]:
    """Return the layout of an FFmpeg pixel format, with default colour tags, and whether it has alpha."""
    form = av.VideoFormat(pix_fmt, 64, 64)
    if form.is_bayer or pix_fmt.startswith("xyz") or not form.components:
        raise UnsupportedFormatError(
            f"its pixel format, {pix_fmt}, is not supported",
            "convert it to RGB or Y'CbCr, for example as FFV1",
        )
    if form.has_palette:
        return PixelLayout("rgb"), False
    count, depth = len(form.components), max(8, form.components[0].bits)
    across, down = ((64 // side).bit_length() - 1 for side in (form.chroma_width(), form.chroma_height()))
    family: Literal["yuv", "rgb", "grey"] = "grey" if count < 3 else "rgb" if form.is_rgb else "yuv"
    is_float = re.search(r"f(16|32)", pix_fmt) is not None
    return PixelLayout(family, depth, is_float, (across, down)), count % 2 == 0


def strip_colour_tags(layout: PixelLayout) -> PixelLayout:
    """Return `layout` with range, matrix and linearity reset, so that only its storage is compared."""
    return PixelLayout(layout.family, layout.depth, layout.is_float, layout.chroma_shift)


def layout_from_tags(pix_fmt: str, tags: VideoTags, height: int) -> PixelLayout:
    """Return the layout of frames with this pixel format and these colour tags.

    If the tags name no matrix, it is guessed from `height`, as players do.
    """
    layout = replace(parse_pix_fmt(pix_fmt)[0], linear=tags.transfer == _LINEAR_TRANSFER)
    if layout.family != "yuv":
        return layout
    return replace(
        layout,
        full_range=tags.range == FULL_RANGE or pix_fmt.startswith("yuvj"),
        matrix=_MATRICES.get(tags.matrix, "bt709" if height > 608 else "bt601"),
    )


def planar_pix_fmt(layout: PixelLayout, alpha: bool) -> str:
    """Return FFmpeg's name for the planar pixel format of `layout`, with or without alpha."""
    bits = f"f{layout.depth}le" if layout.is_float else f"{layout.depth}le" if layout.depth > 8 else ""
    if layout.family == "grey":
        return f"ya{bits or 8}" if alpha else f"gray{bits}"
    family = "gbr{}p" if layout.family == "rgb" else f"yuv{{}}{_SUBSAMPLING[layout.chroma_shift]}p"
    return family.format("a" * alpha) + bits


@cache
def is_viewable(pix_fmt: str) -> bool:
    """Return whether each component of a pixel format can be viewed as a strided NumPy array."""
    return bool(_PLANAR_FORMAT.fullmatch(pix_fmt) or _packed_component_order(pix_fmt))


def frame_to_picture(frame: av.VideoFrame, layout: PixelLayout) -> Picture:
    """Convert a PyAV frame to a `Picture` of read-only planes, without a copy where its format allows."""
    if not is_viewable(frame.format.name):
        plain = "rgb24" if frame.format.has_palette else planar_pix_fmt(*parse_pix_fmt(frame.format.name))
        frame = frame.reformat(format=plain, threads=1)
    parts = [part.astype(part.dtype.newbyteorder("="), copy=False) for part in _component_views(frame)]
    for part in parts:
        part.flags.writeable = False
    alpha = parts[-1] if len(parts) > layout.channels else None
    return Picture(layout, tuple(parts[: layout.channels]), alpha)


def picture_to_frame(
    picture: Picture, pix_fmt: str, side_data: Mapping[str, bytes] | None = None
) -> av.VideoFrame:
    """Copy a `Picture` into a new PyAV frame, and attach `side_data` to it.

    `pix_fmt` must have the picture's layout and pass `is_viewable`.
    """
    frame = av.VideoFrame(picture.rect.width, picture.rect.height, pix_fmt)
    if side_data:
        frame = _blank_frame_with_side_data(frame, side_data)
    for part, samples in zip(_component_views(frame), (*picture.planes, picture.alpha), strict=False):
        part[...] = samples
    return frame


def read_side_data(frame: av.VideoFrame) -> dict[str, bytes]:
    """Return a decoded frame's side data by FFmpeg's name for each type, such as "A53_CC"."""
    found = {}
    if frame.format.name in _PNG_FORMATS:
        # PyAV frees the name of a PNG's ICC profile twice, and crashes, so it must never see that profile.
        if profile := _read_icc_profile_through_png(frame):
            found["ICC_PROFILE"] = profile
        frame = filter_frame(frame, ("sidedata", "mode=delete:type=ICC_PROFILE"))
    # `frame.side_data` would form a reference cycle, which keeps the picture in memory.
    return found | {data.type.name: bytes(data) for data in SideDataContainer(frame).values()}  # type: ignore[call-arg]


def make_filter_graph(width: int, height: int, pix_fmt: str, *filters: tuple[str, str]) -> av.filter.Graph:
    """Return a single-threaded chain of FFmpeg `filters`, each a name and its arguments, for such frames."""
    graph = av.filter.Graph()
    graph.threads = 1
    source = graph.add_buffer(width=width, height=height, format=pix_fmt, time_base=Fraction(1))
    graph.link_nodes(source, *(graph.add(*spec) for spec in filters), graph.add("buffersink")).configure()
    return graph


def filter_frame(frame: av.VideoFrame, *filters: tuple[str, str]) -> av.VideoFrame:
    """Return one frame after it has passed through FFmpeg `filters`, each a name and its arguments."""
    graph = make_filter_graph(frame.width, frame.height, frame.format.name, *filters)
    graph.vpush(frame)
    return graph.vpull()


def _read_icc_profile_through_png(frame: av.VideoFrame) -> bytes:
    """Return a frame's ICC profile, or b"", by encoding one of its pixels as PNG and reading that file."""
    pixel = filter_frame(frame, ("null", "") if frame.format.name == "monob" else ("crop", "1:1:0:0"))
    encoder = av.Codec("png", "w").create("video")
    encoder.width, encoder.height, encoder.pix_fmt = pixel.width, pixel.height, pixel.format.name
    encoder.thread_count, pixel.pts = 1, None
    _, found, chunk = b"".join(map(bytes, encoder.encode(pixel) + encoder.encode(None))).partition(b"iCCP")
    return zlib.decompressobj().decompress(chunk.partition(b"\0")[2][1:]) if found else b""


def make_packet_side_data(kind: PktSideDataT, data: bytes) -> PacketSideData:
    """Return `data` as side data of one kind, ready to be set on a packet."""
    side_data = PacketSideData(packet_sidedata_type_from_literal(kind), len(data))  # type: ignore[call-arg]
    side_data.update(data)
    return side_data


def _blank_frame_with_side_data(like: av.VideoFrame, side_data: Mapping[str, bytes]) -> av.VideoFrame:
    """Return a writable frame of `like`'s size and format that has `side_data`.

    PyAV can put side data on a packet only. A decoder passes it on to its frame, so a raw packet is decoded.
    """
    decoder = av.Codec("rawvideo", "r").create("video")
    decoder.width, decoder.height, decoder.pix_fmt = like.width, like.height, like.format.name
    packet = av.Packet(sum(plane.buffer_size for plane in like.planes))
    for kind, data in side_data.items():
        packet.set_sidedata(make_packet_side_data(_PACKET_SIDE_DATA[kind], data))
    (frame,) = decoder.decode(packet)
    frame.make_writable()
    frame.pict_type = PictureType.NONE  # or encoders would make it a key frame
    return frame


def _packed_component_order(pix_fmt: str) -> str | None:
    """Return a packed format's component letters, such as "bgra", or None unless each fills whole bytes."""
    match = _PACKED_FORMAT.fullmatch(pix_fmt)
    return match["order"] if match and av.VideoFormat(pix_fmt).components[0].bits >= 8 else None


def _component_views(frame: av.VideoFrame) -> list[np.ndarray]:
    """Return a 2-D view of each component of a frame, in the order of a `Picture`'s planes, alpha last."""
    form = frame.format
    layout, _ = parse_pix_fmt(form.name)
    kind, size = "f" if layout.is_float else "u", -(-layout.depth // 8)
    dtype = np.dtype(f"{'>' if form.is_big_endian else '<'}{kind}{size}")
    order = _packed_component_order(form.name)
    if order:
        pixels = _plane_view(frame.planes[0], dtype, len(order))
        return [pixels[..., order.index(letter)] for letter in "yrgba" if letter in order]
    planes = frame.planes
    return [_plane_view(planes[component.plane], dtype, 1)[..., 0] for component in form.components]


def _plane_view(plane: av.video.plane.VideoPlane, dtype: np.dtype, count: int) -> np.ndarray:
    """Return a frame's plane as an (H, W, count) view, top row first. `count` is components per pixel."""
    strides = (abs(plane.line_size), count * dtype.itemsize, dtype.itemsize)
    rows = np.ndarray((plane.height, plane.width, count), dtype, memoryview(plane), strides=strides)
    return rows[::-1] if plane.line_size < 0 else rows
