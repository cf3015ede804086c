"""Manifests: many items in one YAML, JSON or CSV file."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from vinbatch.job import globs
from vinbatch.job.errors import RefusedError, unknown
from vinbatch.job.item import Item, describe_faults, make_item
from vinbatch.job.manifest_files import SUFFIXES, ManifestEntry, read_contents
from vinbatch.job.notation import as_list, parse_path
from vinbatch.job.options import RunOptions
from vinbatch.job.paths import PathRegistry
from vinbatch.job.storage.path import S3Path, as_path

MAX_ITEMS = 200_000
MAX_FAULTS = 200  # listed in one refusal

# Settings are merged key by key, as long as they are for the same method or codec.
_SETTINGS = {"set": "method", "codec_option": "codec"}


@dataclass(frozen=True)
class Manifest:
    """`options` holds the keys of `RunOptions` that the manifest's defaults give."""

    items: tuple[Item, ...]
    options: dict[str, object]
    warnings: dict[int, str] = field(default_factory=dict)  # by position of the item that each concerns


@dataclass(frozen=True)
class _LocatedItem:
    """An item with its location in the manifest, such as "item 3 (line 12)"."""

    place: str
    item: Item
    globbed: bool = False


def is_manifest(path: str | os.PathLike[str]) -> bool:
    """Return whether the path has a manifest's extension (YAML, JSON, CSV or TSV) and is not a folder."""
    file = as_path(path)  # a bucket is not asked, so that `submit` needs no credentials
    return file.suffix.lower() in SUFFIXES and (isinstance(file, S3Path) or not file.is_dir())


def load_manifest(path: Path, overrides: Mapping[str, object] | None = None) -> Manifest:
    """Read a manifest, or refuse with every fault listed. No media file is opened.

    `overrides` are item flags from the command line, with paths relative to the current folder.
    They beat the manifest's defaults, but not an item's own keys.
    """
    base = parse_path(path, Path.cwd()).parent
    flags = {key: value for key, value in (overrides or {}).items() if value is not None}
    flags = _validate_keys(flags, Path.cwd())
    written, entries, faults = read_contents(path)
    defaults, options = _split_defaults(written, base, faults)
    placed = list(islice(_make_items(entries, _merge_settings(defaults, flags), base, faults), MAX_ITEMS + 1))
    if len(placed) > MAX_ITEMS:
        raise RefusedError(f"{path}: more than the limit of {MAX_ITEMS:,} items; split it")
    placed, warnings = _without_results(placed)
    faults += _find_path_conflicts(placed)
    if not placed and not faults:
        faults.append("holds no items; list at least one input")
    if len(faults) > MAX_FAULTS:
        faults[MAX_FAULTS:] = ["and more; mend these first"]
    if faults:
        raise RefusedError("\n".join(f"{path}: {fault}" for fault in faults))
    return Manifest(tuple(one.item for one in placed), options, warnings)


