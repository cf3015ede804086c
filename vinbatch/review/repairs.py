"""Single repairs: the one under a click, and those of a shot that deserve a close look."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.masks.archive import Mark, MaskArchive
from vinbatch.masks.orientation import as_shown
from vinbatch.review.job import ReviewItem
from vinbatch.review.pictures import shown_rect

_SHEET_SIZE = 12  # repairs in each half of a contact sheet
_MAX_FRAMES_SEARCHED = 40  # for the largest repairs; those with the most repaired pixels are taken
_SAME_REPAIR_OVERLAP = 0.5  # boxes that share this much are one lasting repair, such as a logo
_MARK_MARGIN = 2  # pixels by which a mark's hole may reach past its box


class ListedRepair(NamedTuple):
    """A repair on one frame: its box and one of its pixels, in the picture as a player shows it."""

    frame: int
    rect: Rect
    point: tuple[int, int]
    pixels: int
    kind: str | None = None
    confidence: float | None = None


def outline_at(item: ReviewItem, frame: int, x: int, y: int, reach: int) -> list[list[int]] | None:
    """Return the x, y corners of the repair nearest to a point, or None if none is within `reach` pixels.

    Where repairs touch, as dirt on a scratch does, the smallest mark that holds the point is taken.
    """
    for _, archive in _archives(item, [frame]):
        hole, marks = _shown_hole(item, archive, frame), archive.marks(frame)
        if hole is None or not (point := _nearest_pixel(hole, Rect(x, y, x + 1, y + 1).padded(reach))):
            break
        region = _connected_part(hole, point)
        margin, picture = item.plan.item.grow + _MARK_MARGIN, Rect(0, 0, *hole.shape[::-1])
        boxes = [rect for mark in marks if region[(rect := _mark_rect(item, mark)).slices].any()]
        pixel = Rect(*point, point[0] + 1, point[1] + 1)
        around = [box.padded(margin) & picture for box in boxes if _area(box.padded(margin) & pixel)]
        if around and len(boxes) > 1:
            box = min(around, key=_area)
            inside = np.zeros_like(region)
            inside[box.slices] = region[box.slices]
            region = _connected_part(inside, point)
        (contour,), _ = cv2.findContours(region, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        corners: list[list[int]] = contour[:, 0].tolist()
        return corners
    return None


def largest_repairs(item: ReviewItem, shot: range) -> list[ListedRepair]:
    """Return the shot's repairs with the most pixels, largest first."""
    counts = dict(zip(shot, item.hole_pixels(shot), strict=True))
    frames = sorted(shot, key=counts.__getitem__)[-_MAX_FRAMES_SEARCHED:]
    found = []
    for frame, archive in _archives(item, frames):
        if (hole := _shown_hole(item, archive, frame)) is None:
            continue
        _, labels, stats, _ = cv2.connectedComponentsWithStats(hole)
        for label in 1 + np.argsort(-stats[1:, cv2.CC_STAT_AREA], kind="stable")[:_SHEET_SIZE]:
            x, y, width, height, pixels = stats[label].tolist()
            rect = Rect(x, y, x + width, y + height)
            inner = _nearest_pixel(labels[rect.slices] == label, Rect(0, 0, width, height))
            assert inner
            found.append(ListedRepair(frame, rect, (x + inner[0], y + inner[1]), pixels))
    ranked = sorted(found, key=lambda repair: -repair.pixels)
    return list(islice(_without_repeats(ranked), _SHEET_SIZE))


def doubtful_repairs(item: ReviewItem, shot: range) -> list[ListedRepair]:
    """Return the repairs of which the detectors were least sure, in that order. Given masks have none."""
    marks = [(frame, mark) for frame, archive in _archives(item, shot) for mark in archive.marks(frame)]

    def still_repaired() -> Iterator[ListedRepair]:
        for frame, mark in sorted(marks, key=lambda pair: pair[1].confidence):
            hole, rect = item.hole(frame), _mark_rect(item, mark)
            shown = None if hole is None else as_shown(hole, item.reel.header)
            if shown is not None and (point := _nearest_pixel(shown, rect)):
                pixels = int(np.count_nonzero(shown[rect.slices]))
                yield ListedRepair(frame, rect, point, pixels, mark.kind, mark.confidence)

    return list(islice(_without_repeats(still_repaired()), _SHEET_SIZE))


def _without_repeats(repairs: Iterable[ListedRepair]) -> Iterator[ListedRepair]:
    """Yield the repairs that do not lie where an earlier one does."""
    seen: list[Rect] = []
    for repair in repairs:
        if all(_area(repair.rect & rect) < _SAME_REPAIR_OVERLAP * _area(repair.rect | rect) for rect in seen):
            seen.append(repair.rect)
            yield repair


def _archives(item: ReviewItem, frames: Iterable[int]) -> Iterator[tuple[int, MaskArchive]]:
    """Yield those of `frames` that may have a hole in rising order, each with its segment's open masks."""
    wanted = set(frames)
    for segment in item.repaired_segments(range(min(wanted), max(wanted) + 1)):
        if inside := [frame for frame in segment.frames if frame in wanted]:
            with closing(MaskArchive(item.folder.masks(segment))) as archive:
                yield from ((frame, archive) for frame in inside)


def _shown_hole(item: ReviewItem, archive: MaskArchive, frame: int) -> np.ndarray | None:
    """Return a frame's hole as a player shows it, as (H, W) uint8 of 0 and 1, or None."""
    hole = archive.get(frame)
    return None if hole is None else np.ascontiguousarray(as_shown(hole, item.reel.header)).view(np.uint8)


def _mark_rect(item: ReviewItem, mark: Mark) -> Rect:
    """Return a mark's box in the picture as a player shows it."""
    return shown_rect(Rect(mark.left, mark.top, mark.right, mark.bottom), item.reel.header)


def _nearest_pixel(mask: np.ndarray, rect: Rect) -> tuple[int, int] | None:
    """Return x, y of the mask's pixel in `rect` that is nearest to its centre, or None if it has none."""
    inside = rect & Rect(0, 0, *mask.shape[::-1])
    rows, columns = np.nonzero(mask[inside.slices])
    if inside.empty or not len(rows):
        return None
    ys, xs = rows + inside.top, columns + inside.left
    nearest = np.hypot(2 * xs + 1 - rect.left - rect.right, 2 * ys + 1 - rect.top - rect.bottom).argmin()
    return int(xs[nearest]), int(ys[nearest])


def _connected_part(mask: np.ndarray, point: tuple[int, int]) -> np.ndarray:
    """Return the part of a uint8 mask that is connected to the pixel at x, y."""
    _, labels = cv2.connectedComponents(mask)
    part: np.ndarray = labels == labels[point[1], point[0]]
    return part.view(np.uint8)


def _area(rect: Rect) -> int:
    """Return the number of pixels in a rectangle."""
    return 0 if rect.empty else rect.width * rect.height
