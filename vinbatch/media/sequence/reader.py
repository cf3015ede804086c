"""Reading an image sequence: finding the files that a folder or pattern names, and decoding them."""

from __future__ import annotations

import mmap
import re
from collections import defaultdict
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

from vinbatch.job.errors import MediaError
from vinbatch.job.files import name_is_taken
from vinbatch.job.storage.path import S3Path
from vinbatch.job.storage.transfer import map_in_threads
from vinbatch.media.av_frames import planar_pix_fmt
from vinbatch.media.errors import UnsupportedFormatError, translate_errors
from vinbatch.media.metadata import AncillaryData, FrameMetadata
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.reel import FrameTimes, Header, Reel
from vinbatch.media.sequence.image import DecodedImage, FileContents, image_format

# The codec of each file extension.
IMAGE_FORMATS = {".dpx": "dpx", ".tif": "tiff", ".tiff": "tiff", ".png": "png", ".exr": "exr"}
IMAGE_FORMATS |= {".jpg": "mjpeg", ".jpeg": "mjpeg", ".cin": "cineon"}
_PLACEHOLDER = re.compile(r"(.*)(?:%(\d*)d|(?<!#)(#{2,}|(?<=[._])#(?=\.)))(.*)", re.DOTALL)
_NUMBERED = re.compile(r"(.*?)([0-9]+)([^0-9]*)", re.DOTALL)

# Frames a second, if neither the user nor the file header gives a rate.
DEFAULT_RATE = Fraction(24)
_HEADER_BYTES = 2048  # of DPX and Cineon
_MAGIC_NUMBERS = {
    ".dpx": (b"SDPX", b"XPDS"),
    ".cin": (b"\x80\x2a\x5f\xd7", b"\xd7\x5f\x2a\x80"),
    ".tif": (b"II*\0", b"MM\0*"),
    ".png": (b"\x89PNG",),
    ".exr": (b"v/1\x01",),
    ".jpg": (b"\xff\xd8\xff",),
}


@dataclass(frozen=True)
class FilePattern:
    """The file names of a sequence: `prefix`, a number padded to `digits`, and `suffix`.

    If `digits` is None, it names a single file with no number.
    """

    folder: Path
    prefix: str
    digits: int | None
    suffix: str

    def __str__(self) -> str:
        """Return the pattern in printf style, such as "scan.%07d.dpx"."""
        return f"{self.prefix}{'' if self.digits is None else f'%0{self.digits}d'}{self.suffix}"

    @property
    def format(self) -> str:
        """The codec that the file extension stands for, such as "tiff"."""
        return IMAGE_FORMATS["." + self.suffix.rpartition(".")[2].lower()]

    def file(self, number: int) -> Path:
        """Return the path of the file with this number."""
        written = "" if self.digits is None else str(number).zfill(self.digits)
        return self.folder / f"{self.prefix}{written}{self.suffix}"

    def numbers(self) -> list[int]:
        """Return the numbers of the files that exist, in order."""
        if self.digits is None:
            return [0] if name_is_taken(self.file(0)) else []
        form = re.compile(f"{re.escape(self.prefix)}([0-9]+){re.escape(self.suffix)}")
        found = (match[1] for name in _list_names(self.folder) if (match := form.fullmatch(name)))
        return sorted(int(text) for text in found if text == str(int(text)).zfill(self.digits))


def is_sequence_path(path: Path) -> bool:
    """Return whether `path` is a folder or has an image extension, and so is not a video file."""
    return path.suffix.lower() in IMAGE_FORMATS or path.is_dir()


def parse_pattern(path: Path) -> FilePattern:
    """Parse a name such as "%07d.dpx", "a.####.exr" or "a.png". An existing file is never a pattern."""
    match = None if path.is_file() else _PLACEHOLDER.fullmatch(path.name)
    if match is None:
        return FilePattern(path.parent, path.stem, None, path.suffix)
    prefix, width, hashes, suffix = match.groups()
    return FilePattern(path.parent, prefix, len(hashes) if hashes else int(width or 1), suffix)


