"""Ruling out cuts while decoding few frames.

Decoding FFV1 costs about as much as encoding it, so a full scan would add half to a job. But the
size of a losslessly coded frame follows its content closely. Where sizes hold steady and the
pictures at both ends show one scene, the frames between them need not be looked at.
"""

from collections.abc import Callable
from contextlib import closing
from functools import lru_cache

import numpy as np

from vinbatch.media.reel import Reel
from vinbatch.pipeline.splitting import merged, overlap
from vinbatch.pipeline.thumbnails import Thumbnail, unexplained

_LEAST_PIXELS = 900_000  # smaller pictures are cheap enough to scan whole
_STRIDE = 12
_STEADY = 0.01  # change in size from one frame to the next
_ONE_SCENE = 0.25  # of change that motion does not explain


def may_hold_cuts(reel: Reel, frames: range, tick: Callable[[], None]) -> list[range]:
    """Return the stretches of `frames` that need a full scan, whatever chunk they are asked in."""
    sizes = reel.lossless_sizes() if reel.header.width * reel.header.height >= _LEAST_PIXELS else None
    if sizes is None:
        return [frames]

    @lru_cache(1)
    def thumbnail(frame: int) -> Thumbnail:
        tick()
        with closing(reel.read(range(frame, frame + 1))) as pictures:
            return Thumbnail(next(pictures))

    def is_calm(first: int, last: int) -> bool:
        steps = np.abs(np.diff(np.log(sizes[first : last + 1])))
        return steps.max() < _STEADY and unexplained(thumbnail(first), thumbnail(last)) < _ONE_SCENE

    firsts = range(max(frames.start - 1, 0) // _STRIDE * _STRIDE, frames.stop - 1, _STRIDE)
    ends = ((first, min(first + _STRIDE, reel.frames - 1)) for first in firsts)
    return merged(
        overlap(range(first + 1, last + 1), frames) for first, last in ends if not is_calm(first, last)
    )
