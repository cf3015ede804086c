"""Manifests: many items in one YAML, JSON or CSV file."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from vinbatch.job import globs
from vinbatch.job.errors import RefusedError
from vinbatch.job.item import Item, describe_faults, make_item
from vinbatch.job.manifest_files import SUFFIXES, Entry, read_contents
from vinbatch.job.notation import listed, parse_path
from vinbatch.job.options import RunOptions
from vinbatch.job.places import Places
from vinbatch.job.spelling import unknown

MAX_ITEMS = 200_000
MAX_FAULTS = 200  # listed in one refusal

# Settings are merged key by key, as long as they are for the same method or codec.
_SETTINGS = {"set": "method", "codec_option": "codec"}


@dataclass(frozen=True)
class Manifest:
    """`options` holds the keys of `RunOptions` that the manifest's defaults give."""

    items: tuple[Item, ...]
    options: dict[str, object]


@dataclass(frozen=True)
class _Placed:
    place: str
    item: Item
    globbed: bool = False


def is_manifest(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in SUFFIXES and not Path(path).is_dir()


def load_manifest(path: Path, overrides: Mapping[str, object] | None = None) -> Manifest:
    """Read a manifest, or refuse with every fault listed. No media file is opened.

    `overrides` are item flags from the command line, with paths relative to the current folder.
    They beat the manifest's defaults, but not an item's own keys.
    """
    base = parse_path(path, Path.cwd()).parent
    flags = {key: value for key, value in (overrides or {}).items() if value is not None}
    flags = _checked(flags, Path.cwd())
    written, entries, faults = read_contents(path)
    defaults, options = _split_defaults(written, base, faults)
    placed = list(islice(_items(entries, _merged(defaults, flags), base, faults), MAX_ITEMS + 1))
    if len(placed) > MAX_ITEMS:
        raise RefusedError(f"{path}: more than the limit of {MAX_ITEMS:,} items; split it")
    placed = _without_results(placed)
    faults += _clashes(placed)
    if not placed and not faults:
        faults.append("holds no items; list at least one input")
    if len(faults) > MAX_FAULTS:
        faults[MAX_FAULTS:] = ["and more; mend these first"]
    if faults:
        raise RefusedError("\n".join(f"{path}: {fault}" for fault in faults))
    return Manifest(tuple(one.item for one in placed), options)


def _checked(values: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """Validate some of an item's keys, so that a fault in them is told once and not for each item."""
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
                defaults |= _checked({key: value}, base)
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


def _merged(lower: dict[str, Any], upper: dict[str, Any]) -> dict[str, Any]:
    values = lower | upper
    for key, owner in _SETTINGS.items():
        if owner in lower and str(values[owner]).strip().lower() != str(lower[owner]):
            values[key] = upper.get(key)
        elif lower.get(key) and upper.get(key):
            values[key] = [*listed(lower[key]), *listed(upper[key])]
    return values


def _items(
    entries: list[Entry], defaults: dict[str, Any], base: Path, faults: list[str]
) -> Iterator[_Placed]:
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
            yield from _expanded(place, make_item(_merged(defaults, values), base), base)
        except RefusedError as error:
            faults += [f"{place}: {line}" for line in str(error).splitlines()]


def _expanded(place: str, item: Item, base: Path) -> Iterator[_Placed]:
    if not globs.is_glob(item.input, base):
        yield _Placed(place, globs.named_after(item, item.input))
        return
    if not (sources := sorted(islice(globs.matches(item.input, base), MAX_ITEMS + 1))):
        raise RefusedError(f"input: nothing matches {item.input}; paths start from the manifest's folder")
    for source in sources:
        yield _Placed(place, globs.named_after(item, source), globbed=True)


def _without_results(placed: list[_Placed]) -> list[_Placed]:
    """Leave out what a glob matches only because an earlier run of this manifest wrote it."""
    items = [one.item for one in placed]
    results = {path for item in items for path in (item.output, item.save_masks) if path != item.input}
    return [one for one in placed if not (one.globbed and one.item.input in results)]


def _clashes(placed: list[_Placed]) -> list[str]:
    """Find items that write to one place, or to another's source."""
    readers, writers = Places[_Placed](), Places[_Placed]()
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
