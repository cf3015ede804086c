"""Between FFmpeg's frames and pictures, without changing a sample."""

import re
from dataclasses import replace
from functools import cache
from typing import Literal

import av
import numpy as np

from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.tags import FULL_RANGE, Tags

_PLANAR = re.compile(r"(yuv[aj]?4\d\dp|gbra?p|gray)(f?\d+[lb]e)?")
_PACKED = re.compile(r"(?P<order>[rgba0]{3,4}?|ya)(8|24|(16|48|64|f16|f32)[lb]e)?")
_SUBSAMPLING = {(0, 0): "444", (1, 0): "422", (1, 1): "420", (0, 1): "440", (2, 0): "411", (2, 2): "410"}
_MATRICES: dict[int, Literal["bt601", "bt709", "bt2020"]] = {
    1: "bt709",
    5: "bt601",
    6: "bt601",
    9: "bt2020",
    10: "bt2020",
}
_LINEAR_TRANSFER = 8


@cache
def storage(pix_fmt: str) -> tuple[Layout, bool]:
    """Return a pixel format's layout, colour tags apart, and whether it has alpha."""
    form = av.VideoFormat(pix_fmt, 64, 64)
    if form.is_bayer or pix_fmt.startswith("xyz") or not form.components:
        raise ValueError(f"its pixel format, {pix_fmt}, is not supported")
    if form.has_palette:
        return Layout("rgb"), False
    count, depth = len(form.components), max(8, form.components[0].bits)
    across, down = ((64 // side).bit_length() - 1 for side in (form.chroma_width(), form.chroma_height()))
    family: Literal["yuv", "rgb", "grey"] = "grey" if count < 3 else "rgb" if form.is_rgb else "yuv"
    is_float = re.search(r"f(16|32)", pix_fmt) is not None
    return Layout(family, depth, is_float, (across, down)), count % 2 == 0


def untagged(layout: Layout) -> Layout:
    """Return `layout` as `storage` would give it."""
    return Layout(layout.family, layout.depth, layout.is_float, layout.chroma_shift)


def tagged_layout(pix_fmt: str, tags: Tags, height: int) -> Layout:
    """Return the layout of such frames. An unnamed matrix is guessed from the height, as players do."""
    layout = replace(storage(pix_fmt)[0], linear=tags.transfer == _LINEAR_TRANSFER)
    if layout.family != "yuv":
        return layout
    return replace(
        layout,
        full_range=tags.range == FULL_RANGE or pix_fmt.startswith("yuvj"),
        matrix=_MATRICES.get(tags.matrix, "bt709" if height > 608 else "bt601"),
    )


def planar_format(layout: Layout, alpha: bool) -> str:
    """Name the plainest pixel format that holds such pictures."""
    bits = f"f{layout.depth}le" if layout.is_float else f"{layout.depth}le" if layout.depth > 8 else ""
    if layout.family == "grey":
        return f"ya{bits or 8}" if alpha else f"gray{bits}"
    family = "gbr{}p" if layout.family == "rgb" else f"yuv{{}}{_SUBSAMPLING[layout.chroma_shift]}p"
    return family.format("a" * alpha) + bits


@cache
def is_viewable(pix_fmt: str) -> bool:
    """Tell whether each component of a format can be seen as a strided array."""
    return bool(_PLANAR.fullmatch(pix_fmt) or _packed_order(pix_fmt))


def to_picture(frame: av.VideoFrame, layout: Layout) -> Picture:
    """Return the frame's samples: read-only views of its buffer, where its format allows."""
    if not is_viewable(frame.format.name):
        plain = "rgb24" if frame.format.has_palette else planar_format(*storage(frame.format.name))
        frame = frame.reformat(format=plain, threads=1)
    parts = [part.astype(part.dtype.newbyteorder("="), copy=False) for part in _components(frame)]
    for part in parts:
        part.flags.writeable = False
    alpha = parts[-1] if len(parts) > layout.channels else None
    return Picture(layout, tuple(parts[: layout.channels]), alpha)


def to_frame(picture: Picture, pix_fmt: str) -> av.VideoFrame:
    """Return a new frame in a viewable format with the picture's layout."""
    frame = av.VideoFrame(picture.rect.width, picture.rect.height, pix_fmt)
    for part, samples in zip(_components(frame), (*picture.planes, picture.alpha), strict=False):
        part[...] = samples
    return frame


def _packed_order(pix_fmt: str) -> str | None:
    """Return the letters of a packed format's components, if each fills whole bytes."""
    match = _PACKED.fullmatch(pix_fmt)
    return match["order"] if match and av.VideoFormat(pix_fmt).components[0].bits >= 8 else None


def _components(frame: av.VideoFrame) -> list[np.ndarray]:
    """Return views of the components in a picture's order, alpha last."""
    form = frame.format
    layout, _ = storage(form.name)
    kind, size = "f" if layout.is_float else "u", -(-layout.depth // 8)
    dtype = np.dtype(f"{'>' if form.is_big_endian else '<'}{kind}{size}")
    order = _packed_order(form.name)
    if order:
        pixels = _rows(frame.planes[0], dtype, len(order))
        return [pixels[..., order.index(letter)] for letter in "yrgba" if letter in order]
    planes = frame.planes
    return [_rows(planes[component.plane], dtype, 1)[..., 0] for component in form.components]


def _rows(plane: av.video.plane.VideoPlane, dtype: np.dtype, count: int) -> np.ndarray:
    strides = (abs(plane.line_size), count * dtype.itemsize, dtype.itemsize)
    rows = np.ndarray((plane.height, plane.width, count), dtype, memoryview(plane), strides=strides)
    return rows[::-1] if plane.line_size < 0 else rows
