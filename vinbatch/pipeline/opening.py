"""Opening an item: its source, its output's format and its masks, checked against each other."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vinbatch.job.corrections import Edit, saved_corrections
from vinbatch.job.cut_lists import read_cuts
from vinbatch.job.errors import RefusedError
from vinbatch.job.files import digest
from vinbatch.job.item import Box, Item, Track
from vinbatch.masks.corrected import CorrectedMasks, check_edits
from vinbatch.masks.detect.base import ITEM_DETECTORS
from vinbatch.masks.given import GivenMasks
from vinbatch.masks.images import box_mask, read_mask
from vinbatch.masks.plate_images import read_plate
from vinbatch.media.files import fingerprint, open_reel, plan_target, probe
from vinbatch.media.output import OutputTarget
from vinbatch.media.reel import Header, Reel
from vinbatch.pipeline.frame_ranges import merge_ranges
from vinbatch.pipeline.lost_frames import Rebuild
from vinbatch.pipeline.spec import ItemSpec


class PlacedPlate(NamedTuple):
    """A clean plate in its shot."""

    frame: int
    image: Path
    shot: range
    tracks: Path | None  # the shot's tracked masks
    file: Path  # where the plate's track is stored; the name is a hash of all that decides it


@dataclass(frozen=True)
class OpenItem(ItemSpec):
    """An `ItemSpec` whose source is indexed and whose output format has been tried."""

    reel: Reel
    target: OutputTarget
    source: str  # the source's fingerprint when it was indexed
    request: str  # the request key, from before any file was read
    edits: tuple[Edit, ...] = ()  # read once, since the corrections can change while the job runs
    lost: tuple[range, ...] = ()  # runs of frames to replace; planning adds those that are detected
    rebuilds: tuple[Rebuild, ...] = ()  # how those that are short enough are rebuilt; set by planning
    overlay_key: str | None = None  # a hash of what decides the item's fixed overlays, if it seeks any
    plates: tuple[PlacedPlate, ...] = ()  # in order of their frames; set by planning

    @property
    def overlay_file(self) -> Path | None:
        """Where the estimates of the item's fixed overlays are stored, if it seeks any."""
        name = digest(self.overlay_key, self.method.version, ITEM_DETECTORS["logo"])
        return self.folder.tracks / f"overlays-{name}.npz" if self.overlay_key else None

    @property
    def needs_preparing(self) -> bool:
        """Whether lost frames or overlays are dealt with before the detectors and the method."""
        return bool(self.lost or self.overlay_key)

    def masks(self, tick: Callable[[], None]) -> closing[GivenMasks]:
        """Open the masks that the user gave, as a context manager. `tick` reports progress."""
        arguments = self.item, self.reel.header, self.reel.frames, self.folder.cache, tick
        return closing(CorrectedMasks(*arguments, self.edits) if self.edits else GivenMasks(*arguments))

    def sensitivity(self, shot: range) -> float:
        """Return the detectors' sensitivity in a shot: that of the last edit to set one, or the item's."""
        values = [edit.value for edit in self.edits if edit.value is not None and edit.overlaps(shot)]
        return values[-1] if values else self.item.sensitivity


@dataclass(frozen=True)
class OpenResult:
    """What opening an item finds. `hole_ranges` are the frames that may have holes."""

    spec: OpenItem
    hole_ranges: list[range]
    known_cuts: list[int] | None
    warnings: list[str]

    @property
    def frames_to_encode(self) -> int:
        """How many frames will not simply be copied, as far as is known before tracking."""
        copies = self.spec.target.copies and not self.spec.item.track and "lost" not in self.spec.item.detect
        return sum(map(len, self.hole_ranges)) if copies else self.spec.reel.frames


def check_header(spec: ItemSpec) -> None:
    """Refuse masks, outlines and output formats that do not fit the source's header. Nothing is written."""
    item = spec.item
    header = probe(item.input, fps=item.fps)
    GivenMasks(item, header, None, spec.folder.cache).close()
    for track in item.track:
        read_outline(track, header)
    _check_plates(item, header, None)
    plan_target(header, spec.output, codec=item.codec, options=item.codec_option)


