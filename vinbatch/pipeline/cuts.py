"""Finding cuts.

PySceneDetect's adaptive detector proposes the frames whose thumbnail changes more than those
around it. A proposal stands if motion explains that change far worse than it does its neighbours'.
Each verdict depends on a few frames either side and on nothing else, so a reel can be scanned in
chunks.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import pairwise, repeat
from statistics import median_low

from vinbatch.media.picture import Picture
from vinbatch.media.reel import Reel
from vinbatch.pipeline.thumbnails import Thumbnail, unexplained

# Part of the key of every stored scan: raise it when the same pictures would give other cuts.
VERSION = 3

_REACH = 4  # changes either side of a proposal that it is compared with
_LEAST = 0.3  # unexplained change at a cut
_LEAD = 0.22  # by which it exceeds what is usual around it
_UNRELATED = 0.7  # change between pictures that share nothing


def find_cuts(reel: Reel, frames: range, *, threads: int, tick: Callable[[], None]) -> list[int]:
    """Return those of `frames` that start a new shot. `tick` is called for every frame read."""
    read = range(max(frames.start - _REACH - 1, 0), min(frames.stop + _REACH, reel.frames))

    def ticking(pictures: Iterable[Picture]) -> Iterator[Picture]:
        for picture in pictures:
            tick()
            yield picture

    with closing(reel.read(read, threads=threads)) as pictures:
        return [cut for cut in cuts_in(ticking(pictures), read.start) if cut in frames]


def cuts_in(pictures: Iterable[Picture], first: int) -> list[int]:
    """Return the cuts between `pictures`, which are numbered from `first`."""
    return [first + index for index, around in _proposals(map(Thumbnail, pictures)) if _is_cut(around)]


def _proposals(thumbnails: Iterator[Thumbnail]) -> Iterator[tuple[int, Sequence[Thumbnail]]]:
    """Yield each proposed frame's index, with the thumbnails of which it starts the second half."""
    from scenedetect import AdaptiveDetector, FrameTimecode

    detector = AdaptiveDetector(
        adaptive_threshold=1.3, min_content_val=4, min_scene_len=0, window_width=_REACH, luma_only=True
    )
    around: deque[Thumbnail] = deque(maxlen=2 * _REACH + 2)
    for count, thumbnail in enumerate(_held_at_both_ends(thumbnails)):
        around.append(thumbnail)
        if detector.process_frame(FrameTimecode(count, 25.0), thumbnail.sheet()):
            yield count - 2 * _REACH, list(around)


def _held_at_both_ends(thumbnails: Iterator[Thumbnail]) -> Iterator[Thumbnail]:
    """Repeat the first and the last, for the detector is blind within its window of either end."""
    if (last := next(thumbnails, None)) is None:
        return
    yield from repeat(last, _REACH + 1)
    for last in thumbnails:
        yield last
    yield from repeat(last, _REACH)


def _is_cut(around: Sequence[Thumbnail]) -> bool:
    before, after = around[: _REACH + 1], around[_REACH + 1 :]
    if (change := unexplained(before[-1], after[0])) < _LEAST:
        return False
    sides = [_changes(side) for side in (before, after) if side[0] is not side[-1]]
    usual = [median_low(changes or [0.0]) for changes in sides] or [0.0]
    if change >= _UNRELATED:
        # One calm side is enough: the other may be a whip pan or a run of very short shots.
        return change - min(usual) >= 2 * _LEAD
    return change - max(usual) >= _LEAD


def _changes(thumbnails: Sequence[Thumbnail]) -> list[float]:
    return [unexplained(one, two) for one, two in pairwise(thumbnails) if not one.repeats(two)]