def list_image_files(path: Path) -> list[Path]:
    """Return the existing image files in a folder, or those that match a pattern."""
    if path.is_dir():
        return [path / name for name in _list_image_names(path)]
    pattern = parse_pattern(path)
    return [pattern.file(number) for number in pattern.numbers()]


def find_sequence(path: Path) -> tuple[FilePattern, range]:
    """Return the pattern and file numbers of a folder or pattern. Raises `MediaError` for a gap."""
    pattern = _find_pattern_in_folder(path) if path.is_dir() else parse_pattern(path)
    numbers = pattern.numbers()
    if not numbers:
        raise MediaError(f"{path}: no such file; check the name{' and the padding' * bool(pattern.digits)}")
    for expected, number in enumerate(numbers, numbers[0]):
        if number != expected:
            raise MediaError(
                f"{pattern.file(expected)}: frame {expected - numbers[0]} is missing from the sequence; "
                "restore the file"
            )
    return pattern, range(numbers[0], numbers[-1] + 1)


def _find_pattern_in_folder(folder: Path) -> FilePattern:
    """Return the pattern of the one image sequence in `folder`. Raises `MediaError` for none or several."""
    images = _list_image_names(folder)
    widths = defaultdict(list)
    for name in map(Path, images):
        if match := _NUMBERED.fullmatch(name.stem):
            widths[match[1], match[3] + name.suffix].append(len(match[2]))
    found = [FilePattern(folder, prefix, min(digits), suffix) for (prefix, suffix), digits in widths.items()]
    if len(found) > 1:
        listed = ", ".join(map(str, found[:3]))
        raise MediaError(f"{folder}: holds {len(found)} sequences ({listed}); give the pattern of one")
    if not found and len(images) == 1:
        return parse_pattern(folder / images[0])
    if not found:
        raise MediaError(
            f"{folder}: holds no numbered DPX, Cineon, TIFF, PNG, EXR or JPEG files; check the path"
        )
    if len(found[0].numbers()) < sum(map(len, widths.values())):
        raise MediaError(f"{folder}: its numbers are padded in more than one way; rename the files alike")
    return found[0]


def _list_image_names(folder: Path) -> list[str]:
    """Return the sorted names of the image files in `folder`, without hidden files."""
    return [
        name for name in _list_names(folder) if name[0] != "." and Path(name).suffix.lower() in IMAGE_FORMATS
    ]


def _list_names(folder: Path) -> list[str]:
    """Return the sorted names of everything in `folder`, or [] if there is no such folder."""
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []


@dataclass(frozen=True)
class SequenceReel(Reel):
    """An image sequence opened for reading."""

    pattern: FilePattern

    def file(self, frame: int) -> Path:
        """Return the path of the file of `frame`, which counts from 0."""
        return self.pattern.file(self.header.first_number + frame)

    def timeline(self) -> FrameTimes:
        """Return frame times that start at 0 and follow the header's frame rate."""
        return FrameTimes.constant_rate(self.frames, self.header.rate)

    def read(self, frames: range, *, threads: int = 1) -> Generator[Picture, None, None]:
        """Decode the files of `frames`. Raises `MediaError` if one differs from frame 0 in size or format."""
        header = self.header
        expected = _describe_format(header.width, header.height, header.layout, header.has_alpha)
        for frame in frames:
            image = _load_image(self.file(frame), header.codec, frame)
            picture = image.picture
            found = _describe_format(*picture.rect[2:], picture.layout, picture.alpha is not None)
            if found != expected:
                raise MediaError(
                    f"{self.file(frame)}: frame {frame} is {found}, unlike frame 0 ({expected}); "
                    "split the sequence there, or convert its files to one format"
                )
            side_data = {"ICC_PROFILE": image.icc_profile} if image.icc_profile else {}
            yield replace(
                picture, layout=header.layout, metadata=FrameMetadata(header.frame_format, side_data)
            )