def open_item(spec: ItemSpec, tick: Callable[[], None] = lambda: None) -> OpenResult:
    """Index the source, choose the output format, and refuse masks, tracks or cuts that do not fit."""
    item = spec.item
    source, request, edits = fingerprint(item.input), spec.request_key(), spec.read_edits()
    reel = open_reel(
        item.input, spec.folder.cache, fps=item.fps, allow_truncated=item.allow_truncated, tick=tick
    )
    target = plan_target(reel, spec.output, codec=item.codec, options=item.codec_option)
    target.check(reel)
    opened = OpenItem(item, spec.output, spec.work, reel, target, source, request, edits)
    if item.corrections:
        check_edits(item.corrections, edits, reel.header, reel.frames)
    if (last := max((last for _, last in item.replace_frames), default=0)) >= reel.frames:
        raise RefusedError(
            f"{item.input}: --replace-frames names frame {last}, but the last frame is {reel.frames - 1}"
        )
    for track in item.track:
        if track.frame >= reel.frames:
            raise RefusedError(
                f"{item.input}: --track names frame {track.frame}, but the last frame is {reel.frames - 1}"
            )
        read_outline(track, reel.header)
    _check_plates(item, reel.header, reel.frames)
    with opened.masks(tick) as masks:
        everything = range(reel.frames)
        found_later = set(item.detect) - {"lost"} or item.infrared or item.mask == "alpha"
        hole_ranges = [everything] if found_later else _true_ranges(masks.may_have_holes(everything))
        named = [range(first, last + 1) for first, last in item.replace_frames]
        opened = replace(
            opened, lost=tuple(merge_ranges([*named, *_true_ranges(masks.whole_frames(everything))]))
        )
        if item.method == "unblend" or "logo" in item.detect:
            given = item.method == "unblend" and masks.fingerprint(everything)
            opened = replace(
                opened, overlay_key=digest(source, given, "logo" in item.detect, item.sensitivity)
            )
        hole_ranges = merge_ranges([*hole_ranges, *named])
        warnings = [*reel.warnings, *target.warnings, *target.leftovers(reel), *masks.warnings]
    if not item.corrections and saved_corrections(spec.work.corrections, item.input).edits:
        warnings.append(
            f"{item.input}: its corrections are not applied; add --corrections {spec.work.corrections}"
        )
    cuts = None
    if item.cuts:
        cuts = read_cuts(item.cuts, rate=reel.header.rate, frames=reel.frames, timecode=reel.header.timecode)
        cuts = sorted({*cuts, *reel.format_boundaries()})
    return OpenResult(opened, hole_ranges, cuts, warnings)


def read_outline(track: Track, header: Header) -> np.ndarray:
    """Return the (H, W) bool mask of a tracked object on the frame where the user outlined it."""
    if isinstance(track.outline, Box):
        return box_mask(track.outline, header)
    mask = read_mask(track.outline, header)
    if not mask.any():
        raise RefusedError(f"{track.outline}: the outline is empty; paint the object to track in white")
    return mask


def _check_plates(item: Item, header: Header, frames: int | None) -> None:
    """Refuse plates that cannot be read or used. `frames` is the source's length, if it is known."""
    named = [plate.frame for plate in item.plate]
    if named and not (item.mask or item.box or item.track or item.corrections or item.infrared):
        raise RefusedError(f"{item.input}: --plate fills holes but marks none; add --mask, --box or --track")
    for plate in item.plate:
        if named.count(plate.frame) > 1:
            raise RefusedError(
                f"{item.input}: --plate names frame {plate.frame} twice; give one image for it"
            )
        if frames is not None and plate.frame >= frames:
            raise RefusedError(
                f"{item.input}: --plate names frame {plate.frame}, but the last frame is {frames - 1}"
            )
        read_plate(plate.image, header)


def _true_ranges(flags: np.ndarray) -> list[range]:
    """Return the ranges of consecutive true values in a 1-D array."""
    edges = np.flatnonzero(np.diff(flags.astype(np.int8), prepend=0, append=0)).tolist()
    return [range(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]
