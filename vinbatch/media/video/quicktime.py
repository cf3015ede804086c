"""What a QuickTime file says about its pictures that PyAV does not pass on."""

import os
import struct
from pathlib import Path

_APERTURE = b"\0\0\0\x28clap"
_DESCRIPTIONS = 1 << 20  # they lie within this many bytes of the movie atom's start


def has_clean_aperture(path: Path, width: int, height: int) -> bool:
    """Say whether players are told to show less than the whole picture."""
    _, found, rest = _movie_atom(path).partition(_APERTURE)
    if not found or len(rest) < 16:
        return False
    across, across_unit, down, down_unit = struct.unpack_from(">4I", rest)
    return across < width * across_unit or down < height * down_unit


def _movie_atom(path: Path) -> bytes:
    with path.open("rb") as file:
        while len(head := file.read(16)) == 16:
            size, name, long_size = struct.unpack(">I4sQ", head)
            size = long_size if size == 1 else size
            if name == b"moov":
                return file.read(min(size, _DESCRIPTIONS))
            if not 8 <= size < 1 << 62:
                break
            file.seek(size - 16, os.SEEK_CUR)
    return b""
