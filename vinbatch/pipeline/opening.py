"""Opening an item: its source, its output's format and its masks, checked against each other."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from vinbatch.job.cut_lists import read_cuts
from vinbatch.job.errors import RefusedError
from vinbatch.job.item import Box, Track
from vinbatch.masks.given import GivenMasks
from vinbatch.masks.images import box_mask, read_mask
from vinbatch.media.reel import Header, Reel
from vinbatch.media.sources import fingerprint, open_reel, probe
from vinbatch.media.target import Target
from vinbatch.media.targets import plan_target
from vinbatch.pipeline.order import Order


@dataclass(frozen=True)
class OpenItem(Order):
    """An order whose source is indexed and whose output format has been tried."""

    reel: Reel
    target: Target
    source: str  # the source's fingerprint when it was indexed
    request: str  # the request key, from before any file was read

    def masks(self, tick: Callable[[], None]) -> closing[GivenMasks]:
        return closing(GivenMasks(self.item, self.reel.header, self.reel.frames, self.folder.cache, tick))


@dataclass(frozen=True)
class Opened:
    """What opening an item finds. `busy` are the stretches of frames that may have holes."""

    job: OpenItem
    busy: list[range]
    known_cuts: list[int] | None
    warnings: list[str]

    @property
    def frames_to_encode(self) -> int:
        """How many frames will not simply be copied, as far as is known before tracking."""
        copies = self.job.target.copies and not self.job.item.track
        return sum(map(len, self.busy)) if copies else self.job.reel.frames


def check_header(order: Order) -> None:
    """Refuse what the source's header alone shows to be wrong. Nothing is written."""
    item = order.item
    header = probe(item.input, fps=item.fps)
    GivenMasks(item, header, None, order.folder.cache).close()
    for track in item.track:
        outline_of(track, header)
    plan_target(header, order.output, codec=item.codec, options=item.codec_option)


def open_item(order: Order, tick: Callable[[], None] = lambda: None) -> Opened:
    """Index the source and refuse whatever does not fit it."""
    item = order.item
    source, request = fingerprint(item.input), order.request_key()
    reel = open_reel(
        item.input, order.folder.cache, fps=item.fps, allow_truncated=item.allow_truncated, tick=tick
    )
    target = plan_target(reel.header, order.output, codec=item.codec, options=item.codec_option)
    target.check(reel)
    job = OpenItem(item, order.output, order.work, reel, target, source, request)
    for track in item.track:
        if track.frame >= reel.frames:
            raise RefusedError(
                f"{item.input}: --track names frame {track.frame}, but the last frame is {reel.frames - 1}"
            )
        outline_of(track, reel.header)
    with job.masks(tick) as masks:
        everything = range(reel.frames)
        found_later = item.detect or item.mask == "alpha"
        busy = [everything] if found_later else _runs(masks.may_have_holes(everything))
        warnings = [*reel.warnings, *target.warnings, *target.leftovers(reel), *masks.warnings]
    cuts = None
    if item.cuts:
        cuts = read_cuts(item.cuts, rate=reel.header.rate, frames=reel.frames, timecode=reel.header.timecode)
        cuts = sorted({*cuts, *reel.format_boundaries()})
    return Opened(job, busy, cuts, warnings)


def outline_of(track: Track, header: Header) -> np.ndarray:
    """Return the mask of a tracked object on its given frame."""
    if isinstance(track.outline, Box):
        return box_mask(track.outline, header)
    mask = read_mask(track.outline, header)
    if not mask.any():
        raise RefusedError(f"{track.outline}: the outline is empty; paint the object to track in white")
    return mask


def _runs(flags: np.ndarray) -> list[range]:
    edges = np.flatnonzero(np.diff(flags.astype(np.int8), prepend=0, append=0)).tolist()
    return [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]
