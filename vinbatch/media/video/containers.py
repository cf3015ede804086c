"""Reading and writing the Matroska elements (RFC 9559) and QuickTime atoms that PyAV does not expose."""

import io
import os
import struct
import zlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import av

from vinbatch.media.errors import MEDIA_EXCEPTIONS
from vinbatch.media.metadata import VideoTags

_EBML, _SEGMENT, _TRACKS, _CLUSTER = 0x1A45DFA3, 0x18538067, 0x1654AE6B, 0x1F43B675
_INFO, _ENTRY, _VIDEO, _COLOUR, _VOID, _CRC = 0x1549A966, 0xAE, 0xE0, 0x55B0, 0xEC, 0xBF
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT, _UNIT_RATIO = 0x54B0, 0x54BA, 0x54B2, 3
_SITING_ACROSS, _SITING_DOWN, _MAX_CLL, _MAX_FALL, _MASTERING = 0x55B7, 0x55B8, 0x55BC, 0x55BD, 0x55D0
_MASTERING_VALUES = (*range(0x55D1, 0x55D9), 0x55DA, 0x55D9)
_CHROMA_LOCATIONS = {(1, 2): 1, (2, 2): 2, (1, 1): 3, (2, 1): 4}
_CODEC_DELAY, _TIMESTAMP, _NAME = 0x56AA, 0xE7, 0x536E
_NAME_PADDING = b"~" * 24
# The Tracks element is looked for within this many bytes of the file's start.
_MAX_HEADER_BYTES = 1 << 22

_AddTrack = Callable[[av.container.OutputContainer], object]

_CLEAN_APERTURE_ATOM = b"\0\0\0\x28clap"
_SAMPLE_DESCRIPTION_BYTES = 86  # the fixed fields of a video sample description
_MAX_DESCRIPTION_OFFSET = 1 << 20  # they lie within this many bytes of the movie atom's start


def is_matroska_truncated(path: Path) -> bool:
    """Return whether a Matroska file is shorter than its Segment element declares, if that has a size."""
    with path.open("rb") as file:
        head = file.read(4096)
    for name, _, start, end in _iter_elements(head):
        if name == _SEGMENT:
            size = end - start
            unknown = size & (size + 1) == 0 and size.bit_length() % 7 == 0
            return not unknown and end > path.stat().st_size
    return False


def read_chroma_location(stream: av.VideoStream) -> int:
    """Return a stream's chroma location in FFmpeg's code, or 0 if it is unknown.

    PyAV does not expose it, so a Matroska header is written for the stream and parsed.
    """
    try:
        header = _mux_empty_file(lambda output: output.add_stream_from_template(stream, opaque=True))
    except MEDIA_EXCEPTIONS:
        return 0
    colour = _find_element(header, _SEGMENT, _TRACKS, _ENTRY, _VIDEO, _COLOUR)
    across, down = (int.from_bytes(_find_element(colour, name)) for name in (_SITING_ACROSS, _SITING_DOWN))
    return _CHROMA_LOCATIONS.get((across, down), 0)


def make_hdr_template(add_track: _AddTrack, tags: VideoTags) -> io.BytesIO:
    """Return a Matroska file of one empty video track with the HDR tags, as a template for muxers."""
    added = b""
    if tags.light_level:
        added += _encode_integer_element(_MAX_CLL, tags.light_level[0]) + _encode_integer_element(
            _MAX_FALL, tags.light_level[1]
        )
    if tags.mastering_display:
        values = zip(_MASTERING_VALUES, tags.mastering_display, strict=True)
        added += _encode_element(
            _MASTERING, b"".join(_encode_element(n, struct.pack(">d", v)) for n, v in values)
        )

    def edit(entry: bytes) -> bytes:
        """Add the HDR elements to the Colour element of a track entry."""
        video = _find_element(entry, _VIDEO)
        return _replace_element(
            entry, _VIDEO, _replace_element(video, _COLOUR, _find_element(video, _COLOUR) + added)
        )

    return _make_template(add_track, edit)


def make_delay_template(stream: av.stream.Stream, seconds: Fraction) -> io.BytesIO:
    """Return a Matroska file of one empty copy of an audio stream, with a codec delay of `seconds`."""
    return _make_template(
        lambda output: output.add_stream_from_template(stream, opaque=True),
        lambda entry: _replace_element(entry, _CODEC_DELAY, _to_big_endian(round(seconds * 10**9))),
    )


def reserve_display_size_room(video: av.VideoStream) -> None:
    """Pad an output track's name, for `set_display_size` to use up. FFmpeg leaves no spare room in WebM."""
    video.metadata["title"] = video.metadata.get("title", "") + _NAME_PADDING.decode()