def _validate_keys(values: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """Validate and convert some of an item's settings, so that a shared mistake is reported only once."""
    item = make_item({"input": base, **values}, base)
    return {key: getattr(item, key) for key in values}


def _split_defaults(
    written: dict[str, Any], base: Path, faults: list[str]
) -> tuple[dict[str, Any], dict[str, object]]:
    """Return the valid defaults for items, and those for the whole job."""
    defaults: dict[str, Any] = {}
    options: dict[str, object] = {}
    for key, value in written.items():
        try:
            if key in Item.model_fields:
                defaults |= _validate_keys({key: value}, base)
            elif key not in RunOptions.model_fields:
                raise RefusedError(unknown("key", key, [*Item.model_fields, *RunOptions.model_fields]))
            elif value is not None:
                value = parse_path(value, base) if key == "work_dir" else value
                options[key] = getattr(RunOptions.model_validate({key: value}), key)
        except ValidationError as error:
            faults += [f"defaults: {line}" for line in describe_faults(error, RunOptions.model_fields)]
        except ValueError as error:
            faults += [f"defaults: {line}" for line in str(error).splitlines()]
    return defaults, options


def _merge_settings(lower: dict[str, Any], upper: dict[str, Any]) -> dict[str, Any]:
    """Return `lower` overridden by `upper`. Parameters of the same method or codec are merged."""
    values = lower | upper
    for key, owner in _SETTINGS.items():
        if owner in lower and str(values[owner]).strip().lower() != str(lower[owner]):
            values[key] = upper.get(key)
        elif lower.get(key) and upper.get(key):
            values[key] = [*as_list(lower[key]), *as_list(upper[key])]
    return values


def _make_items(
    entries: list[ManifestEntry], defaults: dict[str, Any], base: Path, faults: list[str]
) -> Iterator[_LocatedItem]:
    """Yield the valid items of the entries, with defaults applied and globs expanded. Errors go to
    `faults`.
    """
    if len(entries) > MAX_ITEMS:
        faults.append(f"more than the limit of {MAX_ITEMS:,} items; split it")
        return
    for place, values in entries:
        if len(faults) > MAX_FAULTS:
            return
        for key in [key for key in values if key in RunOptions.model_fields]:
            faults.append(f"{place}: '{key}' holds for the whole job; move it to 'defaults'")
            del values[key]
        try:
            yield from _expand_item(place, make_item(_merge_settings(defaults, values), base), base)
        except RefusedError as error:
            faults += [f"{place}: {line}" for line in str(error).splitlines()]


def _expand_item(place: str, item: Item, base: Path) -> Iterator[_LocatedItem]:
    """Yield the item, or one for each match of its glob, with `{stem}` and `{parent}` filled in."""
    if not globs.is_glob(item.input, base):
        yield _LocatedItem(place, globs.fill_placeholders(item, item.input))
        return
    if not (sources := sorted(islice(globs.expand_glob(item.input, base), MAX_ITEMS + 1))):
        raise RefusedError(f"input: nothing matches {item.input}; paths start from the manifest's folder")
    for source in sources:
        yield _LocatedItem(place, globs.fill_placeholders(item, source), globbed=True)


def _without_results(placed: list[_LocatedItem]) -> tuple[list[_LocatedItem], dict[int, str]]:
    """Leave out glob matches that an item writes. Return a warning for each, by that item's position."""
    items = [one.item for one in placed]
    results = {path for item in items for path in (item.output, item.save_masks) if path != item.input}
    skipped = {one.item.input: one.place for one in placed if one.globbed and one.item.input in results}
    kept = [one for one in placed if not (one.globbed and one.item.input in skipped)]
    writers = {
        path: number for number, one in enumerate(kept) for path in (one.item.output, one.item.save_masks)
    }
    warnings: dict[int, str] = {}
    for path, place in skipped.items():
        number = writers.get(path, 0)
        line = (
            f"{path}: matches the input of {place}, but is not repaired because it is also an item's output"
        )
        warnings[number] = f"{warnings[number]}; {line}" if number in warnings else line
    return kept, warnings


def _find_path_conflicts(placed: list[_LocatedItem]) -> list[str]:
    """Return a message for each item that writes to another item's output or source."""
    readers, writers = PathRegistry[_LocatedItem](), PathRegistry[_LocatedItem]()
    for one in placed:
        readers.add(one.item.input, one)
    faults = []
    for one in placed:
        for key, path in one.item.written().items():
            named = getattr(one.item, key)
            if (other := writers.owner_of(path) or one) is not one:
                advice = "put {stem} or {parent} in it" if other.place == one.place else "give each its own"
                faults.append(
                    f"{one.place}: {key} {named} is also written for {other.item.input.name} "
                    f"in {other.place}; {advice}"
                )
                continue
            writers.add(path, one)
            if (reader := readers.owner_of(path) or one) is not one:
                faults.append(f"{one.place}: {key} {named} is the input of {reader.place}; choose another")
    return faults
