"""The ways in which values are written in flags, manifests and Python calls.

Each function turns what a user wrote into what the item's model validates, and passes on anything
it does not recognise, for the model to judge.
"""

import os
import re
from collections.abc import Mapping
from fractions import Fraction
from numbers import Number
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator

from vinbatch.job.files import join_path
from vinbatch.job.storage.path import S3Path, as_path

FRAME_NUMBER = re.compile(r"%\d*d|#{2,}|(?<=[._])#(?=\.)")  # in the name of a sequence
WINDOWS_ROOT = re.compile(r"[A-Za-z]:\\|\\\\")  # a drive or a share

_NUMBER = r"\s*(-?\d+)\s*"
_BOX = re.compile(",".join([_NUMBER] * 4) + r"(?:@\s*(\d+)\s*(?:([-\u2013])\s*(\d*)\s*)?)?")
_TRACK = re.compile(r"\s*(\d+)\s*:(.+)", re.DOTALL)
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_BETWEEN_VALUES = re.compile(r"[;|\n]")
_NTSC_RATES = [Fraction(1000 * whole, 1001) for whole in (18, 24, 30, 48, 60, 120)]

# The type of a model's field that holds a path. pydantic alone would make a local one of every path.
StoredPath = Annotated[Path, AfterValidator(as_path)]


def parse_path(value: object, base: Path | None) -> Path:
    """Return the path that `value` names, from `base` if it is relative."""
    if isinstance(value, S3Path):
        return value
    if not isinstance(value, str | os.PathLike) or not (text := os.fspath(value)) or "\0" in text:
        raise ValueError(f"{value!r} is not a path")
    if isinstance(path := as_path(text), S3Path) or base is None:
        return path
    if _URL.match(text):
        raise ValueError(f"'{text}' is a URL; only local files and s3:// are read and written")
    if WINDOWS_ROOT.match(text):
        raise ValueError(f"'{text}' is a Windows drive or share; give the path on this machine")
    path = join_path(base, os.path.expanduser(text))  # noqa: PTH111 - pathlib's refuses a file "~old.mov"
    if ".." not in path.parts:
        return path
    # Where ".." leads depends on the links before it. Links after it keep the names they were given.
    after = len(path.parts) - path.parts[::-1].index("..")
    return Path(os.path.realpath(Path(*path.parts[:after])), *path.parts[after:])


def parse_box(value: Any) -> Any:
    """Read `X,Y,W,H`, with `@FIRST-LAST`, `@FIRST-` or `@FRAME` after it, or four numbers."""
    if _is_one_box(value):
        value = ",".join(map(str, value))
    if not isinstance(value, str | Number | list | tuple):
        return value
    if not (match := _BOX.fullmatch(str(value))):
        raise ValueError(f"'{value}' is not a box; write X,Y,W,H or X,Y,W,H@FIRST-LAST in whole pixels")
    x, y, width, height, first, dash, last = match.groups()
    last = (last or None) if dash else first
    return {"x": x, "y": y, "width": width, "height": height, "first": first or 0, "last": last}


def parse_boxes(value: Any) -> list[Any]:
    """Split the box setting into a list of single boxes, not yet parsed."""
    boxes = [value] if _is_one_box(value) else as_list(value)
    return [part for box in boxes for part in _split_text(box, _BETWEEN_VALUES)]


def parse_track(value: Any) -> Any:
    """Read `FRAME:MASK`, `FRAME:X,Y,W,H` or a pair of frame and outline."""
    if isinstance(value, list | tuple) and len(value) == 2:
        return {"frame": value[0], "outline": value[1]}
    if not isinstance(value, str | Number | os.PathLike):
        return value
    if not (match := _TRACK.fullmatch(str(value))):
        raise ValueError(f"'{value}' names no frame; write FRAME:MASK or FRAME:X,Y,W,H")
    return {"frame": match[1], "outline": match[2].strip()}


def parse_plate(value: Any) -> Any:
    """Read `FRAME:IMAGE` or a pair of frame and image."""
    if isinstance(value, list | tuple) and len(value) == 2:
        return {"frame": value[0], "image": value[1]}
    if not isinstance(value, str | Number | os.PathLike):
        return value
    if not (match := _TRACK.fullmatch(str(value))):
        raise ValueError(f"'{value}' names no frame; write FRAME:IMAGE")
    return {"frame": match[1], "image": match[2].strip()}


