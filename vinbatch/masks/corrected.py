"""The given masks with an operator's edits from `--corrections` applied to them."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np

from vinbatch.job.corrections import Edit
from vinbatch.job.errors import RefusedError
from vinbatch.job.geometry import Rect
from vinbatch.job.item import Item
from vinbatch.masks.given import GivenMasks
from vinbatch.masks.orientation import as_stored, read_only, shown_size
from vinbatch.media.reel import Header


class CorrectedMasks(GivenMasks):
    """Added shapes join the hole. Rejected and protected ones join the pixels that `--protect` keeps.

    `fingerprint` stays that of the given masks: segment keys take the edits from `edits_fingerprint`.
    """

    def __init__(
        self,
        item: Item,
        header: Header,
        frames: int,
        cache: Path,
        tick: Callable[[], None],
        edits: Sequence[Edit],
    ) -> None:
        super().__init__(item, header, frames, cache, tick)
        self._shapes = [edit for edit in edits if edit.action != "sensitivity"]
        # The pipeline reuses its work on a mask for as long as it is given the same array.
        self._draw = lru_cache(2)(lambda shapes: _draw_edits(shapes, header))
        self._unite_holes, self._unite_kept = _CachedUnion(), _CachedUnion()

    def hole(self, frame: int) -> np.ndarray | None:
        """Return the union of a frame's mask, boxes and added shapes, or None if it is empty."""
        return self._unite_holes(super().hole(frame), self._drawn(frame)[0])

    def protect(self, frame: int) -> np.ndarray | None:
        """Return the mask of a frame's protected and rejected pixels, or None."""
        return self._unite_kept(super().protect(frame), self._drawn(frame)[1])

    def may_have_holes(self, frames: range) -> np.ndarray:
        """Return a bool for each of `frames`: False only if it certainly has no given or added hole."""
        holed = super().may_have_holes(frames)
        for edit in self._shapes:
            if edit.action == "add" and edit.overlaps(frames):
                holed[max(edit.first - frames.start, 0) : edit.last + 1 - frames.start] = True
        return holed

    def _drawn(self, frame: int) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the masks of the pixels that edits add to a frame's hole, and that they keep out of it."""
        shapes = tuple(edit for edit in self._shapes if edit.first <= frame <= edit.last)
        return self._draw(shapes) if shapes else (None, None)


class _CachedUnion:
    """Unites two masks, of which either may be None. The same two arrays give the same array again."""

    def __init__(self) -> None:
        self._last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def __call__(self, one: np.ndarray | None, other: np.ndarray | None) -> np.ndarray | None:
        if one is None or other is None:
            return other if one is None else one
        last = self._last
        if last is None or last[0] is not one or last[1] is not other:
            last = self._last = one, other, read_only(one | other)
        return last[2]


def _draw_edits(edits: Sequence[Edit], header: Header) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the (H, W) bool masks of the added and the kept pixels in stored orientation; None if empty."""
    width, height = shown_size(header)
    added, rejected, protected = np.zeros((3, height, width), bool)
    for edit in edits:
        rect, shape = draw_shape(edit, width, height)
        if edit.action == "protect":
            protected[rect.slices] |= shape
        else:
            added[rect.slices][shape] = edit.action == "add"
            rejected[rect.slices][shape] = edit.action == "reject"
    kept = rejected | protected
    return as_stored(added, header) if added.any() else None, as_stored(kept, header) if kept.any() else None


def draw_shape(edit: Edit, width: int, height: int) -> tuple[Rect, np.ndarray]:
    """Return the rectangle that an edit's shape covers in a picture, and the bool mask of the shape in it."""
    points = _corner_points(edit)
    x, y, across, down = cv2.boundingRect(points)
    rect = Rect(x, y, x + across, y + down).padded(edit.radius) & Rect(0, 0, width, height)
    outside = np.ones((rect.height, rect.width), np.uint8)
    points -= (rect.left, rect.top)
    if edit.stroke:
        cv2.polylines(outside, [np.vstack([points, points[-1:]])], False, (0,))
    else:
        cv2.fillPoly(outside, [points], (0,))
    return rect, cv2.distanceTransform(outside, cv2.DIST_L2, cv2.DIST_MASK_PRECISE) < edit.radius + 0.5


def _corner_points(edit: Edit) -> np.ndarray:
    """Return the (N, 2) int32 x, y of the pixels that define an edit's shape."""
    if edit.box is None:
        return np.array(edit.stroke or edit.outline, np.int32)
    left, top, width, height = edit.box
    right, bottom = left + width - 1, top + height - 1
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)], np.int32)


def check_edits(path: Path, edits: Sequence[Edit], header: Header, frames: int) -> None:
    """Raise RefusedError if an edit from the file at `path` lies outside the picture or the frames."""
    width, height = shown_size(header)
    for number, edit in enumerate(edits, 1):
        place = f"{path}: edit {number} of {header.path.name}"
        if edit.last >= frames:
            raise RefusedError(f"{place} names frame {edit.last}; the frames are 0 to {frames - 1}")
        if edit.action != "sensitivity" and (_corner_points(edit).max(axis=0) >= (width, height)).any():
            raise RefusedError(f"{place} reaches outside the {width}x{height} frame; move or remove it")


def edits_fingerprint(edits: Sequence[Edit], frames: range) -> list[str]:
    """Return hashes of the shapes on `frames`, in order. What an edit does on other frames is left out."""
    return [
        edit.model_copy(
            update={"first": max(edit.first, frames.start), "last": min(edit.last, frames.stop - 1)}
        ).key
        for edit in edits
        if edit.overlaps(frames) and edit.action != "sensitivity"
    ]