def set_display_size(path: Path, width: Fraction, height: int, *, in_pixels: bool) -> None:
    """Set the display size of the first video track of a finished Matroska file, in place.

    It is stored as whole pixels if `in_pixels`, else as an exact ratio.
    """
    across, down = (round(width), height) if in_pixels else (width / height).as_integer_ratio()
    with path.open("r+b") as file:
        head = file.read(_MAX_HEADER_BYTES)
        segment = next(start for name, _, start, _ in _iter_elements(head) if name == _SEGMENT)
        start, end = next((a, b) for name, _, a, b in _iter_elements(head, segment) if name == _TRACKS)
        tracks = head[start:end]
        entries = [
            _remove_elements(tracks[a:b]) for name, _, a, b in _iter_elements(tracks) if name == _ENTRY
        ]
        first = next(number for number, entry in enumerate(entries) if _find_element(entry, _VIDEO))
        video = _remove_elements(
            _find_element(entries[first], _VIDEO), _DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT
        )
        video += _encode_integer_element(_DISPLAY_WIDTH, across) + _encode_integer_element(
            _DISPLAY_HEIGHT, down
        )
        video += b"" if in_pixels else _encode_integer_element(_DISPLAY_UNIT, _UNIT_RATIO)
        title = _find_element(entries[first], _NAME).removesuffix(_NAME_PADDING)
        entry = (
            _replace_element(entries[first], _NAME, title)
            if title
            else _remove_elements(entries[first], _NAME)
        )
        entries[first] = _replace_element(entry, _VIDEO, video)
        body = b"".join(_encode_element(_ENTRY, entry) for entry in entries)
        file.seek(start)
        file.write(_pad_with_void(body, end - start) if in_pixels else _pad_with_crc(body, end - start))


def _pad_with_crc(body: bytes, size: int) -> bytes:
    """Pad EBML elements to `size` bytes with a Void element, and put a CRC-32 first if there is room."""
    if size - len(body) >= 8:
        body = _pad_with_void(body, size - 6)
        return _encode_element(_CRC, struct.pack("<I", zlib.crc32(body))) + body
    return _pad_with_void(body, size)


def _pad_with_void(body: bytes, size: int) -> bytes:
    """Pad EBML elements to `size` bytes with a Void element. Raises `ValueError` if they do not fit."""
    spare = size - len(body)
    if spare < 0 or spare == 1:
        raise ValueError("no room for the aspect ratio in the Matroska header")
    width = 1 if spare < 100 else 8
    return body + (_encode_element(_VOID, bytes(spare - 1 - width), width) if spare else b"")


def _make_template(add_track: _AddTrack, edit: Callable[[bytes], bytes]) -> io.BytesIO:
    """Return a Matroska file with the one empty track that `add_track` adds, its entry changed by `edit`."""
    header = _mux_empty_file(add_track)
    tracks = _encode_element(
        _TRACKS, _encode_element(_ENTRY, edit(_find_element(header, _SEGMENT, _TRACKS, _ENTRY)))
    )
    cluster = _encode_element(_CLUSTER, _encode_integer_element(_TIMESTAMP, 0))
    body = _encode_element(_INFO, _find_element(header, _SEGMENT, _INFO)) + tracks + cluster
    return io.BytesIO(_encode_element(_EBML, _find_element(header, _EBML)) + _encode_element(_SEGMENT, body))


def _mux_empty_file(add_track: _AddTrack) -> bytes:
    """Return the bytes of a Matroska file that has the track that `add_track` adds, and no packets."""
    file = io.BytesIO()
    with av.open(file, "w", format="matroska") as output:
        add_track(output)
        output.start_encoding()
    return file.getvalue()


def _iter_elements(data: bytes, at: int = 0) -> Iterator[tuple[int, int, int, int]]:
    """Yield each EBML element's ID, offset, content offset and end offset, from byte `at` on."""
    while at + 1 < len(data):
        sized = at + 9 - data[at].bit_length()
        width = 9 - int.from_bytes(data[sized : sized + 1]).bit_length()
        start = sized + width
        end = start + int.from_bytes(data[sized:start]) % (1 << 7 * width)
        yield int.from_bytes(data[at:sized]), at, start, end
        at = end


def _find_element(data: bytes, *path: int) -> bytes:
    """Return the content of the first EBML element along a path of IDs, or b"" if there is none."""
    for wanted in path:
        data = next((data[start:end] for name, _, start, end in _iter_elements(data) if name == wanted), b"")
    return data


def _remove_elements(data: bytes, *names: int) -> bytes:
    """Return a series of EBML elements without those whose IDs are in `names`, and without Void elements."""
    return b"".join(data[at:end] for name, at, _, end in _iter_elements(data) if name not in (_VOID, *names))


