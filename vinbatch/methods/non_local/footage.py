"""The frames around a run that is being solved, and the windows in which it is solved."""

from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.poisson import match_rim
from vinbatch.imaging.regions import bounding_rect, image_rect, outer_rim, split_holes
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Fill

_LEAST_MARGIN = 48
_MARGIN_PER_DEPTH = 4
_TILE = 640


class Window(NamedTuple):
    """The holes in `core` are filled from up to `margin` pixels around them."""

    core: Rect
    margin: int


class Footage:
    """A clip in which whatever has been filled so far counts as known."""

    def __init__(self, clip: Clip, run: range, anchors: list["Footage"]) -> None:
        self.clip = clip
        self.run = run
        self.fills: dict[int, list[Fill]] = {frame: [] for frame in run}
        self._anchored = {frame: fills for anchor in anchors for frame, fills in anchor.fills.items()}

    def holes_of_run(self) -> np.ndarray:
        """Return where any frame of the run has a hole."""
        anywhere = np.zeros((self.clip.rect.height, self.clip.rect.width), bool)
        for frame in self.run:
            anywhere |= self.hole(frame, self.clip.rect)
        return anywhere

    def hole(self, frame: int, rect: Rect) -> np.ndarray:
        """Return what is still to be filled in `rect`."""
        hole = self._given_hole(frame, rect).copy()
        for part, _ in self._filled(frame, rect):
            hole[part.slices] = False
        return hole

    def canvas(self, frame: int, rect: Rect) -> np.ndarray:
        """Return the canvas of `rect`, mid-grey where it is still to be filled."""
        canvas, hole = self.clip.picture(frame).canvas(rect), self._given_hole(frame, rect)
        canvas[hole] = 0.5
        for part, content in self._filled(frame, rect):
            np.copyto(canvas[part.slices], content, where=hole[part.slices][..., None])
        return canvas

    def fill(self, frame: int, rect: Rect, proposal: np.ndarray) -> None:
        """Fill `rect` from a canvas that also proposes values for the rim of pixels around the hole.

        What it gets wrong on the rim is spread inward and taken off, so that no seam shows.
        """
        canvas, hole = self.canvas(frame, rect), self.hole(frame, rect)
        canvas[hole] = match_rim(proposal, canvas, outer_rim(hole))[hole]
        self.fills[frame].append(Fill(rect, canvas))

    def _given_hole(self, frame: int, rect: Rect) -> np.ndarray:
        hole = self.clip.hole(frame)
        return np.zeros((rect.height, rect.width), bool) if hole is None else hole[rect.slices]

    def _filled(self, frame: int, rect: Rect) -> list[tuple[Rect, np.ndarray]]:
        fills = self.fills.get(frame) or self._anchored.get(frame, [])
        shared = [(fill, fill.rect & rect) for fill in fills]
        return [
            (p.within(rect), fill.canvas[p.within(fill.rect).slices]) for fill, p in shared if not p.empty
        ]


def windows(hole: np.ndarray) -> list[Window]:
    """Cover a mask with windows. Long or scattered holes are cut into tiles, which bounds memory."""
    found = []
    for box, own in split_holes(hole, gap=2 * _LEAST_MARGIN):
        margin = max(_LEAST_MARGIN, _MARGIN_PER_DEPTH * depth_of(own))
        for tile in _tiles(image_rect(own), max(_TILE, 3 * margin)):
            tight = bounding_rect(own[tile.slices])
            if not tight.empty:
                core = _moved(tight, box.left + tile.left, box.top + tile.top)
                found.append(Window(core.padded(1) & image_rect(hole), margin))
    return found


def depth_of(hole: np.ndarray) -> int:
    """Return how many erosions by a 3 x 3 square remove a mask."""
    return int(cv2.distanceTransform(np.pad(hole, 1).view(np.uint8), cv2.DIST_C, 3).max())


def _tiles(rect: Rect, side: int) -> list[Rect]:
    width, height = (-(-size // -(-size // side)) for size in (rect.width, rect.height))
    corners = [(x, y) for y in range(0, rect.height, height) for x in range(0, rect.width, width)]
    return [Rect(x, y, x + width, y + height) & rect for x, y in corners]


def _moved(rect: Rect, x: int, y: int) -> Rect:
    return Rect(rect.left + x, rect.top + y, rect.right + x, rect.bottom + y)
