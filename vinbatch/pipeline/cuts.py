"""Finding cuts.

PySceneDetect's adaptive detector proposes the frames whose thumbnail changes more than those
around it. A proposal stands if motion cannot explain the change. Each verdict depends on a few
frames either side and on nothing else, so a reel can be scanned in chunks.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing

import cv2
import numpy as np

from vinbatch.media.picture import Picture
from vinbatch.media.reel import Reel

# Part of the key of every stored scan: raise it when the same pictures would give other cuts.
VERSION = 1

_SIZE = (96, 64)
_MARGIN = 3


def find_cuts(reel: Reel, frames: range, *, threads: int, tick: Callable[[], None]) -> list[int]:
    """Return those of `frames` that start a new shot. `tick` is called for every frame read."""
    read = range(max(frames.start - _MARGIN, 0), min(frames.stop + _MARGIN, reel.frames))

    def ticking(pictures: Iterable[Picture]) -> Iterator[Picture]:
        for picture in pictures:
            tick()
            yield picture

    with closing(reel.read(read, threads=threads)) as pictures:
        return [cut for cut in cuts_in(ticking(pictures), read.start) if cut in frames]


def cuts_in(pictures: Iterable[Picture], first: int) -> list[int]:
    """Return the cuts between `pictures`, which are numbered from `first`."""
    from scenedetect import AdaptiveDetector, FrameTimecode

    detector = AdaptiveDetector(min_scene_len=0)
    return [
        cut.frame_num
        for frame, picture in enumerate(pictures, first)
        for cut in detector.process_frame(FrameTimecode(frame, 25.0), thumbnail(picture))
    ]


def thumbnail(picture: Picture) -> np.ndarray:
    """Return a small RGB copy, made from a sample of the lines and columns of one field."""
    planes = []
    for plane in picture.planes:
        down, across = plane.shape[0] // (4 * _SIZE[1]) * 2, plane.shape[1] // (2 * _SIZE[0])
        sample = plane[:: max(down, 2), :: max(across, 1)].astype(np.float32)
        planes.append(cv2.resize(sample, _SIZE, interpolation=cv2.INTER_AREA))
    canvas = np.nan_to_num(np.stack(planes, axis=2), posinf=1, neginf=0) / np.float32(picture.layout.peak)
    return picture.layout.to_rgb8(canvas)
