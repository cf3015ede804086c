"""The three formats of a manifest, each read into its defaults and its entries."""

import os
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from vinbatch.job.documents import Lined, read_json, read_yaml
from vinbatch.job.errors import RefusedError
from vinbatch.job.item import Item
from vinbatch.job.notation import WINDOWS_ROOT
from vinbatch.job.options import RunOptions
from vinbatch.job.spelling import unknown
from vinbatch.job.text import key_of, read_table

VERSION = 1
SUFFIXES = (".yaml", ".yml", ".json", ".csv", ".tsv")

_PATH_KEYS = ("input", "output", "mask", "track", "protect", "cuts", "save_masks", "work_dir")
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
_SECTIONS = ("version", "defaults", "items")
_REPEATABLE = ("box", "track", "detect", "set", "codec_option")


class Entry(NamedTuple):
    """One item as it is written, and where."""

    place: str
    values: dict[str, Any]


class Contents(NamedTuple):
    defaults: dict[str, Any]
    entries: list[Entry]
    faults: list[str]


def read_contents(path: Path) -> Contents:
    if path.suffix.lower() in (".csv", ".tsv"):
        return _from_table(path)
    return _from_document(path, read_json(path) if path.suffix.lower() == ".json" else read_yaml(path))


def _from_document(path: Path, document: Any) -> Contents:
    if not isinstance(document, dict | list):
        raise RefusedError(f"{path}: holds no items; list them under 'items'")
    sections = (
        {"items": document} if isinstance(document, list) else {key_of(k): document[k] for k in document}
    )
    if (version := sections.get("version", VERSION)) not in (VERSION, f"{VERSION}", f"{VERSION}.0"):
        raise RefusedError(f"{path}: version is {version!r:.40}, but this release reads version {VERSION}")
    faults = [
        f"'{key}' belongs under 'defaults' or in an item"
        if key in Item.model_fields or key in RunOptions.model_fields
        else unknown("key", key, _SECTIONS)
        for key in sections
        if key not in (*_SECTIONS, "$schema") and not key.startswith("x_")
    ]
    defaults = _mapping(path, "defaults", sections.get("defaults") or {}, faults) or {}
    if not isinstance(items := sections.get("items") or [], list):
        return Contents(defaults, [], [*faults, "'items' must be a list; start each item with '- '"])
    entries = []
    for number, item in enumerate(items, 1):
        place = f"item {number}" + (f" (line {item.line})" if isinstance(item, Lined) else "")
        if (values := _mapping(path, place, item, faults)) is not None:
            entries.append(Entry(place, values))
    return Contents(defaults, entries, faults)


def _mapping(path: Path, place: str, written: Any, faults: list[str]) -> dict[str, Any] | None:
    if not isinstance(written, dict):
        faults.append(f"{place}: must be keys with values, such as {{input: a.mov, output: a.mkv}}")
        return None
    values = {key_of(key): value for key, value in written.items()}
    if len(values) < len(written):
        faults.append(f"{place}: one key is given twice, in different spellings; keep one")
    if any(key[:1].isdigit() and values[key] is None for key in values):
        faults.append(f'{place}: inside {{ }} a comma ends a value; quote the box, as in box: "8,8,64,32"')
        return None
    return _with_local_names(values, path.parent)


def _from_table(path: Path) -> Contents:
    columns, rows = read_table(path, Item.model_fields)
    faults = _column_faults(columns)
    entries = []
    for number, cells in rows:
        if cells[0].startswith("#") and not any(cells[1:]):
            continue
        values: dict[str, Any] = {}
        for key, cell in zip(columns, cells, strict=False):
            if cell and key in Item.model_fields:
                values[key] = f"{values[key]};{cell}" if key in values else cell
        if stray := [c for i, c in enumerate(cells) if c and (i >= len(columns) or not columns[i])]:
            faults.append(f"row {number}: '{stray[0]}' is in no named column; quote cells that hold commas")
        elif values:
            entries.append(Entry(f"row {number}", _with_local_names(values, path.parent)))
    return Contents({}, entries, faults)


def _column_faults(columns: list[str]) -> list[str]:
    faults = []
    for key in dict.fromkeys(columns):
        if not key or key in _REMARKS or key.startswith("x_"):
            continue
        if key in RunOptions.model_fields:
            faults.append(f"column '{key}' holds for the whole job; pass --{key.replace('_', '-')} instead")
        elif key not in Item.model_fields:
            faults.append(unknown("column", key, Item.model_fields))
        elif columns.count(key) > 1 and key not in _REPEATABLE:
            faults.append(f"column '{key}' is given twice; keep one")
    return faults


def _with_local_names(values: dict[str, Any], base: Path) -> dict[str, Any]:
    def local(value: Any) -> Any:
        return _local_name(value, base) if isinstance(value, str) else value

    paths = {key: values[key] for key in _PATH_KEYS if key in values}
    return values | {k: [*map(local, v)] if isinstance(v, list) else local(v) for k, v in paths.items()}


def _local_name(text: str, base: Path) -> str:
    """Undo Windows' backslashes and macOS's way of storing accents, unless a file has that very name."""
    if (text.isascii() and "\\" not in text) or WINDOWS_ROOT.match(text):
        return text
    slashed = text.replace("\\", "/")
    spellings = [text, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    return next((name for name in spellings if os.path.lexists(base / name)), slashed)
