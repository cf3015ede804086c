"""The masks that the user gives: `--mask`, `--box` and `--protect`."""

import threading
from collections.abc import Callable
from contextlib import closing
from functools import cached_property, lru_cache, partial
from itertools import groupby
from pathlib import Path

import numpy as np

from vinbatch.imaging.regions import dilate
from vinbatch.job.errors import MediaError, RefusedError, is_storage_outage
from vinbatch.job.files import digest
from vinbatch.job.item import Item
from vinbatch.masks.images import boxes_mask
from vinbatch.masks.orientation import check_box, read_only, shown_size
from vinbatch.masks.sources import MaskSource, StillMask, open_mask_source
from vinbatch.media.files import open_reel
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header

_INVERTED_SHARE = 0.5  # a mask that covers more of the frame than this is probably inverted
_INFRARED_MARGIN = 2  # pixels; a speck's soft edge and its offset from the colour channels


class GivenMasks:
    """The masks that the user gave for an item, as read-only (H, W) bool arrays of the stored picture.

    The constructor raises RefusedError if they do not fit the source. With `frames` None only the header
    is checked: nothing is written to `cache`, and no mask may be read. `tick` is called as a heartbeat
    while many masks are read.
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
        self._mask: MaskSource | None = None
        self._protect: MaskSource | None = None
        checks = [self._open_mask, self._open_protect]
        _run_checks(
            [
                *checks,
                *(
                    partial(check_box, box, header, frames)
                    for box in (*item.box, *item.ignore, *item.text_region)
                ),
            ]
        )

    def hole(self, frame: int) -> np.ndarray | None:
        """Return the union of a frame's mask and boxes, before growth and protection; None if empty."""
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
        """Return the hole that `--mask alpha` takes from a picture's alpha channel, or None."""
        if self._item.mask != "alpha" or picture.alpha is None:
            return None
        white = picture.alpha > picture.layout.peak / 2
        hole = ~white if self._item.invert_mask else white
        return read_only(hole) if hole.any() else None

    def from_infrared(self, picture: Picture) -> np.ndarray | None:
        """Return where dirt blocks a scanner's infrared light, which is in the alpha channel, or None."""
        if not self._item.infrared or picture.alpha is None:
            return None
        blocked = picture.alpha < self._item.infrared * np.median(picture.alpha[::8, ::8])
        return read_only(dilate(blocked, _INFRARED_MARGIN)) if blocked.any() else None

    def ignored(self, frame: int) -> np.ndarray | None:
        """Return the mask of the pixels that `--ignore` hides from the detectors in a frame, or None."""
        boxes = tuple(box for box in self._item.ignore if box.covers(frame))
        return self._boxes_mask(boxes) if boxes else None

    def protect(self, frame: int) -> np.ndarray | None:
        """Return the mask of the pixels that `--protect` keeps unchanged in a frame, or None."""
        with self._lock:
            return self._protect.mask(frame) if self._protect else None

    def may_have_holes(self, frames: range) -> np.ndarray:
        """Return a bool for each of `frames`: False only if it certainly has no given hole."""
        holed = np.full(len(frames), self._item.mask == "alpha")
        if self._mask:
            with self._lock:
                holed[:] = [bool(self._content_key(self._mask, frame)) for frame in frames]
        for box in self._item.box:
            stop = len(frames) if box.last is None else max(box.last + 1 - frames.start, 0)
            holed[max(box.first - frames.start, 0) : stop] = True
        return holed

    def whole_frames(self, frames: range) -> np.ndarray:
        """Return a bool for each of `frames`: whether a mask or a box covers all of it."""
        whole, (width, height) = np.zeros(len(frames), bool), shown_size(self._header)
        if self._mask:
            with self._lock:
                whole[:] = [self._content_key(self._mask, frame) == self._mask.whole_key for frame in frames]
        for box in self._item.box:
            if (box.x, box.y) == (0, 0) and box.width >= width and box.height >= height:
                whole |= [box.covers(frame) for frame in frames]
        return whole

    def fingerprint(self, frames: range) -> str:
        """Return a hash that changes only when the masks, boxes or protection of `frames` change."""
        near = [box for box in self._item.box if box.covers(frames.start) or box.first in frames]

        def state(frame: int) -> tuple[list[str], list[tuple[int, ...]]]:
            keys = [
                self._content_key(source, frame) if source else "" for source in (self._mask, self._protect)
            ]
            return keys, sorted({(box.x, box.y, box.width, box.height) for box in near if box.covers(frame)})

        with self._lock:
            runs = [(same, len(list(run))) for same, run in groupby(frames, state)]
        return digest(runs, self._item.mask == "alpha" and ["alpha", self._item.invert_mask])

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Messages about masks that look wrong: misnumbered, inverted or empty."""
        messages = [
            message for source in (self._mask, self._protect) if source for message in source.warnings
        ]
        shares = [
            0.0 if mask is None else np.count_nonzero(mask) / mask.size for mask in self._sample_masks()
        ]
        if shares and (share := float(np.median(shares))) > _INVERTED_SHARE:
            name = self._mask.path if self._mask else f"{self._item.input}'s alpha channel"
            change = "leave out" if self._item.invert_mask else "add"
            messages.append(
                f"{name}: the hole covers {share:.0%} of the frame, so the mask is probably inverted; "
                f"if so, {change} --invert-mask"
            )
        elif isinstance(self._mask, StillMask) and shares == [0]:
            messages.append(f"{self._mask.path}: the mask is empty; white is the hole")
        return tuple(messages)

    def close(self) -> None:
        """Close the mask files and save their cached hashes."""
        for source in (self._mask, self._protect):
            if source:
                source.close()

    def _open_mask(self) -> None:
        """Open the `--mask` path, or check that the source has alpha for `--mask alpha`."""
        mask, header = self._item.mask, self._header
        if isinstance(mask, Path):
            self._mask = open_mask_source(
                mask, header, self._frames, self._cache, invert=self._item.invert_mask, tick=self._tick
            )
        elif mask == "alpha" and not header.has_alpha:
            raise RefusedError(f"{header.path}: has no alpha channel for --mask alpha; give a mask file")
        if self._item.infrared and not header.has_alpha:
            raise RefusedError(f"{header.path}: has no fourth channel for --infrared; use --detect dirt")

    def _open_protect(self) -> None:
        """Open the `--protect` path, if there is one."""
        if self._item.protect:
            self._protect = open_mask_source(
                self._item.protect, self._header, self._frames, self._cache, tick=self._tick
            )

    def _content_key(self, source: MaskSource, frame: int) -> str:
        """Return the hash of a frame's mask in `source`, and send a heartbeat."""
        self._tick()
        return source.key(frame)

    def _sample_masks(self) -> list[np.ndarray | None]:
        """Read the masks of a few frames, to judge whether they are inverted or empty."""
        if self._frames is None or not self._item.mask:
            return []
        if self._mask:
            with self._lock:
                return [self._mask.mask(frame) for frame in self._mask.sample_frames()]
        reel = open_reel(
            self._item.input, self._cache, fps=self._item.fps, allow_truncated=self._item.allow_truncated
        )
        with closing(reel.read(range(1))) as pictures:
            return [self.from_alpha(picture) for picture in pictures]


def _run_checks(checks: list[Callable[[], None]]) -> None:
    """Run every check, then raise one RefusedError that lists all their failures."""
    faults = []
    for check in checks:
        try:
            check()
        except (RefusedError, MediaError) as error:
            if is_storage_outage(error) or is_storage_outage(error.__context__):
                raise
            faults.append(str(error))
    if faults:
        raise RefusedError("\n".join(faults))
