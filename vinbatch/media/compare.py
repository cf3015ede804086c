"""Comparing what two files say about their pictures."""

from vinbatch.media.reel import Header
from vinbatch.media.tags import BOTTOM_FIRST, Tags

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
    unstated = Tags()
    lost = [
        name
        for tag, name in _TAG_NAMES.items()
        if getattr(source.tags, tag) not in (getattr(unstated, tag), getattr(output.tags, tag))
    ]
    kept = {
        "rotation": (source.quarter_turns, source.mirrored) == (output.quarter_turns, output.mirrored),
        "aspect ratio": abs(source.pixel_aspect / output.pixel_aspect - 1) < 1e-3,
        "field order": _fields(source) == _fields(output),
        "timecode": source.timecode in (None, output.timecode),
    }
    return lost + [name for name, same in kept.items() if not same]


def _fields(header: Header) -> tuple[bool, bool]:
    return header.interlaced, header.tags.field_order in BOTTOM_FIRST
