"""Comparing what two files say about their pictures."""

from collections.abc import Collection
from dataclasses import replace

from vinbatch.media.reel import Header
from vinbatch.media.tags import BT601, RGB_MATRIX, UNSPECIFIED, Tags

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
        "field order": source.frame_format.field_order == output.frame_format.field_order,
        "timecode": source.timecode in (None, output.timecode),
    }
    return lost + [name for name, same in kept.items() if not same]


def lost_extras(source: Header, output: Header) -> list[str]:
    """Name the source's extra data that the output lacks, with the first frame of any that starts late."""
    return [
        extra.name + f" (from frame {extra.frame})" * (extra.frame > 0)
        for extra in source.extras
        if not output.extra(extra.kind)
    ]


def describe_lost_changes(source: Header, held: Collection[str] = ()) -> list[str]:
    """Return a warning for each property that changes part-way through the source and is not in `held`."""
    first = source.frame_format.describe()
    outcomes = {
        "picture size": f"such frames are scaled to {first['picture size']}, so all their samples change",
        "pixel format": f"such frames are converted to {first['pixel format']}, so all their samples change",
    }
    return [
        f"the source's {name} changes at frame {frame} (from {first[name]} to {found.describe()[name]}); "
        f"{outcomes.get(name, 'the output cannot hold the change')}; to keep it, split the source there"
        for name, (frame, found) in source.first_changes().items()
        if name not in held
    ]


def _canonical(tags: Tags) -> Tags:
    """BT.601's matrix has two codes, and RGB needs none."""
    return replace(tags, matrix={5: BT601, RGB_MATRIX: UNSPECIFIED}.get(tags.matrix, tags.matrix))
