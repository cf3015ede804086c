"""Fixed overlays, for `--detect logo` and `--method unblend`: estimating them over a whole item."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import dilate
from vinbatch.imaging.resize import resize_mask
from vinbatch.job.files import atomic
from vinbatch.job.geometry import Rect
from vinbatch.masks.detect.base import working_luma
from vinbatch.masks.detect.logo import MIN_SAMPLES, find_logos
from vinbatch.masks.overlay import Overlay, estimate_overlay, is_shown
from vinbatch.media.picture import Picture
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.task import Task, TaskContext, estimate_memory, estimate_seconds

_SAMPLES = 60  # frames, spread over the item
_BORDER = 8  # pixels of picture around a region, to which the estimate is tied
_MAX_PIXELS = 400_000  # of one region; the estimate needs about 4 KB for each


class PlacedOverlay(NamedTuple):
    """An overlay at `rect` of the picture. `region` is the bool mask in it where the overlay was sought."""

    rect: Rect
    region: np.ndarray
    overlay: Overlay
    is_detected: bool  # by --detect logo; otherwise it lies in the masks that the user gave


def load_overlays(path: Path) -> tuple[list[PlacedOverlay], list[str]]:
    """Read the overlays and the warnings that an `OverlayTask` stored."""
    with path.open("rb") as file, np.load(file) as stored:
        overlays = [
            PlacedOverlay(
                Rect(*edges),
                stored[f"region{number}"],
                Overlay(*(stored[f"{name}{number}"] for name in Overlay._fields)),
                bool(is_detected),
            )
            for number, (*edges, is_detected) in enumerate(stored["places"].tolist())
        ]
        return overlays, stored["warnings"].tolist()


def _save_overlays(path: Path, overlays: Sequence[PlacedOverlay], warnings: list[str]) -> None:
    """Write the overlays and the warnings to one file, which appears whole or not at all."""
    arrays = {"places": np.array([(*each.rect, each.is_detected) for each in overlays], int)}
    for number, each in enumerate(overlays):
        parts = {"region": each.region, **each.overlay._asdict()}
        arrays |= {f"{name}{number}": array for name, array in parts.items()}
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, warnings=np.array(warnings, str), **arrays)


@dataclass(frozen=True, kw_only=True)
class OverlayTask(Task):
    """Finds and estimates an item's fixed overlays, from frames sampled over all of it."""

    kind = "track"
    spec: OpenItem
    file: Path

    def run(self, context: TaskContext) -> list[str]:
        """Estimate the overlays unless they are already stored. Return the warnings."""
        if not self.file.exists():
            warnings: list[str] = []
            overlays = (
                list(self._in_given_masks(context, warnings)) if self.spec.item.method == "unblend" else []
            )
            if "logo" in self.spec.item.detect:
                overlays += self._detect(context, warnings, overlays)
            _save_overlays(self.file, overlays, warnings)
        return [f"{self.spec.item.input}: {warning}" for warning in load_overlays(self.file)[1]]

    def _pictures(self, frames: Sequence[int], context: TaskContext) -> Iterator[Picture]:
        """Decode these frames, which are in rising order."""
        for frame in frames:
            context.tick(0)
            with closing(self.spec.reel.read(range(frame, frame + 1), threads=context.threads)) as pictures:
                yield next(pictures)

    def _crop(self, mask: np.ndarray, frames: Sequence[int], context: TaskContext) -> tuple[Rect, np.ndarray]:
        """Return the rectangle around an (H, W) mask, and the (T, h, w, C) canvases of these frames in it."""
        left, top, width, height = cv2.boundingRect(mask.view(np.uint8))
        rect = Rect(left, top, left + width, top + height).padded(_BORDER) & Rect(0, 0, *mask.shape[::-1])
        return rect, np.stack([picture.canvas(rect) for picture in self._pictures(frames, context)])

    def _in_given_masks(self, context: TaskContext, warnings: list[str]) -> Iterator[PlacedOverlay]:
        """Yield an overlay for each separate part of the given masks that enough frames have."""
        with self.spec.masks(lambda: context.tick(0)) as given:
            frames = _spread(np.flatnonzero(given.may_have_holes(range(self.spec.reel.frames))))
            holes = {frame: hole for frame in frames if (hole := given.hole(frame)) is not None}
        if not holes:
            return
        union = np.logical_or.reduce(list({id(hole): hole for hole in holes.values()}.values()))
        count, parts = cv2.connectedComponents(dilate(union, _BORDER).view(np.uint8))
        for label in range(1, count):
            mask = union & (parts == label)
            frames = [frame for frame, hole in holes.items() if hole[mask].mean() > 0.9]
            if len(frames) < MIN_SAMPLES or np.count_nonzero(mask) > min(_MAX_PIXELS, mask.size // 2):
                warnings.append(
                    "a part of the mask moves, is too large or lasts too few frames to unblend; it is filled"
                )
                continue
            rect, samples = self._crop(mask, frames, context)
            yield PlacedOverlay(rect, mask[rect.slices], estimate_overlay(samples, mask[rect.slices]), False)

    def _detect(
        self, context: TaskContext, warnings: list[str], known: list[PlacedOverlay]
    ) -> list[PlacedOverlay]:
        """Return the logos that do not overlap the `known` overlays. Add a warning if there are none."""
        frames, header = _spread(np.arange(self.spec.reel.frames)), self.spec.reel.header
        lumas = np.stack([working_luma(picture) for picture in self._pictures(frames, context)])
        search, found = find_logos(lumas, 2 ** (1 - 2 * self.spec.item.sensitivity)), []
        for small, part in search.logos:
            mask = resize_mask(small, Rect(0, 0, header.width, header.height))
            if any((mask[each.rect.slices] & each.region).any() for each in known):
                continue
            rect, samples = self._crop(mask, frames, context)
            overlay = estimate_overlay(samples[part.start : part.stop], mask[rect.slices])
            shown = np.array([is_shown(overlay, sample) for sample in samples])
            if shown.sum() >= MIN_SAMPLES and np.flatnonzero(shown).tolist() != list(part):
                overlay = estimate_overlay(samples[shown], mask[rect.slices])
            found.append(PlacedOverlay(rect, mask[rect.slices], overlay, True))
        if search.is_locked_off:
            warnings.append(
                "the pictures change too little to tell a logo from the scene, so none is removed;"
                " give its place with --box"
            )
        elif not search.logos:
            warnings.append("no logo was found; if there is one, give its place with --box")
        return found


def overlay_tasks(spec: OpenItem) -> list[OverlayTask]:
    """Return the task that estimates the item's overlays, if it seeks any."""
    if spec.overlay_file is None:
        return []
    header, count = spec.reel.header, min(_SAMPLES, spec.reel.frames)
    cost, memory = estimate_seconds(header, decode=2 * count, detect=count), estimate_memory(header, count)
    return [OverlayTask(spec=spec, file=spec.overlay_file, frames=count, cost=cost, memory=memory)]


def _spread(frames: np.ndarray) -> list[int]:
    """Return at most 60 of these frame numbers, evenly spread."""
    picks = np.linspace(0, len(frames) - 1, min(_SAMPLES, len(frames))).round().astype(int)
    return [int(frame) for frame in frames[picks]]
