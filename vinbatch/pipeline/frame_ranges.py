"""Arithmetic on half-open frame ranges, and splitting shots into segments."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

DEFAULT_SEGMENT_FRAMES = 200

# Holes closer than this share a segment, since opening one costs more than passing a few frames.
_MIN_GAP_FRAMES = 24


def intersect_ranges(one: range, other: range) -> range:
    """Return the frames that lie in both ranges."""
    return range(max(one.start, other.start), min(one.stop, other.stop))


def pad_range(frames: range, before: int, after: int, within: range) -> range:
    """Extend a range by `before` and `after` frames, and clip it to `within`."""
    return intersect_ranges(range(frames.start - before, frames.stop + after), within)


def merge_ranges(ranges: Iterable[range], gap: int = 0) -> list[range]:
    """Join ranges that overlap or lie no more than `gap` frames apart."""
    joined: list[range] = []
    for frames in sorted(filter(None, ranges), key=lambda frames: frames.start):
        if joined and frames.start - joined[-1].stop <= gap:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, frames.stop))
        else:
            joined.append(frames)
    return joined


def split_evenly(frames: range, limit: int) -> list[range]:
    """Split a range into the fewest parts of at most `limit` frames, of nearly equal length."""
    count = -(-len(frames) // limit)
    return [frames[len(frames) * part // count : len(frames) * (part + 1) // count] for part in range(count)]


def shots_between_cuts(cuts: Iterable[int], frames: int) -> list[range]:
    """Return the frame range of each shot, given the cuts and the reel's frame count."""
    edges = sorted({0, frames, *(cut for cut in cuts if 0 < cut < frames)})
    return [range(start, stop) for start, stop in pairwise(edges)]


def split_shot(
    shot: range, hole_ranges: Iterable[range], reach: int, limit: int
) -> Iterator[tuple[range, range | None]]:
    """Yield the segments of a shot, each with the frames that its repair may read, or None if it has no hole.

    That range, the scope, ends `reach` frames past the holes. So a repair does not depend on cuts or holes
    beyond it.
    """
    done = shot.start
    for holes in merge_ranges(
        (intersect_ranges(frames, shot) for frames in hole_ranges), max(reach, _MIN_GAP_FRAMES)
    ):
        yield from ((part, None) for part in split_evenly(range(done, holes.start), limit))
        scope = pad_range(holes, reach, reach, shot)
        yield from ((part, scope) for part in split_evenly(holes, limit))
        done = holes.stop
    yield from ((part, None) for part in split_evenly(range(done, shot.stop), limit))
