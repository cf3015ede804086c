"""The arithmetic of frame ranges: shots into segments."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

DEFAULT_SEGMENT_FRAMES = 200

# Holes closer than this share a segment, since opening one costs more than passing a few frames.
_SHORTEST_GAP = 24


def overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def padded(frames: range, before: int, after: int, within: range) -> range:
    return overlap(range(frames.start - before, frames.stop + after), within)


def merged(ranges: Iterable[range], gap: int = 0) -> list[range]:
    """Join ranges that overlap or lie no more than `gap` frames apart."""
    joined: list[range] = []
    for frames in sorted(filter(None, ranges), key=lambda frames: frames.start):
        if joined and frames.start - joined[-1].stop <= gap:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, frames.stop))
        else:
            joined.append(frames)
    return joined


def evenly(frames: range, limit: int) -> list[range]:
    """Split into as few parts of at most `limit` frames as will do, as equal as they can be."""
    count = -(-len(frames) // limit)
    return [frames[len(frames) * part // count : len(frames) * (part + 1) // count] for part in range(count)]


def shots_of(cuts: Iterable[int], frames: int) -> list[range]:
    edges = sorted({0, frames, *(cut for cut in cuts if 0 < cut < frames)})
    return [range(start, stop) for start, stop in pairwise(edges)]


def split_shot(
    shot: range, busy: Iterable[range], reach: int, limit: int
) -> Iterator[tuple[range, range | None]]:
    """Yield segments that tile the shot, each with its scope, or None if it has no hole.

    A scope ends `reach` frames past its holes. So a repair needs no knowledge of cuts beyond that,
    and does not change when holes elsewhere do.
    """
    done = shot.start
    for holes in merged((overlap(frames, shot) for frames in busy), max(reach, _SHORTEST_GAP)):
        yield from ((part, None) for part in evenly(range(done, holes.start), limit))
        scope = padded(holes, reach, reach, shot)
        yield from ((part, scope) for part in evenly(holes, limit))
        done = holes.stop
    yield from ((part, None) for part in evenly(range(done, shot.stop), limit))
