"""Which files a folder, a pattern or a single name stands for."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.errors import MediaError

FORMATS = {".dpx": "dpx", ".tif": "tiff", ".tiff": "tiff", ".png": "png", ".exr": "exr"}
FORMATS |= {".jpg": "mjpeg", ".jpeg": "mjpeg", ".cin": "cineon"}
_PLACEHOLDER = re.compile(r"(.*)(?:%(\d*)d|(?<!#)(#{2,}|(?<=[._])#(?=\.)))(.*)", re.DOTALL)
_NUMBERED = re.compile(r"(.*?)([0-9]+)([^0-9]*)", re.DOTALL)


@dataclass(frozen=True)
class Pattern:
    """Files named `prefix`, a number padded to `digits`, and `suffix`. No `digits` means no number."""

    folder: Path
    prefix: str
    digits: int | None
    suffix: str

    def __str__(self) -> str:
        return f"{self.prefix}{'' if self.digits is None else f'%0{self.digits}d'}{self.suffix}"

    @property
    def format(self) -> str:
        return FORMATS["." + self.suffix.rpartition(".")[2].lower()]

    def file(self, number: int) -> Path:
        written = "" if self.digits is None else str(number).zfill(self.digits)
        return self.folder / f"{self.prefix}{written}{self.suffix}"

    def numbers(self) -> list[int]:
        """Return the numbers of the files that exist, in order."""
        if self.digits is None:
            return [0] if os.path.lexists(self.file(0)) else []
        form = re.compile(f"{re.escape(self.prefix)}([0-9]+){re.escape(self.suffix)}")
        found = (match[1] for name in _names(self.folder) if (match := form.fullmatch(name)))
        return sorted(int(text) for text in found if text == str(int(text)).zfill(self.digits))


def is_sequence(path: Path) -> bool:
    return path.suffix.lower() in FORMATS or path.is_dir()


def parse(path: Path) -> Pattern:
    """Read an image's name or a pattern. A file that exists is never taken for a pattern."""
    match = None if path.is_file() else _PLACEHOLDER.fullmatch(path.name)
    if match is None:
        return Pattern(path.parent, path.stem, None, path.suffix)
    prefix, width, hashes, suffix = match.groups()
    return Pattern(path.parent, prefix, len(hashes) if hashes else int(width or 1), suffix)


def files(path: Path) -> list[Path]:
    """Return the images that are there now."""
    if path.is_dir():
        return [path / name for name in _images(path)]
    pattern = parse(path)
    return [pattern.file(number) for number in pattern.numbers()]


def find_sequence(path: Path) -> tuple[Pattern, range]:
    """Return a source's pattern and numbers, which must have no gap."""
    pattern = _pattern_in(path) if path.is_dir() else parse(path)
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


def _pattern_in(folder: Path) -> Pattern:
    images = _images(folder)
    widths = defaultdict(list)
    for name in map(Path, images):
        if match := _NUMBERED.fullmatch(name.stem):
            widths[match[1], match[3] + name.suffix].append(len(match[2]))
    found = [Pattern(folder, prefix, min(digits), suffix) for (prefix, suffix), digits in widths.items()]
    if len(found) > 1:
        listed = ", ".join(map(str, found[:3]))
        raise MediaError(f"{folder}: holds {len(found)} sequences ({listed}); give the pattern of one")
    if not found and len(images) == 1:
        return parse(folder / images[0])
    if not found:
        raise MediaError(
            f"{folder}: holds no numbered DPX, Cineon, TIFF, PNG, EXR or JPEG files; check the path"
        )
    if len(found[0].numbers()) < sum(map(len, widths.values())):
        raise MediaError(f"{folder}: its numbers are padded in more than one way; rename the files alike")
    return found[0]


def _images(folder: Path) -> list[str]:
    return [name for name in _names(folder) if name[0] != "." and Path(name).suffix.lower() in FORMATS]


def _names(folder: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except (FileNotFoundError, NotADirectoryError):
        return []