def probe_sequence(path: Path, fps: Fraction | None) -> Header:
    """Return the header of the sequence at `path`, from its first file. `fps` overrides the file's rate."""
    pattern, numbers = find_sequence(path)
    return read_sequence_header(path, pattern, numbers.start, fps)


def read_sequence_header(path: Path, pattern: FilePattern, first: int, fps: Fraction | None) -> Header:
    """Decode file number `first` of `pattern`, and return the header of the sequence that starts there."""
    image = _load_image(pattern.file(first), pattern.format, 0)
    picture = image.picture
    return Header(
        path=path,
        width=picture.rect.width,
        height=picture.rect.height,
        layout=picture.layout,
        has_alpha=picture.alpha is not None,
        rate=fps or image.rate or DEFAULT_RATE,
        codec=pattern.format,
        intra_only=True,
        quarter_turns=image.orientation[0],
        mirrored=image.orientation[1],
        pixel_aspect=image.pixel_aspect,
        timecode=image.timecode,
        first_number=first,
        tags=image.tags,
        is_sequence=True,
        ancillary=(AncillaryData("ICC_PROFILE", 0, image.icc_profile),) if image.icc_profile else (),
    )


def open_sequence(path: Path, fps: Fraction | None, tick: Callable[[], None]) -> SequenceReel:
    """Open an image sequence, and check that every file is complete. `tick` is called for each file.

    The check is made here because files that need no repair are copied without being decoded.
    """
    pattern, numbers = find_sequence(path)
    header = read_sequence_header(path, pattern, numbers.start, fps)

    def check(number: int) -> int:
        file = pattern.file(number)
        with _translate_read_errors(file, number - numbers.start), _map_file(file, header.codec) as data:
            _check_contents(data, header.codec)
            return len(data)

    size = 0
    for length in (map_in_threads if isinstance(path, S3Path) else map)(check, numbers):
        size += length
        tick()
    return SequenceReel(header, len(numbers), size, pattern)


def _map_file(file: Path, codec: str) -> mmap.mmap:
    """Map a file for checking. Of a DPX or Cineon object, only the header is fetched: the rest is zeros."""
    if not isinstance(file, S3Path):
        with _open_nonempty(file) as handle:
            return mmap.mmap(handle.fileno(), 0, access=mmap.ACCESS_READ)
    if not (size := file.stat().st_size):
        raise ValueError("it is empty")
    data = mmap.mmap(-1, size)
    data.write(file.read_start(_HEADER_BYTES) if codec in ("dpx", "cineon") else file.read_bytes())
    data.seek(0)
    return data


def _load_image(file: Path, codec: str, frame: int) -> DecodedImage:
    """Read, check and decode one image file. `frame` is used in error messages."""
    with _translate_read_errors(file, frame), _open_nonempty(file) as handle:
        data = handle.read()
        _check_contents(data, codec)
        return image_format(codec).decode(data)


def _check_contents(data: FileContents, codec: str) -> None:
    """Raise `ValueError` unless `data` is a whole image in the format that its file's extension names."""
    found = next((suffix for suffix, magic in _MAGIC_NUMBERS.items() if data[:4].startswith(magic)), None)
    if found and IMAGE_FORMATS[found] != codec:
        raise UnsupportedFormatError(f"its contents are those of a {found} file", f"rename it to {found}")
    image_format(codec).check(data)


def _open_nonempty(file: Path) -> BinaryIO:
    """Open a file for binary reading. Raises `ValueError` if it is empty or not a regular file."""
    if not isinstance(file, S3Path) and not (file.stat().st_size and file.is_file()):
        raise ValueError("it is empty")
    return file.open("rb")


def _translate_read_errors(file: Path, frame: int) -> AbstractContextManager[None]:
    """Return a context that turns errors into a `MediaError` that names the file and the frame."""
    return translate_errors(f"{file}: frame {frame} cannot be read", "restore or replace the file")


def _describe_format(width: int, height: int, layout: PixelLayout, alpha: bool) -> str:
    """Return a picture's size and pixel format as text, such as "2048x1556 gbrp10le"."""
    return f"{width}x{height} {planar_pix_fmt(layout, alpha)}"