def parse_tracks(value: Any) -> list[Any]:
    """Split the track or plate setting into a list of single ones, not yet parsed."""
    is_pair = isinstance(value, list | tuple) and len(value) == 2 and str(value[0]).isdigit()
    tracks = [value] if is_pair else as_list(value)
    return [part for track in tracks for part in _split_text(track, r"[;|\n](?=\s*\d+\s*:)")]


def is_file_outline(outline: object) -> bool:
    """Return whether a track's outline names a mask file and not an X,Y,W,H box."""
    if isinstance(outline, str):
        return not re.fullmatch(r"[-\d\s.@]*,[-\d\s.,@]*", outline)
    return isinstance(outline, os.PathLike)


def parse_frame_list(value: Any) -> list[tuple[int, int]]:
    """Read `10,25-26`, or a list of such parts or of pairs, as sorted first and last frames."""
    runs = set()
    for entry in as_list(value):
        text = "-".join(map(str, entry)) if isinstance(entry, list | tuple) else str(entry)
        for part in _split_text(re.sub(r"\s*[-\u2013]\s*", "-", text), r"[,;|\s]"):
            if not (match := re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", part)):
                raise ValueError(f"'{part}' is not a frame number; write a list such as 10,25-26")
            first, last = int(match[1]), int(match[2] or match[1])
            if last < first:
                raise ValueError(f"'{part}' ends before it starts; write FIRST-LAST")
            runs.add((first, last))
    return sorted(runs)


def parse_words(value: Any) -> list[str]:
    """Read `dirt,hair` or a list of such, in lower case and without repeats."""
    words = [word for part in as_list(value) for word in _split_text(str(part).lower(), r"[,;|+\s]")]
    return list(dict.fromkeys(words))


def parse_settings(value: Any) -> dict[str, str]:
    """Read a mapping, `KEY=VALUE`, `KEY=VALUE; KEY=VALUE` or a list of these."""
    settings = {}
    for entry in as_list(value):
        if isinstance(entry, Mapping):
            settings.update({str(key): _setting_text(key, text) for key, text in entry.items()})
            continue
        for pair in _split_text(str(entry), r"[;|\s](?=\s*[A-Za-z][\w-]*\s*=)"):
            key, equals, text = pair.rstrip(";,").partition("=")
            if not (equals and key.strip()):
                raise ValueError(f"'{pair}' is not KEY=VALUE")
            settings[key.strip()] = text.strip()
    return settings


def parse_rate(value: Any) -> Fraction:
    """Read `25`, `24000/1001` or `23.976`; the usual roundings of NTSC rates mean the exact ones."""
    text = str(value).strip().lower().removesuffix("fps").replace(" ", "").replace(",", ".")
    if not re.fullmatch(r"\d{1,9}(\.\d{0,20}|/[1-9]\d{0,9})?", text) or not 0 < Fraction(text) <= 1000:
        raise ValueError(f"'{value}' is not a frame rate up to 1000; write 24, 23.976 or 24000/1001")
    rate = Fraction(text)
    if "/" in text:
        return rate
    return next((exact for exact in _NTSC_RATES if abs(exact - rate) < 0.005), rate)


def parse_decimal(value: Any) -> Any:
    """Convert a decimal comma to a point and a percentage to a fraction, as spreadsheets write them."""
    if not isinstance(value, str):
        return value
    text = value.strip().replace(",", ".")
    return float(text[:-1]) / 100 if re.fullmatch(r"\d+(\.\d*)?\s*%", text) else text


def as_list(value: Any) -> list[Any]:
    """Return a list, tuple or set as a list, and wrap any other value in one."""
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    return list(value) if isinstance(value, list | tuple) else [value]


def _split_text(value: Any, separator: str | re.Pattern[str]) -> list[Any]:
    """Split a string at a pattern into trimmed, non-empty parts. Wrap any other value in a list."""
    if not isinstance(value, str):
        return [value]
    return [part.strip() for part in re.split(separator, value) if part.strip()]


def _is_one_box(value: object) -> bool:
    """Return whether a list holds the numbers of a single box, and not several boxes."""
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and all(isinstance(part, str | Number) and "," not in str(part) for part in value)
    )


def _setting_text(key: object, value: object) -> str:
    """Return a parameter's value as a string, or raise ValueError if it is not a single value."""
    if value is None or isinstance(value, Mapping | list | tuple):
        raise ValueError(f"'{key}' needs one value")
    return str(value).lower() if isinstance(value, bool) else str(value)
