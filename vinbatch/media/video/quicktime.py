"""The few QuickTime atoms that PyAV gives no way to read or set."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_APERTURE = b"\0\0\0\x28clap"
_SAMPLE_DESCRIPTION_BYTES = 86  # the fixed fields of a video sample description
_DESCRIPTIONS = 1 << 20  # they lie within this many bytes of the movie atom's start


def has_clean_aperture(path: Path, width: int, height: int) -> bool:
    """Say whether players are told to show less than the whole picture."""
    _, found, rest = _movie_atom(path).partition(_APERTURE)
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
    """Say whether the atom at offset `at` is a track of pictures."""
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


def _movie_atom(path: Path) -> bytes:
    """Return the start of the movie atom, which holds the sample descriptions."""
    with path.open("rb") as file:
        start, size = _find_movie_atom(file)
        file.seek(start)
        return file.read(min(size, _DESCRIPTIONS))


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
