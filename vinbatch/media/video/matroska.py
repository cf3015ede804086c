"""The few Matroska elements (RFC 9559) that PyAV gives no way to read or set."""

import io
import struct
import zlib
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import av

from vinbatch.media.faults import FAULTS
from vinbatch.media.tags import Tags

_EBML, _SEGMENT, _TRACKS, _CLUSTER = 0x1A45DFA3, 0x18538067, 0x1654AE6B, 0x1F43B675
_INFO, _ENTRY, _VIDEO, _COLOUR, _VOID, _CRC = 0x1549A966, 0xAE, 0xE0, 0x55B0, 0xEC, 0xBF
_DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT, _UNIT_RATIO = 0x54B0, 0x54BA, 0x54B2, 3
_SITING_ACROSS, _SITING_DOWN, _MAX_CLL, _MAX_FALL, _MASTERING = 0x55B7, 0x55B8, 0x55BC, 0x55BD, 0x55D0
_MASTERING_VALUES = (*range(0x55D1, 0x55D9), 0x55DA, 0x55D9)
_CHROMA_LOCATIONS = {(1, 2): 1, (2, 2): 2, (1, 1): 3, (2, 1): 4}
_CODEC_DELAY, _TIMESTAMP, _NAME = 0x56AA, 0xE7, 0x536E
_NAME_PADDING = b"~" * 24
_HEAD_BYTES = 1 << 22

_AddTrack = Callable[[av.container.OutputContainer], object]


def is_cut_short(path: Path) -> bool:
    """Tell whether the file is shorter than its Segment element says. A live recording does not say."""
    with path.open("rb") as file:
        head = file.read(4096)
    for name, _, start, end in _elements(head):
        if name == _SEGMENT:
            size = end - start
            unknown = size & (size + 1) == 0 and size.bit_length() % 7 == 0
            return not unknown and end > path.stat().st_size
    return False


def chroma_location(stream: av.VideoStream) -> int:
    """Return a track's chroma location in FFmpeg's code, by seeing how FFmpeg writes it."""
    try:
        header = _header(lambda output: output.add_stream_from_template(stream, opaque=True))
    except FAULTS:
        return 0
    colour = _find(header, _SEGMENT, _TRACKS, _ENTRY, _VIDEO, _COLOUR)
    across, down = (int.from_bytes(_find(colour, name)) for name in (_SITING_ACROSS, _SITING_DOWN))
    return _CHROMA_LOCATIONS.get((across, down), 0)


def header_with_hdr(add_track: _AddTrack, tags: Tags) -> io.BytesIO:
    """Return a file of one empty picture track with the HDR tags, to serve any muxer as a template."""
    added = b""
    if tags.light_level:
        added += _number(_MAX_CLL, tags.light_level[0]) + _number(_MAX_FALL, tags.light_level[1])
    if tags.mastering_display:
        values = zip(_MASTERING_VALUES, tags.mastering_display, strict=True)
        added += _element(_MASTERING, b"".join(_element(n, struct.pack(">d", v)) for n, v in values))

    def edit(entry: bytes) -> bytes:
        video = _find(entry, _VIDEO)
        return _replaced(entry, _VIDEO, _replaced(video, _COLOUR, _find(video, _COLOUR) + added))

    return _template(add_track, edit)


def header_with_delay(stream: av.stream.Stream, seconds: Fraction) -> io.BytesIO:
    """Return a template of a sound track whose first `seconds` are to be decoded but not played."""
    return _template(
        lambda output: output.add_stream_from_template(stream, opaque=True),
        lambda entry: _replaced(entry, _CODEC_DELAY, _big_endian(round(seconds * 10**9))),
    )


def reserve_room(video: av.VideoStream) -> None:
    """Pad an output track's name, for `set_display_size` to use up. FFmpeg leaves no spare room in WebM."""
    video.metadata["title"] = video.metadata.get("title", "") + _NAME_PADDING.decode()


