"""Text files and tables as editors and spreadsheets really save them."""

import codecs
import csv
import io
import re
from collections.abc import Collection, Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from vinbatch.job.errors import RefusedError

MAX_TEXT_BYTES = 64 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NON_UTF8_BYTE = re.compile("[\udc80-\udcff]")  # a byte that is not UTF-8
_DELIMITERS = ",;\t|"
_TITLE_ROWS = 30  # how far down the header may be
_HEADER_SEARCH_CHARS = 2**20  # characters in which it is looked for


class CsvRow(NamedTuple):
    """A table's row, numbered as a spreadsheet shows it. Its cells are trimmed."""

    number: int
    cells: list[str]


class CsvTable(NamedTuple):
    """`columns` are the header's cells as normalised keys. No row is blank or shorter than the header."""

    columns: list[str]
    rows: list[CsvRow]


def read_text(path: Path) -> str:
    """Return a file's text with `\\n` line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise RefusedError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    if len(data) > MAX_TEXT_BYTES:
        raise RefusedError(f"{path}: larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB; split it")
    text = _decode(path, data.removeprefix(codecs.BOM_UTF8))
    if "\0" in text:
        raise RefusedError(f"{path}: not a text file; save it as UTF-8 text")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


@lru_cache(maxsize=256)
def normalise_key(name: str) -> str:
    """Return a key in lower case with underscores, so that `Invert mask` and `--invert-mask` are equal."""
    return re.sub(r"[\s_-]+", "_", name.replace("\u200b", "").lower()).strip("_")


def read_table(path: Path, known: Collection[str]) -> CsvTable:
    """Read a CSV file, whatever its delimiter, from the row that names most of the `known` columns."""
    table = find_table(path, read_text(path), known)
    if table is None:
        raise RefusedError(f"{path}: no header row; name the columns, such as {', '.join(list(known)[:3])}")
    return table


def find_table(path: Path, text: str, known: Collection[str]) -> CsvTable | None:
    """Return the table in the `text` of `path`, or None if no row names any `known` column."""
    best, delimiter, header = (0, 0), ",", None
    for candidate in _DELIMITERS:
        for row in islice(
            _read_rows(path, text[:_HEADER_SEARCH_CHARS], candidate, strict=False), _TITLE_ROWS
        ):
            score = sum(normalise_key(cell) in known for cell in row.cells), sum(map(bool, row.cells))
            if score[0] > best[0] or (score > best and header and row.number == header.number):
                best, delimiter, header = score, candidate, row
    if header is None:
        return None
    columns = [normalise_key(cell) for cell in header.cells]
    rows = [
        CsvRow(number, cells + [""] * (len(columns) - len(cells)))
        for number, cells in _read_rows(path, text, delimiter, strict=True)
        if number > header.number and cells != header.cells
    ]
    return CsvTable(columns, rows)


def _read_rows(path: Path, text: str, delimiter: str, *, strict: bool) -> Iterator[CsvRow]:
    """Yield the rows that hold something. Only with `strict` is broken quoting an error."""
    number = 0
    cells: list[str] = []
    try:
        # Unless a quote is left open, the last row is now an empty one.
        reader = csv.reader(io.StringIO(text + "\n\n"), delimiter=delimiter, skipinitialspace=True)
        for number, cells in enumerate(reader, 1):
            trimmed = [cell.strip().strip("\u200b") for cell in cells]
            if any(trimmed):
                yield CsvRow(number, trimmed)
    except csv.Error:
        number, cells = number + 1, ["too long"]
    if strict and cells:
        raise RefusedError(f"{path}: row {number}: a cell does not end; close its quote")


def _decode(path: Path, data: bytes) -> str:
    """Decode a text file's bytes, detecting UTF-8, UTF-16, UTF-32 or Windows-1252."""
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)]
    if not marked and b"\0" in (start := data[:200]):
        marked = ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    if marked:
        return data.decode(marked[0], "replace")
    text = data.decode("utf-8", "surrogateescape")

    def western(stray: re.Match[str]) -> str:
        letters = stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        # Western languages have no long runs of accented letters, and other code pages cannot be told apart.
        if len(letters) > 3 or "\ufffd" in letters:
            line = text.count("\n", 0, stray.start()) + 1
            raise RefusedError(f"{path}: line {line}: neither UTF-8 nor Windows-1252; save it as UTF-8 text")
        return letters

    return re.sub("[^\0-\x7f]+", lambda run: western(run) if _NON_UTF8_BYTE.search(run[0]) else run[0], text)
