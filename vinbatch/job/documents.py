"""YAML and JSON documents as plain values, within limits, and with no key given twice."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from vinbatch.job.errors import RefusedError
from vinbatch.job.text import read_text

MAX_DEPTH = 32
MAX_ALIASED = 1_000_000  # values that the aliases of one YAML file stand for

_NULLS = {"", "~", "null", "Null", "NULL"}


class YamlMapping(dict[str, Any]):
    """A YAML mapping that knows the line on which it starts."""

    line: int


def read_json(path: Path) -> Any:
    """Parse a JSON file. Raise RefusedError for invalid JSON or a duplicate key."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(mapping := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise RefusedError(f"{path}: key '{key}' is given twice in one object; remove one")
        return mapping

    text = read_text(path)
    try:
        return json.loads(text, object_pairs_hook=unique)
    except RefusedError:
        raise
    except json.JSONDecodeError as error:
        raise RefusedError(f"{path}: line {error.lineno}: not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise RefusedError(f"{path}: holds a value that is too long or nested too deeply") from None


def read_yaml(path: Path) -> Any:
    """Return the document with every scalar but null as text.

    YAML's own guesses would turn the file `007` into 7, `no` into False and `10:20` into 620.
    """
    events = yaml.parse(read_text(path), Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    try:
        documents = [document for document in _YamlBuilder(path, events).documents() if document is not None]
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        where = f"line {mark.line + 1}: " if mark else ""
        raise RefusedError(
            f"{path}: {where}not valid YAML: {problem or str(error).splitlines()[0]}; "
            "indent with spaces, and quote values that hold any of * { } [ ] % # :"
        ) from None
    if len(documents) > 1:
        raise RefusedError(f"{path}: holds {len(documents)} documents; remove the '---' between them")
    return documents[0] if documents else None


class _YamlBuilder:
    """Builds values from the parser's events, counting what each alias would expand to."""

    def __init__(self, path: Path, events: Iterator[Any]) -> None:
        self._path = path
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = self._aliased = 0

    def documents(self) -> Iterator[Any]:
        """Yield each document of the YAML stream as plain Python values."""
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                yield self._value(event, 0)

    def _value(self, event: Any, depth: int) -> Any:
        """Return the value that starts at this parser event, resolving an alias or recording an anchor."""
        before = self._values
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(event, f"unknown alias '*{event.anchor}'; quote a value that starts with *")
            value, size = self._anchors[event.anchor]
            self._values += size
            self._aliased += size
        else:
            value = self._written(event, depth)
            self._values += 1
            if event.anchor:
                self._anchors[event.anchor] = value, self._values - before
        if self._aliased > MAX_ALIASED:
            raise self._fault(event, f"aliases expand past the limit of {MAX_ALIASED:,} values; use defaults")
        return value

    def _written(self, event: Any, depth: int) -> Any:
        """Return the scalar, list or mapping that starts at this parser event, which is not an alias."""
        if isinstance(event, yaml.ScalarEvent):
            return None if not event.style and event.value in _NULLS else event.value
        if depth >= MAX_DEPTH:
            raise self._fault(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if isinstance(event, yaml.SequenceStartEvent):
            return [self._value(child, depth + 1) for child in self._children()]
        mapping = YamlMapping(self._pairs(depth + 1))
        mapping.line = event.start_mark.line + 1
        return mapping

    def _pairs(self, depth: int) -> dict[str, Any]:
        """Read a YAML mapping's keys and values, applying `<<` merges and refusing duplicate keys."""
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self._children():
            key, value = self._value(event, depth), self._value(next(self._events), depth)
            if not isinstance(key, str):
                raise self._fault(event, "a key must be a word; quote values that hold { or [")
            if key in own and value is not None:
                raise self._fault(event, f"key '{key}' is given twice; keep one, with a list if need be")
            if key != "<<":
                own[key] = value
                continue
            for other in value if isinstance(value, list) else [value]:
                if not isinstance(other, dict):
                    raise self._fault(event, "only mappings can be merged with <<")
                merged = other | merged
        return merged | own

    def _children(self) -> Iterator[Any]:
        """Yield the parser event that starts each element of the current list or mapping."""
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _fault(self, event: Any, cause: str) -> RefusedError:
        """Return a RefusedError that names the file, the event's line and the cause."""
        return RefusedError(f"{self._path}: line {event.start_mark.line + 1}: {cause}")
