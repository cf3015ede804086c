"""TIFF files. A patched file keeps its tags and compression; an uncompressed one, every other byte."""

import io
import mmap
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import BinaryIO, Literal, cast

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, PREDICTOR

from vinbatch.media import pixels
from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.reel import check_size
from vinbatch.media.stills.still import ORIENTATIONS, Contents, Still, decode_frame, fill, split

_FAMILIES: dict[int, Literal["grey", "rgb"]] = {PHOTOMETRIC.MINISBLACK: "grey", PHOTOMETRIC.RGB: "rgb"}
_DEFLATE = (COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE)
_PILLOW: dict[int, str] = {COMPRESSION.LZW: "tiff_lzw", COMPRESSION.PACKBITS: "packbits"}


def check(data: Contents) -> None:
    with _first_page(data) as page:
        check_size(page.imagewidth, page.imagelength)
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > len(data):
            raise ValueError("it is cut short")
        whole = page.dtype is not None and page.dtype.itemsize * 8 == page.bitspersample
        if page.photometric not in _FAMILIES or not whole or page.dtype not in ("u1", "u2", "f2", "f4"):
            raise ValueError("only grey and RGB TIFF of 8 or 16 bits or floating point is supported")
        if page.compression not in (COMPRESSION.NONE, *_DEFLATE, *_PILLOW) or page.predictor > 2:
            raise ValueError("only uncompressed, LZW, Deflate and PackBits TIFF is supported")


def decode(data: bytes) -> Still:
    with _first_page(data) as page:
        samples, is_float = _samples(page, data), page.dtype == "f2" or page.dtype == "f4"
        layout = Layout(_FAMILIES[page.photometric], page.bitspersample, is_float, linear=is_float)
        orientation = ORIENTATIONS.get(page.tags.valueof("Orientation", 1), (0, False))
        return Still(split(samples, layout), orientation=orientation)


def patch(data: bytes, picture: Picture) -> bytes:
    """New strips or tiles take the place of the old, and go to the file's end once that is full."""
    file = io.BytesIO(data)
    with _first_page(data) as page:
        samples = _samples(page, data)
        fill(samples, picture)
        blocks = [_compressed(page, block) for block in _blocks(page, samples)]
        if page.compression == COMPRESSION.NONE:
            offsets = list(page.dataoffsets)
        else:
            offsets = _placed(page, file, [len(block) for block in blocks])
        for offset, block in zip(offsets, blocks, strict=True):
            file.seek(offset)
            file.write(block)
        if page.compression != COMPRESSION.NONE:
            _point_at(file, "Tile" if page.is_tiled else "Strip", offsets, [len(block) for block in blocks])
    return file.getvalue()


@contextmanager
def _first_page(data: Contents) -> Iterator[tifffile.TiffPage]:
    try:
        stream = cast(BinaryIO, data) if isinstance(data, mmap.mmap) else io.BytesIO(data)
        with tifffile.TiffFile(stream) as file:
            yield file.pages.first
    except (IndexError, zlib.error) as error:
        raise ValueError("its picture is missing or damaged") from error


def _samples(page: tifffile.TiffPage, data: bytes) -> np.ndarray:
    """Return writable (H, W, components) samples."""
    if page.compression == COMPRESSION.LZW:  # tifffile would need a large further package for it
        frame = decode_frame("tiff", data)
        picture = pixels.to_picture(frame, pixels.storage(frame.format.name)[0])
        return np.dstack([part for part in (*picture.planes, picture.alpha) if part is not None])
    separate = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    return separate[0] if len(separate) == 1 else np.moveaxis(separate[..., 0], 0, 2)


def _blocks(page: tifffile.TiffPage, samples: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the strips or tiles in the file's order."""
    rows, columns = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    )
    if page.is_tiled:
        samples = np.pad(samples, ((0, -page.imagelength % rows), (0, -page.imagewidth % columns), (0, 0)))
    apart = page.planarconfig == PLANARCONFIG.SEPARATE
    for plane in np.split(samples, samples.shape[2] if apart else 1, axis=2):
        for top, left in product(range(0, page.imagelength, rows), range(0, page.imagewidth, columns)):
            yield plane[top : top + rows, left : left + columns]


def _compressed(page: tifffile.TiffPage, block: np.ndarray) -> bytes:
    block = block.view(f"u{block.itemsize}")
    if page.predictor == PREDICTOR.HORIZONTAL:
        block = np.diff(block, axis=1, prepend=block.dtype.type(0))
    raw = block.astype(block.dtype.newbyteorder(page.parent.byteorder), copy=False).tobytes()
    if page.compression == COMPRESSION.NONE:
        return raw
    if page.compression in _DEFLATE:
        return zlib.compress(raw, 3)
    file = io.BytesIO()  # the bytes as one strip of a grey image, for Pillow to compress
    image = Image.frombytes("L", (len(raw) // len(block), len(block)), raw)
    image.save(file, "TIFF", compression=_PILLOW[page.compression], strip_size=len(raw))
    with _first_page(file.getvalue()) as strip:
        return file.getvalue()[strip.dataoffsets[0] :][: strip.databytecounts[0]]


def _placed(page: tifffile.TiffPage, file: io.BytesIO, sizes: list[int]) -> list[int]:
    """Blank the old blocks, and return where blocks of `sizes` can go."""
    rooms: list[list[int]] = []
    for start, size in sorted(zip(page.dataoffsets, page.databytecounts, strict=True)):
        file.seek(start)
        file.write(bytes(size))
        if rooms and start - rooms[-1][1] < 2:
            rooms[-1][1] = start + size
        else:
            rooms.append([start, start + size])
    end = file.seek(0, io.SEEK_END)
    if rooms[-1][1] >= end - 1:
        end = rooms.pop()[0]
        file.truncate(end)
    rooms.append([end, end + sum(sizes)])
    offsets = []
    for size in sizes:
        room = next(room for room in rooms if room[0] + size <= room[1])
        offsets.append(room[0])
        room[0] += size
    return offsets


def _point_at(file: io.BytesIO, kind: str, offsets: list[int], sizes: list[int]) -> None:
    file.seek(0)
    with tifffile.TiffFile(file) as opened:
        for name, values in (("Offsets", offsets), ("ByteCounts", sizes)):
            opened.pages.first.tags[kind + name].overwrite(values, dtype="Q" if opened.is_bigtiff else "I")
