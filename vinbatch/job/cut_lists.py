"""Known cuts, from a list of frame numbers, a PySceneDetect CSV, an EDL or an OTIO timeline."""

import re
from fractions import Fraction
from pathlib import Path

from vinbatch.job.edit_lists import is_edl, read_edl_cuts, read_otio_cuts
from vinbatch.job.errors import RefusedError
from vinbatch.job.text import CsvTable, find_table, read_text

_COLUMNS = ("start_frame", "first_frame", "frame", "frames", "cut", "cuts")
_WHOLE = re.compile(r"(\d{1,12})(?:\.0{1,2})?")
_FORMATS = "give frame numbers, a PySceneDetect scene list, a CMX 3600 EDL or an OTIO file"


def read_cuts(path: Path, *, rate: Fraction, frames: int, timecode: str | None) -> list[int]:
    """Return the first frame of every shot but the first, in rising order.

    `rate`, `frames` and `timecode` are the source's. The format is told from the file's content.
    """
    text = read_text(path)
    if '"OTIO_SCHEMA"' in text or path.suffix.lower() == ".otio":
        cuts = read_otio_cuts(path, text, rate=rate, frames=frames, timecode=timecode)
    elif path.suffix.lower() == ".edl" or is_edl(text):
        cuts = read_edl_cuts(path, text, rate=rate, frames=frames, timecode=timecode)
    elif table := find_table(path, text, _COLUMNS):
        cuts = _cuts_from_table(path, table)
    else:
        cuts = _cuts_from_numbers(path, text)
    if beyond := [cut for cut in cuts if cut > frames]:
        raise RefusedError(
            f"{path}: has a cut at frame {min(beyond)}, but the source's frames are 0 to {frames - 1}; "
            "check that the list belongs to this source"
        )
    return sorted({cut for cut in cuts if 0 < cut < frames})


def _cuts_from_table(path: Path, table: CsvTable) -> list[int]:
    """Return the zero-based frame numbers in a CSV table's column of cuts."""
    name = next(name for name in _COLUMNS if name in table.columns)
    column = table.columns.index(name)
    for number, cells in table.rows:
        if any(cells[len(table.columns) :]):
            raise RefusedError(f"{path}: row {number}: more cells than columns; give one cut a row")
    starts = [_parse_frame_number(row.cells[column], f"{path}: row {row.number}") for row in table.rows]
    # PySceneDetect counts from 1 since its version 0.6, and from 0 before.
    first = int(name == "start_frame" and "scene_number" in table.columns and 0 not in starts)
    return [start - first for start in starts]


def _cuts_from_numbers(path: Path, text: str) -> list[int]:
    """Return the frame numbers of a plain text list, skipping comments and a title line."""
    lines: list[list[int]] = []
    for number, line in enumerate(text.split("\n"), 1):
        words = re.findall(r"""[^\s,;\[\]"']+""", line.partition("#")[0])
        is_title = not lines and words and words[0][0].isalpha()
        if words and not is_title:
            lines.append([_parse_frame_number(word, f"{path}: line {number}") for word in words])
    cuts = [cut for line in lines for cut in line]
    if not cuts and re.search(r"(?m)^\s*\w", text):
        raise RefusedError(f"{path}: holds no frame numbers; {_FORMATS}")
    if len(cuts) > len(lines) > 1 and (cuts != sorted(cuts) or len(set(map(len, lines))) == 1):
        raise RefusedError(
            f"{path}: looks like a table, or numbers with thousands separators; "
            "give one plain number a line, or head the column of cuts 'frame'"
        )
    return cuts


def _parse_frame_number(word: str, where: str) -> int:
    """Read a whole frame number, or raise RefusedError starting with `where`."""
    if not (match := _WHOLE.fullmatch(word)):
        raise RefusedError(f"{where}: '{word:.40}' is not a frame number; {_FORMATS}")
    return int(match[1])
