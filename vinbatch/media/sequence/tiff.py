"""TIFF files. A patched file keeps its tags and compression; an uncompressed one, every other byte."""

import io
import mmap
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from typing import BinaryIO, Literal, cast

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC, PLANARCONFIG, PREDICTOR

from vinbatch.media.av_frames import frame_to_picture, layout_from_tags, parse_pix_fmt, planar_pix_fmt
from vinbatch.media.errors import UnsupportedFormatError
from vinbatch.media.metadata import BT601, BT709, BT2020, FULL_RANGE, LIMITED_RANGE, VideoTags
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.reel import check_picture_size
from vinbatch.media.sequence.image import (
    EXIF_ORIENTATIONS,
    DecodedImage,
    FileContents,
    copy_to_interleaved,
    decode_with_ffmpeg,
    picture_from_interleaved,
)

_FAMILIES: dict[int, Literal["grey", "rgb", "yuv"]] = {
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.YCBCR: "yuv",
}
_DEFLATE = (COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE)
_PILLOW_COMPRESSIONS: dict[int, str] = {COMPRESSION.LZW: "tiff_lzw", COMPRESSION.PACKBITS: "packbits"}
_PACKED_DEPTHS = (10, 12, 14)  # stored end to end, highest bit first, with each row starting on a byte
_SUBSAMPLINGS = {
    (1, 1),
    (2, 1),
    (2, 2),
    (1, 2),
    (4, 1),
    (4, 4),
}  # pixels for each chroma sample, across and down
_MATRICES = {2126: BT709, 2125: BT709, 2627: BT2020}  # by red's share of luma, in ten-thousandths
_ADVICE = "convert the files to uncompressed 16-bit RGB TIFF"


def check(data: FileContents) -> None:
    """Raise `ValueError` unless `data` is a complete TIFF file of a supported kind."""
    with _open_first_page(data) as page:
        check_picture_size(page.imagewidth, page.imagelength)
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > len(data):
            raise ValueError("it is cut short")
        whole = page.dtype is not None and page.dtype.itemsize * 8 == page.bitspersample
        sized = whole or (page.bitspersample in _PACKED_DEPTHS and page.dtype == "u2")
        if page.photometric not in _FAMILIES or not sized or page.dtype not in ("u1", "u2", "f2", "f4"):
            reason = "only grey, RGB and Y'CbCr TIFF of 8 to 16 bits or floating point is supported"
            raise UnsupportedFormatError(reason, _ADVICE)
        has_predictor = page.predictor > (1 if _is_packed(page) else 2)
        if page.compression not in (COMPRESSION.NONE, *_DEFLATE, *_PILLOW_COMPRESSIONS) or has_predictor:
            reason = "only uncompressed, LZW, Deflate and PackBits TIFF is supported"
            raise UnsupportedFormatError(reason, _ADVICE)
        if page.photometric == PHOTOMETRIC.YCBCR:
            is_plain = page.samplesperpixel == 3 and page.planarconfig == PLANARCONFIG.CONTIG
            depths = (8, 10, 12, 16) if _subsampling(page) in ((1, 1), (2, 1), (2, 2)) else (8,)
            if not is_plain or _subsampling(page) not in _SUBSAMPLINGS or page.bitspersample not in depths:
                raise UnsupportedFormatError("this layout of Y'CbCr TIFF is not supported", _ADVICE)


def decode(data: bytes) -> DecodedImage:
    """Decode the first page of a TIFF file: its picture, orientation and ICC profile."""
    with _open_first_page(data) as page:
        samples, is_float = _read_samples(page, data), page.dtype == "f2" or page.dtype == "f4"
        layout = PixelLayout(_FAMILIES[page.photometric], page.bitspersample, is_float, linear=is_float)
        picture, tags = (
            _ycbcr_picture(page, samples)
            if layout.family == "yuv"
            else (picture_from_interleaved(samples, layout), VideoTags())
        )
        orientation = EXIF_ORIENTATIONS.get(page.tags.valueof("Orientation", 1), (0, False))
        return DecodedImage(picture, tags, orientation=orientation, icc_profile=page.iccprofile or b"")


