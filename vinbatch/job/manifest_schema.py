"""The JSON Schema of a manifest, for editors and other tools. Running this module prints it."""

import json
from typing import Any, get_args

from vinbatch.job.item import Box, DetectKind, Item
from vinbatch.job.manifest_files import VERSION
from vinbatch.job.options import RunOptions

Schema = dict[str, Any]

_BOX = r"\d+ *, *\d+ *, *\d+ *, *\d+( *@ *\d+( *- *\d*)?)?"
_KINDS = get_args(DetectKind)


def manifest_schema() -> Schema:
    """Describe the plain spellings. Loading a manifest forgives more, such as other letter case."""
    keys = _properties(Item.model_json_schema())
    for key, schema in _spellings().items():
        keys[key] = {"description": keys[key]["description"], **schema}
    shared = {key: {"$ref": f"#/$defs/item/properties/{key}"} for key in keys}
    sections = {
        "$schema": {"type": "string"},
        "version": {"const": VERSION},
        "defaults": _only(shared | _properties(RunOptions.model_json_schema())),
        "items": {"type": "array", "minItems": 1, "items": {"$ref": "#/$defs/item"}},
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "vinbatch manifest",
        **_only(sections),
        "patternProperties": {"^x-": {"description": "Ignored: a place for YAML anchors."}},
        "required": ["items"],
        "$defs": {"item": _only(keys) | {"required": ["input"]}},
    }


def _spellings() -> dict[str, Schema]:
    """Return the keys that are written otherwise than the model holds them."""
    numbers = {"type": "array", "items": {"type": "integer", "minimum": 0}, "minItems": 4, "maxItems": 4}
    fields = _only(_properties(Box.model_json_schema())) | {"required": ["x", "y", "width", "height"]}
    box = {"anyOf": [_text(f"^{_BOX}$"), numbers, fields]}
    kind = f"({'|'.join(_KINDS)})"
    mapping = {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}}
    settings = {"anyOf": [mapping, _one_or_many(_text("^[^=]+="))]}
    return {
        "mask": {"type": ["string", "null"]},
        "box": _one_or_many(box),
        "track": _one_or_many(_text(r"^\d+:.")),
        "detect": {"anyOf": [_text(f"^{kind}(, *{kind})*$"), {"type": "array", "items": {"enum": _KINDS}}]},
        "set": settings,
        "codec_option": settings,
        "fps": {"anyOf": [{"type": "number", "exclusiveMinimum": 0}, _text(r"^\d+([./]\d+)?$")]},
    }


def _properties(model: Schema) -> dict[str, Schema]:
    return {
        key: {word: value for word, value in schema.items() if word != "title"}
        for key, schema in model["properties"].items()
    }


def _only(properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _one_or_many(one: Schema) -> Schema:
    return {"anyOf": [one, {"type": "array", "items": one}]}


def _text(pattern: str) -> Schema:
    return {"type": "string", "pattern": pattern}


if __name__ == "__main__":
    print(json.dumps(manifest_schema(), indent=2))
