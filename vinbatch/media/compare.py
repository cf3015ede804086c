"""Comparing what two files say about their pictures."""

from dataclasses import replace

from vinbatch.media.reel import Header
from vinbatch.media.tags import BOTTOM_FIRST, BT601, RGB_MATRIX, UNSPECIFIED, Tags

_TAG_NAMES = {
    "range": "colour range",
    "matrix": "colour matrix",
    "primaries": "colour primaries",
    "transfer": "transfer function",
    "mastering_display": "HDR mastering display",
    "light_level": "HDR light level",
}


def lost_tags(source: Header, output: Header) -> list[str]:
    """Name what the source states and the output does not."""
    unstated, stated, found = Tags(), _canonical(source.tags), _canonical(output.tags)
    lost = [
        name
        for tag, name in _TAG_NAMES.items()
        if getattr(stated, tag) not in (getattr(unstated, tag), getattr(found, tag))
    ]
    kept = {
        "rotation": (source.quarter_turns, source.mirrored) == (output.quarter_turns, output.mirrored),
        "aspect ratio": abs(source.pixel_aspect / output.pixel_aspect - 1) < 1e-3,
        "field order": _fields(source) == _fields(output),
        "timecode": source.timecode in (None, output.timecode),
    }
    return lost + [name for name, same in kept.items() if not same]


def _canonical(tags: Tags) -> Tags:
    """BT.601's matrix has two codes, and RGB needs none."""
    return replace(tags, matrix={5: BT601, RGB_MATRIX: UNSPECIFIED}.get(tags.matrix, tags.matrix))


def _fields(header: Header) -> tuple[bool, bool]:
    return header.interlaced, header.tags.field_order in BOTTOM_FIRST