def patch(data: bytes, picture: Picture) -> bytes:
    """Return the TIFF file `data` with the samples of `picture`, keeping its tags and compression.

    New strips or tiles take the place of the old ones. Those that do not fit go to the end of the file.
    """
    file = io.BytesIO(data)
    with _open_first_page(data) as page:
        samples = _read_samples(page, data)
        if picture.layout.family == "yuv":
            _fill_ycbcr_units(page, samples, picture)
        else:
            copy_to_interleaved(samples, picture)
        blocks = [_encode_block(page, block) for block in _iter_blocks(page, _pad_to_tiles(page, samples))]
        if page.compression == COMPRESSION.NONE:
            offsets = list(page.dataoffsets)
        else:
            offsets = _allocate_blocks(page, file, [len(block) for block in blocks])
        for offset, block in zip(offsets, blocks, strict=True):
            file.seek(offset)
            file.write(block)
        if page.compression != COMPRESSION.NONE:
            _update_block_tags(
                file, "Tile" if page.is_tiled else "Strip", offsets, [len(block) for block in blocks]
            )
    return file.getvalue()


@contextmanager
def _open_first_page(data: FileContents) -> Iterator[tifffile.TiffPage]:
    """Parse the bytes of a TIFF file and yield its first page. Raises `ValueError` if it is damaged."""
    try:
        stream = cast(BinaryIO, data) if isinstance(data, mmap.mmap) else io.BytesIO(data)
        with tifffile.TiffFile(stream) as file:
            yield file.pages.first
    except (IndexError, zlib.error) as error:
        raise ValueError("its picture is missing or damaged") from error


def _subsampling(page: tifffile.TiffPage) -> tuple[int, int]:
    """Return how many pixels, across and down, share one chroma sample."""
    if page.photometric != PHOTOMETRIC.YCBCR:
        return 1, 1
    across, down = page.tags.valueof("YCbCrSubSampling", (2, 2))
    return across, down


def _is_packed(page: tifffile.TiffPage) -> bool:
    """Return whether samples do not fill whole bytes, or are grouped by chroma subsampling."""
    return page.bitspersample in _PACKED_DEPTHS or _subsampling(page) != (1, 1)


def _needs_own_unpacking(page: tifffile.TiffPage) -> bool:
    """Return whether tifffile and FFmpeg may fail to give this page's samples as they are stored."""
    return _is_packed(page) or page.photometric == PHOTOMETRIC.YCBCR


def _ycbcr_picture(page: tifffile.TiffPage, units: np.ndarray) -> tuple[Picture, VideoTags]:
    """Return the planes and colour tags of Y'CbCr `units`: blocks of luma, each followed by Cb and Cr."""
    across, down = _subsampling(page)
    red = page.tags.valueof("YCbCrCoefficients", (299, 1000))
    black = page.tags.valueof("ReferenceBlackWhite", (0,))[0]
    matrix = _MATRICES.get(round(10000 * red[0] / (red[1] or 1)), BT601)
    tags = VideoTags(LIMITED_RANGE if black else FULL_RANGE, matrix)
    stored = PixelLayout(
        "yuv", page.bitspersample, chroma_shift=(across.bit_length() - 1, down.bit_length() - 1)
    )
    layout = layout_from_tags(planar_pix_fmt(stored, False), tags, page.imagelength)
    luma = _luma_blocks(page, units).reshape(len(units) * down, -1)[: page.imagelength, : page.imagewidth]
    return Picture(layout, (luma, units[..., -2], units[..., -1])), tags


def _fill_ycbcr_units(page: tifffile.TiffPage, units: np.ndarray, picture: Picture) -> None:
    """Write a picture's planes into Y'CbCr `units`, leaving the luma beyond the picture's edge as it is."""
    blocks = _luma_blocks(page, units)
    luma = blocks.reshape(len(units) * blocks.shape[1], -1).copy()
    luma[: page.imagelength, : page.imagewidth], units[..., -2], units[..., -1] = picture.planes
    blocks[...] = luma.reshape(blocks.shape)