def set_display_size(path: Path, width: Fraction, height: int, *, in_pixels: bool) -> None:
    """State the first video track's display size in a finished file, as pixels or as an exact ratio."""
    across, down = (round(width), height) if in_pixels else (width / height).as_integer_ratio()
    with path.open("r+b") as file:
        head = file.read(_HEAD_BYTES)
        segment = next(start for name, _, start, _ in _elements(head) if name == _SEGMENT)
        start, end = next((a, b) for name, _, a, b in _elements(head, segment) if name == _TRACKS)
        tracks = head[start:end]
        entries = [_without(tracks[a:b]) for name, _, a, b in _elements(tracks) if name == _ENTRY]
        first = next(number for number, entry in enumerate(entries) if _find(entry, _VIDEO))
        video = _without(_find(entries[first], _VIDEO), _DISPLAY_WIDTH, _DISPLAY_HEIGHT, _DISPLAY_UNIT)
        video += _number(_DISPLAY_WIDTH, across) + _number(_DISPLAY_HEIGHT, down)
        video += b"" if in_pixels else _number(_DISPLAY_UNIT, _UNIT_RATIO)
        title = _find(entries[first], _NAME).removesuffix(_NAME_PADDING)
        entry = _replaced(entries[first], _NAME, title) if title else _without(entries[first], _NAME)
        entries[first] = _replaced(entry, _VIDEO, video)
        body = b"".join(_element(_ENTRY, entry) for entry in entries)
        file.seek(start)
        file.write(_filled_exactly(body, end - start) if in_pixels else _filled(body, end - start))


def _filled(body: bytes, size: int) -> bytes:
    """Return `body` padded to `size`, behind a checksum if there is room for one."""
    if size - len(body) >= 8:
        body = _filled_exactly(body, size - 6)
        return _element(_CRC, struct.pack("<I", zlib.crc32(body))) + body
    return _filled_exactly(body, size)


def _filled_exactly(body: bytes, size: int) -> bytes:
    spare = size - len(body)
    if spare < 0 or spare == 1:
        raise ValueError("no room for the aspect ratio in the Matroska header")
    width = 1 if spare < 100 else 8
    return body + (_element(_VOID, bytes(spare - 1 - width), width) if spare else b"")


def _template(add_track: _AddTrack, edit: Callable[[bytes], bytes]) -> io.BytesIO:
    header = _header(add_track)
    tracks = _element(_TRACKS, _element(_ENTRY, edit(_find(header, _SEGMENT, _TRACKS, _ENTRY))))
    cluster = _element(_CLUSTER, _number(_TIMESTAMP, 0))
    body = _element(_INFO, _find(header, _SEGMENT, _INFO)) + tracks + cluster
    return io.BytesIO(_element(_EBML, _find(header, _EBML)) + _element(_SEGMENT, body))


def _header(add_track: _AddTrack) -> bytes:
    file = io.BytesIO()
    with av.open(file, "w", format="matroska") as output:
        add_track(output)
        output.start_encoding()
    return file.getvalue()


def _elements(data: bytes, at: int = 0) -> Iterator[tuple[int, int, int, int]]:
    """Yield each element's ID and where it begins, where its content begins, and where it ends."""
    while at + 1 < len(data):
        sized = at + 9 - data[at].bit_length()
        width = 9 - int.from_bytes(data[sized : sized + 1]).bit_length()
        start = sized + width
        end = start + int.from_bytes(data[sized:start]) % (1 << 7 * width)
        yield int.from_bytes(data[at:sized]), at, start, end
        at = end


def _find(data: bytes, *path: int) -> bytes:
    """Return the content of the first element down `path`, or nothing."""
    for wanted in path:
        data = next((data[start:end] for name, _, start, end in _elements(data) if name == wanted), b"")
    return data


def _without(data: bytes, *names: int) -> bytes:
    return b"".join(data[at:end] for name, at, _, end in _elements(data) if name not in (_VOID, *names))


def _replaced(data: bytes, name: int, content: bytes) -> bytes:
    return _without(data, name) + _element(name, content)


def _element(name: int, content: bytes, width: int = 0) -> bytes:
    width = width or -(-(len(content) + 1).bit_length() // 7)
    return _big_endian(name) + (1 << 7 * width | len(content)).to_bytes(width) + content


def _number(name: int, value: int) -> bytes:
    return _element(name, _big_endian(value))


def _big_endian(value: int) -> bytes:
    return value.to_bytes(max(1, -(-value.bit_length() // 8)))
