"""Which files make up a mask, and which frame each of them is for."""

import os
import re
from pathlib import Path

from vinbatch.job.errors import RefusedError
from vinbatch.job.notation import FRAME_NUMBER
from vinbatch.job.storage.path import S3Path
from vinbatch.media.reel import Header

FILM_SUFFIXES = (".dpx", ".exr")
IMAGE_SUFFIXES = (
    *(".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pbm", ".pgm", ".ppm", ".tga"),
    *FILM_SUFFIXES,
)


def list_masks(path: Path) -> list[Path]:
    """Return the file that `path` is, or the images of the folder or pattern that it names."""
    try:
        if path.is_file():
            return [path]
        folder, wanted = (
            (path, re.compile(r"[^.].*")) if path.is_dir() else (path.parent, _pattern_regex(path.name))
        )
        found = folder.entries() if isinstance(folder, S3Path) else os.listdir(folder)  # noqa: PTH208 - faster
        names = [name for name in found if wanted.fullmatch(name)]
    except OSError as error:
        raise RefusedError(f"{path}: cannot read the mask: {error.strerror}; check the path") from None
    if not (images := sorted(name for name in names if name.lower().endswith(IMAGE_SUFFIXES))):
        cause = "the folder holds no images" if folder == path else "no such file, folder or images"
        raise RefusedError(f"{path}: cannot read the mask: {cause}; check the path")
    return [folder / name for name in images]


def index_by_number(files: list[Path]) -> dict[int, Path]:
    """Return `files` by the frame number in their names. Of several numbers, the last that varies counts."""
    numbers = [re.findall("[0-9]+", file.name) for file in files]
    if unnumbered := [file for file, found in zip(files, numbers, strict=True) if not found]:
        raise RefusedError(
            f"{unnumbered[0]}: no frame number in its name; number it, move it out of the folder, "
            "or give this file itself as the mask of every frame"
        )
    places = range(-1, -1 - min(map(len, numbers)), -1)
    place = max(places, key=lambda n: (len({found[n] for found in numbers}) > 1, len(numbers[0][n])))
    numbered: dict[int, Path] = {}
    for file, found in zip(files, numbers, strict=True):
        if (other := numbered.setdefault(int(found[place]), file)) is not file:
            raise RefusedError(f"{file}: {other.name} has the same frame number; remove one of them")
    return dict(sorted(numbered.items()))


def find_first_number(path: Path, numbers: list[int], header: Header, frames: int) -> tuple[int, str | None]:
    """Return the file number that belongs to frame 0, and a warning if that is uncertain.

    `numbers` are the mask files' numbers, in rising order. Raise RefusedError if they cannot be matched
    to the frames.
    """
    count, low, high = len(numbers), numbers[0], numbers[-1]
    unbroken = high - low + 1 == count
    if unbroken and count == frames:
        return low, None
    fitting = [start for start in (header.first_number, 0) if start <= low and high < start + frames]
    from_the_start = unbroken and low in (0, 1, header.first_number)
    if count > frames or (from_the_start and 2 * count >= frames):
        advice = "remove the extra ones" if count > frames else "add black ones for frames without a hole"
        raise RefusedError(f"{path}: {count} masks for the {frames} frames of {header.path.name}; {advice}")
    if not fitting:
        raise RefusedError(
            f"{path}: masks are numbered {low} to {high}, but the frames of {header.path.name} are "
            f"{header.first_number} to {header.first_number + frames - 1}; name each after its frame"
        )
    if from_the_start and count > 1:
        return fitting[0], f"{path}: the masks stop at number {high}; later frames have none"
    if len(set(fitting)) > 1:
        return fitting[0], f"{path}: masks are matched to the source's file numbers, from {fitting[0]}"
    return fitting[0], None


def _pattern_regex(name: str) -> re.Pattern[str]:
    """Compile `%05d.png`, `####.png` or `*.png` to a regular expression that skips hidden files."""
    parts = [".*".join(map(re.escape, part.split("*"))) for part in FRAME_NUMBER.split(name)]
    return re.compile(r"(?!\.)" + "[0-9]+".join(parts))
