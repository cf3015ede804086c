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
from vinbatch.media.faults import reported
from vinbatch.media.layout import Layout
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header, Reel
from vinbatch.media.stills.names import Pattern, find_sequence
from vinbatch.media.stills.still import Still, image_format
from vinbatch.media.timeline import Timeline

DEFAULT_RATE = Fraction(24)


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
            picture = _load(self.file(frame), header.codec, frame).picture
            found = _describe(*picture.rect[2:], picture.layout, picture.alpha is not None)
            if found != expected:
                raise MediaError(
                    f"{self.file(frame)}: frame {frame} is {found}, unlike frame 0 ({expected}); replace it"
                )
            yield replace(picture, layout=header.layout)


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
    )


def open_sequence(path: Path, fps: Fraction | None, tick: Callable[[], None]) -> SequenceReel:
    """Look at each file's ends, since files that need no repair are copied without being decoded."""
    pattern, numbers = find_sequence(path)
    header = sequence_header(path, pattern, numbers.start, fps)
    check, size = image_format(header.codec).check, 0
    for frame, file in enumerate(map(pattern.file, numbers)):
        with (
            _reported(file, frame),
            _opened(file) as handle,
            mmap.mmap(handle.fileno(), 0, access=mmap.ACCESS_READ) as data,
        ):
            check(data)
            size += len(data)
        tick()
    return SequenceReel(header, len(numbers), size, pattern)


def _load(file: Path, codec: str, frame: int) -> Still:
    with _reported(file, frame), _opened(file) as handle:
        data, form = handle.read(), image_format(codec)
        form.check(data)
        return form.decode(data)


def _opened(file: Path) -> BinaryIO:
    if not file.stat().st_size or not file.is_file():
        raise ValueError("it is empty")
    return file.open("rb")


def _reported(file: Path, frame: int) -> AbstractContextManager[None]:
    return reported(f"{file}: frame {frame} cannot be read", "restore or replace the file")


def _describe(width: int, height: int, layout: Layout, alpha: bool) -> str:
    return f"{width}x{height} {pixels.planar_format(layout, alpha)}"
