"""The masks that the user gives: `--mask`, `--box` and `--protect`."""

import threading
from collections.abc import Callable
from contextlib import closing
from functools import cached_property, lru_cache, partial
from itertools import groupby
from pathlib import Path

import numpy as np

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import digest
from vinbatch.job.item import Item
from vinbatch.masks.images import boxes_mask
from vinbatch.masks.orientation import check_box, read_only
from vinbatch.masks.sheets import Sheets, Still, open_sheets
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header
from vinbatch.media.sources import open_reel

_MOST = 0.5  # of the frame


class GivenMasks:
    """An item's masks as read-only (H, W) bool arrays of the stored picture, or None where empty.

    Making one refuses whatever does not fit the source. With `frames` None only the header is
    known: nothing is written to `cache`, and no mask may be asked for. `tick` is a sign of life
    while many masks are read through.
    """

    def __init__(
        self,
        item: Item,
        header: Header,
        frames: int | None,
        cache: Path,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self._tick = tick
        self._item = item
        self._header = header
        self._frames = frames
        self._cache = cache
        self._lock = threading.Lock()
        self._boxes_mask = lru_cache(2)(partial(boxes_mask, header=header))
        self._last_union: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._mask: Sheets | None = None
        self._protect: Sheets | None = None
        checks = [self._open_mask, self._open_protect]
        _refuse_together([*checks, *(partial(check_box, box, header, frames) for box in item.box)])

    def hole(self, frame: int) -> np.ndarray | None:
        """Return the union of mask and boxes, before growth and protection."""
        with self._lock:
            drawn = self._mask.mask(frame) if self._mask else None
            if not (boxes := tuple(box for box in self._item.box if box.covers(frame))):
                return drawn
            boxed = self._boxes_mask(boxes)
            if drawn is None:
                return boxed
            last = self._last_union
            if last is None or last[0] is not drawn or last[1] is not boxed:
                last = self._last_union = drawn, boxed, read_only(drawn | boxed)
            return last[2]

    def from_alpha(self, picture: Picture) -> np.ndarray | None:
        """Return the hole that `--mask alpha` finds in a picture. `hole` leaves it out."""
        if self._item.mask != "alpha" or picture.alpha is None:
            return None
        white = picture.alpha > picture.layout.peak / 2
        hole = ~white if self._item.invert_mask else white
        return read_only(hole) if hole.any() else None

    def protect(self, frame: int) -> np.ndarray | None:
        with self._lock:
            return self._protect.mask(frame) if self._protect else None

    def may_have_holes(self, frames: range) -> np.ndarray:
        """Return a bool for each of `frames`: False only where it surely has no given hole."""
        holed = np.full(len(frames), self._item.mask == "alpha")
        if self._mask:
            with self._lock:
                holed[:] = [bool(self._key(self._mask, frame)) for frame in frames]
        for box in self._item.box:
            stop = len(frames) if box.last is None else max(box.last + 1 - frames.start, 0)
            holed[max(box.first - frames.start, 0) : stop] = True
        return holed

    def fingerprint(self, frames: range) -> str:
        """Return a key that changes only when the masks or protection of `frames` do."""
        near = [box for box in self._item.box if box.covers(frames.start) or box.first in frames]

        def state(frame: int) -> tuple[list[str], list[tuple[int, ...]]]:
            keys = [self._key(sheets, frame) if sheets else "" for sheets in (self._mask, self._protect)]
            return keys, sorted({(box.x, box.y, box.width, box.height) for box in near if box.covers(frame)})

        with self._lock:
            runs = [(same, len(list(run))) for same, run in groupby(frames, state)]
        return digest(runs, self._item.mask == "alpha" and ["alpha", self._item.invert_mask])

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        doubts = [doubt for sheets in (self._mask, self._protect) if sheets for doubt in sheets.warnings]
        shares = [0.0 if mask is None else np.count_nonzero(mask) / mask.size for mask in self._samples()]
        if shares and (share := float(np.median(shares))) > _MOST:
            name = self._mask.path if self._mask else f"{self._item.input}'s alpha channel"
            change = "leave out" if self._item.invert_mask else "add"
            doubts.append(
                f"{name}: the hole covers {share:.0%} of the frame, so the mask is probably inverted; "
                f"if so, {change} --invert-mask"
            )
        elif isinstance(self._mask, Still) and shares == [0]:
            doubts.append(f"{self._mask.path}: the mask is empty; white is the hole")
        return tuple(doubts)

    def close(self) -> None:
        for sheets in (self._mask, self._protect):
            if sheets:
                sheets.close()

    def _open_mask(self) -> None:
        mask, header = self._item.mask, self._header
        if isinstance(mask, Path):
            self._mask = open_sheets(mask, header, self._frames, self._cache, invert=self._item.invert_mask)
        elif mask == "alpha" and not header.has_alpha:
            raise RefusedError(f"{header.path}: has no alpha channel for --mask alpha; give a mask file")

    def _open_protect(self) -> None:
        if self._item.protect:
            self._protect = open_sheets(self._item.protect, self._header, self._frames, self._cache)

    def _key(self, sheets: Sheets, frame: int) -> str:
        self._tick()
        return sheets.key(frame)

    def _samples(self) -> list[np.ndarray | None]:
        if self._frames is None or not self._item.mask:
            return []
        if self._mask:
            with self._lock:
                return [self._mask.mask(frame) for frame in self._mask.samples()]
        reel = open_reel(self._item.input, self._cache, fps=self._item.fps)
        with closing(reel.read(range(1))) as pictures:
            return [self.from_alpha(picture) for picture in pictures]


def _refuse_together(checks: list[Callable[[], None]]) -> None:
    faults = []
    for check in checks:
        try:
            check()
        except (RefusedError, MediaError) as error:
            faults.append(str(error))
    if faults:
        raise RefusedError("\n".join(faults))
