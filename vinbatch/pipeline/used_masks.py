"""The masks that a run really used, as the work directory keeps them."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from vinbatch.job.plan import Plan, Segment
from vinbatch.job.workdir import ItemDir
from vinbatch.masks.archive import MaskArchive


def used_masks(folder: ItemDir, plan: Plan) -> Iterator[np.ndarray | None]:
    """Yield each frame's hole in stored orientation, or None where it had none."""
    for segment in plan.segments:
        yield from segment_masks(folder, segment)


def segment_masks(folder: ItemDir, segment: Segment) -> Iterator[np.ndarray | None]:
    if segment.scope is None:
        yield from (None for _ in segment.frames)
        return
    with closing(MaskArchive(folder.masks(segment))) as archive:
        yield from map(archive.get, segment.frames)
