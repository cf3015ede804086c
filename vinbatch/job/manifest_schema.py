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
    """Return the JSON Schema of a manifest. Loading accepts more, such as other letter case."""
    keys = _properties(Item.model_json_schema())
    for key, schema in _notation_schemas().items():
        keys[key] = {"description": keys[key]["description"], **schema}
    shared = {key: {"$ref": f"#/$defs/item/properties/{key}"} for key in keys}
    sections = {
        "$schema": {"type": "string"},
        "version": {"const": VERSION},
        "defaults": _closed_object(shared | _properties(RunOptions.model_json_schema())),
        "items": {"type": "array", "minItems": 1, "items": {"$ref": "#/$defs/item"}},
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "vinbatch manifest",
        **_closed_object(sections),
        "patternProperties": {"^x-": {"description": "Ignored: a place for YAML anchors."}},
        "required": ["items"],
        "$defs": {"item": _closed_object(keys) | {"required": ["input"]}},
    }


def _notation_schemas() -> dict[str, Schema]:
    """Return the schemas of keys that users write in a short notation, such as boxes and frame rates."""
    numbers = {"type": "array", "items": {"type": "integer", "minimum": 0}, "minItems": 4, "maxItems": 4}
    fields = _closed_object(_properties(Box.model_json_schema())) | {
        "required": ["x", "y", "width", "height"]
    }
    box = {"anyOf": [_string_matching(f"^{_BOX}$"), numbers, fields]}
    kind = f"({'|'.join(_KINDS)})"
    mapping = {"type": "object", "additionalProperties": {"type": ["string", "number", "boolean"]}}
    settings = {"anyOf": [mapping, _one_or_many(_string_matching("^[^=]+="))]}
    return {
        "mask": {"type": ["string", "null"]},
        "box": _one_or_many(box),
        "ignore": _one_or_many(box),
        "text_region": _one_or_many(box),
        "replace_frames": _one_or_many({"type": ["string", "integer"]}),
        "track": _one_or_many(_string_matching(r"^\d+:.")),
        "plate": _one_or_many(_string_matching(r"^\d+:.")),
        "detect": {
            "anyOf": [_string_matching(f"^{kind}(, *{kind})*$"), {"type": "array", "items": {"enum": _KINDS}}]
        },
        "set": settings,
        "codec_option": settings,
        "fps": {"anyOf": [{"type": "number", "exclusiveMinimum": 0}, _string_matching(r"^\d+([./]\d+)?$")]},
    }


def _properties(model: Schema) -> dict[str, Schema]:
    """Return a pydantic JSON Schema's properties without their titles."""
    return {
        key: {word: value for word, value in schema.items() if word != "title"}
        for key, schema in model["properties"].items()
    }


def _closed_object(properties: Schema) -> Schema:
    """Return the schema of an object that has these properties and no others."""
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _one_or_many(one: Schema) -> Schema:
    """Return a schema that accepts one such value or a list of them."""
    return {"anyOf": [one, {"type": "array", "items": one}]}


def _string_matching(pattern: str) -> Schema:
    """Return the schema of a string that matches the regular expression."""
    return {"type": "string", "pattern": pattern}


if __name__ == "__main__":
    print(json.dumps(manifest_schema(), indent=2))
