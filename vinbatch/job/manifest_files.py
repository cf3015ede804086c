"""The three formats of a manifest, each read into its defaults and its entries."""

import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from vinbatch.job.documents import YamlMapping, read_json, read_yaml
from vinbatch.job.errors import RefusedError, unknown
from vinbatch.job.files import join_path, name_is_taken
from vinbatch.job.item import Item
from vinbatch.job.notation import WINDOWS_ROOT
from vinbatch.job.options import RunOptions
from vinbatch.job.text import normalise_key, read_table

VERSION = 1
SUFFIXES = (".yaml", ".yml", ".json", ".csv", ".tsv")

_PATH_KEYS = ("input", "output", "mask", "track", "plate", "protect", "cuts", "save_masks", "work_dir")
_COMMENT_COLUMNS = ("note", "notes", "comment", "comments", "remark", "remarks")
_SECTIONS = ("version", "defaults", "items")
_REPEATABLE = ("box", "track", "plate", "detect", "set", "codec_option")


class ManifestEntry(NamedTuple):
    """One item as it is written, and where."""

    place: str
    values: dict[str, Any]


class ManifestContents(NamedTuple):
    """A manifest's defaults and entries before validation, and the problems found while reading it."""

    defaults: dict[str, Any]
    entries: list[ManifestEntry]
    faults: list[str]


def read_contents(path: Path) -> ManifestContents:
    """Read a YAML, JSON or CSV manifest into its defaults and entries, without validating their values."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return _parse_csv(path)
    return _parse_document(path, read_json(path) if path.suffix.lower() == ".json" else read_yaml(path))


def _parse_document(path: Path, document: Any) -> ManifestContents:
    """Split a parsed YAML or JSON manifest into defaults and entries, checking its version and sections."""
    if not isinstance(document, dict | list):
        raise RefusedError(f"{path}: holds no items; list them under 'items'")
    sections = (
        {"items": document}
        if isinstance(document, list)
        else {normalise_key(k): document[k] for k in document}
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
    defaults = _parse_mapping(path, "defaults", sections.get("defaults") or {}, faults) or {}
    if not isinstance(items := sections.get("items") or [], list):
        return ManifestContents(defaults, [], [*faults, "'items' must be a list; start each item with '- '"])
    entries = []
    for number, item in enumerate(items, 1):
        place = f"item {number}" + (f" (line {item.line})" if isinstance(item, YamlMapping) else "")
        if (values := _parse_mapping(path, place, item, faults)) is not None:
            entries.append(ManifestEntry(place, values))
    return ManifestContents(defaults, entries, faults)


def _parse_mapping(path: Path, place: str, written: Any, faults: list[str]) -> dict[str, Any] | None:
    """Return an item's or the defaults' values with normalised keys and paths, or None on a fault."""
    if not isinstance(written, dict):
        faults.append(f"{place}: must be keys with values, such as {{input: a.mov, output: a.mkv}}")
        return None
    values = {normalise_key(key): value for key, value in written.items()}
    if len(values) < len(written):
        faults.append(f"{place}: one key is given twice, in different spellings; keep one")
    if any(key[:1].isdigit() and values[key] is None for key in values):
        faults.append(f'{place}: inside {{ }} a comma ends a value; quote the box, as in box: "8,8,64,32"')
        return None
    return _normalise_paths(values, path.parent)


def _parse_csv(path: Path) -> ManifestContents:
    """Read a CSV or TSV manifest: one entry for each row, with the header's names as keys."""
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
            entries.append(ManifestEntry(f"row {number}", _normalise_paths(values, path.parent)))
    return ManifestContents({}, entries, faults)


def _column_faults(columns: list[str]) -> list[str]:
    """Return a message for each unknown, repeated or job-wide column of a CSV manifest."""
    faults = []
    for key in dict.fromkeys(columns):
        if not key or key in _COMMENT_COLUMNS or key.startswith("x_"):
            continue
        if key in RunOptions.model_fields:
            faults.append(f"column '{key}' holds for the whole job; pass --{key.replace('_', '-')} instead")
        elif key not in Item.model_fields:
            faults.append(unknown("column", key, Item.model_fields))
        elif columns.count(key) > 1 and key not in _REPEATABLE:
            faults.append(f"column '{key}' is given twice; keep one")
    return faults


def _normalise_paths(values: dict[str, Any], base: Path) -> dict[str, Any]:
    """Return the settings with every path among them converted to this machine's spelling."""

    def local(value: Any) -> Any:
        return _normalise_path(value, base) if isinstance(value, str) else value

    paths = {key: values[key] for key in _PATH_KEYS if key in values}
    return values | {k: [*map(local, v)] if isinstance(v, list) else local(v) for k, v in paths.items()}


def _normalise_path(text: str, base: Path) -> str:
    """Convert Windows backslashes and Unicode normalisation to the spelling under which the file exists."""
    if (text.isascii() and "\\" not in text) or WINDOWS_ROOT.match(text):
        return text
    slashed = text.replace("\\", "/")
    spellings = [text, slashed, *(unicodedata.normalize(form, slashed) for form in ("NFC", "NFD"))]
    return next((name for name in spellings if name_is_taken(join_path(base, name))), slashed)