def _replace_element(data: bytes, name: int, content: bytes) -> bytes:
    """Return a series of EBML elements in which the one with ID `name` has `content` and comes last."""
    return _remove_elements(data, name) + _encode_element(name, content)


def _encode_element(name: int, content: bytes, width: int = 0) -> bytes:
    """Encode an EBML element with ID `name`. Its size field takes `width` bytes, by default the fewest."""
    width = width or -(-(len(content) + 1).bit_length() // 7)
    return _to_big_endian(name) + (1 << 7 * width | len(content)).to_bytes(width) + content


def _encode_integer_element(name: int, value: int) -> bytes:
    """Encode an EBML element with ID `name` that holds an unsigned integer."""
    return _encode_element(name, _to_big_endian(value))


def _to_big_endian(value: int) -> bytes:
    """Return an unsigned integer in the fewest big-endian bytes, and at least one."""
    return value.to_bytes(max(1, -(-value.bit_length() // 8)))


def has_clean_aperture(path: Path, width: int, height: int) -> bool:
    """Return whether a QuickTime file has a clean aperture (a crop) smaller than `width` by `height`."""
    _, found, rest = _read_movie_atom(path).partition(_CLEAN_APERTURE_ATOM)
    if not found or len(rest) < 16:
        return False
    across, across_unit, down, down_unit = struct.unpack_from(">4I", rest)
    return across < width * across_unit or down < height * down_unit


def add_icc_profile(path: Path, profile: bytes) -> None:
    """Add an ICC profile to the first video track of a finished file whose movie atom comes last.

    FFmpeg would write either the profile or the colour tags, and only for a copied track.
    """
    with path.open("r+b") as file:
        start, size = _find_movie_atom(file)
        file.seek(start)
        movie = bytearray(file.read(size))
        track = next(at for at in _child_atoms(movie, 0, 8) if _is_video_track(movie, at))
        parents = [0, track]
        for name in (b"mdia", b"minf", b"stbl", b"stsd"):
            parents.append(_find_child(movie, parents[-1], name))
        parents.append(parents[-1] + 16)  # the sample description
        children = list(_child_atoms(movie, parents[-1], _SAMPLE_DESCRIPTION_BYTES))
        if any(movie[at + 4 : at + 12] == b"colrprof" for at in children):
            return
        end = parents[-1] + _SAMPLE_DESCRIPTION_BYTES + sum(_atom_size(movie, at) for at in children)
        atom = struct.pack(">I8s", 12 + len(profile), b"colrprof") + profile
        for at in parents:
            struct.pack_into(">I", movie, at, _atom_size(movie, at) + len(atom))
        file.seek(start)
        file.write(movie[:end] + atom + movie[end:])


def _is_video_track(movie: bytearray, at: int) -> bool:
    """Return whether the atom at offset `at` is a track of pictures."""
    if movie[at + 4 : at + 8] != b"trak":
        return False
    handler = _find_child(movie, _find_child(movie, at, b"mdia"), b"hdlr")
    return movie[handler + 16 : handler + 20] == b"vide"


def _find_child(movie: bytearray, parent: int, name: bytes) -> int:
    """Return the offset of the first atom called `name` inside the atom at offset `parent`."""
    return next(at for at in _child_atoms(movie, parent, 8) if movie[at + 4 : at + 8] == name)


def _child_atoms(movie: bytearray, parent: int, header_bytes: int) -> Iterator[int]:
    """Yield the offset of each atom inside the atom at `parent`, whose own fields take `header_bytes`."""
    at, end = parent + header_bytes, parent + _atom_size(movie, parent)
    while at + 8 <= end and _atom_size(movie, at) >= 8:
        yield at
        at += _atom_size(movie, at)


def _atom_size(movie: bytearray, at: int) -> int:
    """Return the size in bytes of the atom at offset `at`."""
    return int.from_bytes(movie[at : at + 4])


def _read_movie_atom(path: Path) -> bytes:
    """Return the start of the movie atom, which holds the sample descriptions."""
    with path.open("rb") as file:
        start, size = _find_movie_atom(file)
        file.seek(start)
        return file.read(min(size, _MAX_DESCRIPTION_OFFSET))


def _find_movie_atom(file: BinaryIO) -> tuple[int, int]:
    """Return the offset and size of a newly opened file's movie atom, or two zeros."""
    while len(head := file.read(16)) == 16:
        size, name, long_size = struct.unpack(">I4sQ", head)
        size = long_size if size == 1 else size
        if name == b"moov":
            return file.tell() - 16, size
        if not 8 <= size < 1 << 62:
            break
        file.seek(size - 16, os.SEEK_CUR)
    return 0, 0
