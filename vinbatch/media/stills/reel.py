"""An image sequence as a source."""

import mmap
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

from vinbatch.job.errors import MediaError
from vinbatch.media import pixels
from vinbatch.media.faults import UnsupportedFormatError, reported
from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header, Reel
from vinbatch.media.stills.names import FORMATS, Pattern, find_sequence
from vinbatch.media.stills.still import Contents, Still, image_format
from vinbatch.media.tags import Extra, FrameMetadata
from vinbatch.media.timeline import Timeline

DEFAULT_RATE = Fraction(24)
_MAGIC_NUMBERS = {
    ".dpx": (b"SDPX", b"XPDS"),
    ".cin": (b"\x80\x2a\x5f\xd7", b"\xd7\x5f\x2a\x80"),
    ".tif": (b"II*\0", b"MM\0*"),
    ".png": (b"\x89PNG",),
    ".exr": (b"v/1\x01",),
    ".jpg": (b"\xff\xd8\xff",),
}


@dataclass(frozen=True)
class SequenceReel(Reel):
    pattern: Pattern

    def file(self, frame: int) -> Path:
        return self.pattern.file(self.header.first_number + frame)

    def timeline(self) -> Timeline:
        return Timeline.steady(self.frames, self.header.rate)

    def read(self, frames: range, *, threads: int = 1) -> Generator[Picture, None, None]:
        header = self.header
        expected = _describe(header.width, header.height, header.layout, header.has_alpha)
        for frame in frames:
            still = _load(self.file(frame), header.codec, frame)
            picture = still.picture
            found = _describe(*picture.rect[2:], picture.layout, picture.alpha is not None)
            if found != expected:
                raise MediaError(
                    f"{self.file(frame)}: frame {frame} is {found}, unlike frame 0 ({expected}); "
                    "split the sequence there, or convert its files to one format"
                )
            side_data = {"ICC_PROFILE": still.icc_profile} if still.icc_profile else {}
            yield replace(
                picture, layout=header.layout, metadata=FrameMetadata(header.frame_format, side_data)
            )


def probe_sequence(path: Path, fps: Fraction | None) -> Header:
    pattern, numbers = find_sequence(path)
    return sequence_header(path, pattern, numbers.start, fps)


def sequence_header(path: Path, pattern: Pattern, first: int, fps: Fraction | None) -> Header:
    still = _load(pattern.file(first), pattern.format, 0)
    picture = still.picture
    return Header(
        path=path,
        width=picture.rect.width,
        height=picture.rect.height,
        layout=picture.layout,
        has_alpha=picture.alpha is not None,
        rate=fps or still.rate or DEFAULT_RATE,
        codec=pattern.format,
        intra_only=True,
        quarter_turns=still.orientation[0],
        mirrored=still.orientation[1],
        pixel_aspect=still.pixel_aspect,
        timecode=still.timecode,
        first_number=first,
        tags=still.tags,
        is_sequence=True,
        extras=(Extra("ICC_PROFILE", 0, still.icc_profile),) if still.icc_profile else (),
    )


def open_sequence(path: Path, fps: Fraction | None, tick: Callable[[], None]) -> SequenceReel:
    """Look at each file's ends, since files that need no repair are copied without being decoded."""
    pattern, numbers = find_sequence(path)
    header = sequence_header(path, pattern, numbers.start, fps)
    size = 0
    for frame, file in enumerate(map(pattern.file, numbers)):
        with (
            _reported(file, frame),
            _opened(file) as handle,
            mmap.mmap(handle.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            _check_contents(data, header.codec)
            size += len(data)
        tick()
    return SequenceReel(header, len(numbers), size, pattern)


def _load(file: Path, codec: str, frame: int) -> Still:
    with _reported(file, frame), _opened(file) as handle:
        data = handle.read()
        _check_contents(data, codec)
        return image_format(codec).decode(data)


def _check_contents(data: Contents, codec: str) -> None:
    """Raise `ValueError` unless `data` is a whole image in the format that its file's extension names."""
    found = next((suffix for suffix, magic in _MAGIC_NUMBERS.items() if data[:4].startswith(magic)), None)
    if found and FORMATS[found] != codec:
        raise UnsupportedFormatError(f"its contents are those of a {found} file", f"rename it to {found}")
    image_format(codec).check(data)


def _opened(file: Path) -> BinaryIO:
    if not file.stat().st_size or not file.is_file():
        raise ValueError("it is empty")
    return file.open("rb")


def _reported(file: Path, frame: int) -> AbstractContextManager[None]:
    return reported(f"{file}: frame {frame} cannot be read", "restore or replace the file")


def _describe(width: int, height: int, layout: Layout, alpha: bool) -> str:
    return f"{width}x{height} {pixels.planar_format(layout, alpha)}"