def _luma_blocks(page: tifffile.TiffPage, units: np.ndarray) -> np.ndarray:
    """Return a view of the luma in `units`, indexed by unit row, row in the unit, unit column and column."""
    across, down = _subsampling(page)
    return units[..., :-2].reshape(*units.shape[:2], down, across).swapaxes(1, 2)


def _unpack_blocks(page: tifffile.TiffPage, data: bytes) -> np.ndarray:
    """Return (H, W, components) samples, or for Y'CbCr one entry for each unit of luma, Cb and Cr."""
    across, down = _subsampling(page)
    height, width = -(-page.imagelength // down), -(-page.imagewidth // across)
    shape = height, width, page.samplesperpixel + across * down - 1
    samples = _pad_to_tiles(page, np.zeros(shape, page.dtype))
    for block, start, size in zip(
        _iter_blocks(page, samples), page.dataoffsets, page.databytecounts, strict=True
    ):
        row_bytes = -(-block[0].size * page.bitspersample // 8)
        raw = _decompress(page, data[start : start + size], len(block), row_bytes)
        rows = np.frombuffer(raw, np.uint8, len(block) * row_bytes).reshape(len(block), row_bytes)
        if page.bitspersample in _PACKED_DEPTHS:
            block[...] = _unpack_bits(rows, page.bitspersample, block[0].size).reshape(block.shape)
        else:
            block[...] = rows.view(block.dtype.newbyteorder(page.parent.byteorder)).reshape(block.shape)
        if page.predictor == PREDICTOR.HORIZONTAL:
            np.cumsum(block, axis=1, dtype=block.dtype, out=block)
    return samples[:height, :width]


def _decompress(page: tifffile.TiffPage, block: bytes, rows: int, row_bytes: int) -> bytes:
    """Return the raw bytes of one strip or tile."""
    if page.compression == COMPRESSION.NONE:
        return block
    if page.compression in _DEFLATE:
        return zlib.decompress(block)
    # The bytes as the one strip of a grey image, for Pillow to decompress.
    fields = {256: row_bytes, 257: rows, 258: 8, 259: page.compression, 262: 1, 273: 98, 279: len(block)}
    entries = b"".join(struct.pack("<2H2I", tag, 4, 1, value) for tag, value in fields.items())
    wrapped = struct.pack("<4sIH", b"II*\0", 8, len(fields)) + entries + bytes(4) + block
    with Image.open(io.BytesIO(wrapped), formats=["TIFF"]) as image:
        return image.tobytes()


def _unpack_bits(rows: np.ndarray, depth: int, count: int) -> np.ndarray:
    """Return the first `count` samples of `depth` bits in each row of bytes."""
    first, skipped = np.divmod(np.arange(count, dtype=np.uint32) * depth, 8)
    wide = np.pad(rows, ((0, 0), (0, 2))).astype(np.uint32)
    windows = (wide[:, :-2] << 16 | wide[:, 1:-1] << 8 | wide[:, 2:]).take(first, axis=1)
    return windows >> (24 - depth - skipped) & (1 << depth) - 1


def _pack_bits(block: np.ndarray, depth: int) -> bytes:
    """Return a strip or tile as rows of samples of `depth` bits, each row padded to a whole byte."""
    bits = np.unpackbits(block.astype(">u2", order="C").reshape(len(block), -1, 1).view(np.uint8), axis=2)
    return np.packbits(bits[..., -depth:].reshape(len(block), -1), axis=1).tobytes()


def _read_samples(page: tifffile.TiffPage, data: bytes) -> np.ndarray:
    """Decode a page to writable (H, W, components) samples. Y'CbCr gives one entry for each data unit."""
    if _needs_own_unpacking(page):
        return _unpack_blocks(page, data)
    if page.compression == COMPRESSION.LZW:  # tifffile would need a large further package for it
        frame = decode_with_ffmpeg("tiff", data)
        picture = frame_to_picture(frame, parse_pix_fmt(frame.format.name)[0])
        return np.dstack([part for part in (*picture.planes, picture.alpha) if part is not None])
    separate = page.asarray(squeeze=False, maxworkers=1)[:, 0]
    return separate[0] if len(separate) == 1 else np.moveaxis(separate[..., 0], 0, 2)


def _block_shape(page: tifffile.TiffPage) -> tuple[int, int]:
    """Return the rows and columns of a strip or tile, counted in pixels or in Y'CbCr units."""
    across, down = _subsampling(page)
    rows, columns = (
        (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    )
    return -(-rows // down), -(-columns // across)


def _pad_to_tiles(page: tifffile.TiffPage, samples: np.ndarray) -> np.ndarray:
    """Return the samples of a tiled page padded with zeros to whole tiles, and any others as they are."""
    rows, columns = _block_shape(page)
    margins = (0, -samples.shape[0] % rows), (0, -samples.shape[1] % columns), (0, 0)
    return np.pad(samples, margins) if page.is_tiled else samples


def _iter_blocks(page: tifffile.TiffPage, samples: np.ndarray) -> Iterator[np.ndarray]:
    """Yield views of the strips or tiles in the file's order. `samples` are padded to whole tiles."""
    rows, columns = _block_shape(page)
    apart = page.planarconfig == PLANARCONFIG.SEPARATE
    for plane in np.split(samples, samples.shape[2] if apart else 1, axis=2):
        for top, left in product(range(0, plane.shape[0], rows), range(0, plane.shape[1], columns)):
            yield plane[top : top + rows, left : left + columns]


def _encode_block(page: tifffile.TiffPage, block: np.ndarray) -> bytes:
    """Return one strip or tile as stored bytes, with the page's predictor, bit packing and compression."""
    block = block.view(f"u{block.itemsize}")
    if page.predictor == PREDICTOR.HORIZONTAL:
        block = np.diff(block, axis=1, prepend=block.dtype.type(0))
    if page.bitspersample in _PACKED_DEPTHS:
        raw = _pack_bits(block, page.bitspersample)
    else:
        raw = block.astype(block.dtype.newbyteorder(page.parent.byteorder), copy=False).tobytes()
    if page.compression == COMPRESSION.NONE:
        return raw
    if page.compression in _DEFLATE:
        return zlib.compress(raw, 3)
    file = io.BytesIO()  # the bytes as one strip of a grey image, for Pillow to compress
    image = Image.frombytes("L", (len(raw) // len(block), len(block)), raw)
    image.save(file, "TIFF", compression=_PILLOW_COMPRESSIONS[page.compression], strip_size=len(raw))
    with _open_first_page(file.getvalue()) as strip:
        return file.getvalue()[strip.dataoffsets[0] :][: strip.databytecounts[0]]


def _allocate_blocks(page: tifffile.TiffPage, file: io.BytesIO, sizes: list[int]) -> list[int]:
    """Zero the page's old strips or tiles in `file`, and return offsets for new ones of `sizes` bytes."""
    free_ranges: list[list[int]] = []
    for start, size in sorted(zip(page.dataoffsets, page.databytecounts, strict=True)):
        file.seek(start)
        file.write(bytes(size))
        if free_ranges and start - free_ranges[-1][1] < 2:
            free_ranges[-1][1] = start + size
        else:
            free_ranges.append([start, start + size])
    end = file.seek(0, io.SEEK_END)
    if free_ranges[-1][1] >= end - 1:
        end = free_ranges.pop()[0]
        file.truncate(end)
    free_ranges.append([end, end + sum(sizes)])
    offsets = []
    for size in sizes:
        free_range = next(free_range for free_range in free_ranges if free_range[0] + size <= free_range[1])
        offsets.append(free_range[0])
        free_range[0] += size
    return offsets


def _update_block_tags(file: io.BytesIO, kind: str, offsets: list[int], sizes: list[int]) -> None:
    """Overwrite the offset and byte count tags of the first page. `kind` is "Strip" or "Tile"."""
    file.seek(0)
    with tifffile.TiffFile(file) as opened:
        for name, values in (("Offsets", offsets), ("ByteCounts", sizes)):
            opened.pages.first.tags[kind + name].overwrite(values, dtype="Q" if opened.is_bigtiff else "I")
