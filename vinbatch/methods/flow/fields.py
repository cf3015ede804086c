"""Optical flow from each frame to its two neighbours, measured around its holes and completed inside them."""

from collections import deque
from math import log
from typing import NamedTuple

import numpy as np

from vinbatch.imaging.regions import downscale_rect
from vinbatch.imaging.resize import downscale_factor
from vinbatch.imaging.transfers import DownloadQueue, UploadedPictures
from vinbatch.job.geometry import Rect
from vinbatch.kernels.image.pictures import Planes, planes_of
from vinbatch.kernels.portable.language import (
    Byte2,
    Byte3,
    Float3,
    Float4,
    Float5,
    Int3,
    atomic_add,
    atomic_max,
    blocks,
    clamp,
    grid,
    hash32,
    portable,
    threads,
)
from vinbatch.kernels.table import DeviceArray
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameCache
from vinbatch.methods.base import Clip, Context
from vinbatch.methods.flow.atlas import FrameHoles
from vinbatch.motion.blocks import (
    CELL,
    COMPARED,
    FLOW_X,
    FLOW_Y,
    PATCH,
    VARIANCE,
    Matches,
    marked_pyramid,
    match_again,
    match_pyramids,
)
from vinbatch.motion.completion import BAND, FIRST_ZONE, Layers, complete_flow, dominant_at, local_at

# The bits of `FlowStore.hidden`. FOREGROUND is shifted left by the direction: 0 for back, 1 for ahead.
IN_HOLE, FOREGROUND = 1, 2

_FOREGROUND_MARGIN = 2  # cells around a subject that may also show it
_DEPTH_MEMORY = 16  # frames whose paths decide how much flow is stored for the next

PROBES = 16  # patches in which grain is measured
_QUIET = 0.1, 0.4  # the quantiles of the matches' residual between which it is taken for grain alone
_DEAD = 0.02  # a residual this small comes from black bars or clipped highlights
_BINS = 256  # of the histogram of residuals, 20 for each factor of e


class FlowStore(NamedTuple):
    """What tracing reads, for a window of frames. Frame `n` is in slot `n % slots`."""

    # (slots, 4, rows, columns, 2) in working pixels, one vector a cell: back and ahead along the dominant
    # layer, then back and ahead along the nearest motion. The two differ only in and near wide holes.
    flows: Float5
    hidden: Byte3  # (slots, h, w) working pixels that a path does not end on
    slots: int  # the arrays have one more, for a pair of frames that are not neighbours


def _is_near_foreground(layers: Layers, direction: int, row: int, column: int) -> bool:
    """Return whether a subject that moves against the dominant layer is in or beside a cell."""
    _, rows, columns = layers.foreground.shape
    for y in range(max(row - _FOREGROUND_MARGIN, 0), min(row + _FOREGROUND_MARGIN + 1, rows)):
        for x in range(max(column - _FOREGROUND_MARGIN, 0), min(column + _FOREGROUND_MARGIN + 1, columns)):
            if layers.foreground[direction, y, x]:
                return True
    return False


@portable
def store_flows(matches: Matches, cells: Byte2, layers: Layers, flows: Float4, hidden: Byte2) -> None:
    """Write one frame's forward and backward flow, interpolated over its holes, into the flow cache.

    Around a wide hole (a zone) both the background's flow and the local flow are stored. `hidden` marks the
    cells near a foreground subject.
    """
    for row, column in grid(*matches.values.shape[1:3]):
        x, y, bits = matches.left + column, matches.top + row, 0
        zone = cells[y, x] - FIRST_ZONE
        for direction in range(2):
            match = matches.values[direction, row, column]
            u, v = match[FLOW_X], match[FLOW_Y]
            if cells[y, x] >= BAND:
                u, v = layers.local[direction, 0, row, column], layers.local[direction, 1, row, column]
            layer_u, layer_v = u, v
            if zone >= 0 and layers.affine[0, direction, zone, 6] > 0:
                layer_u, layer_v = dominant_at(layers, direction, zone, row, column)
                u, v = local_at(layers, match, direction, zone, row, column)
                bits |= _is_near_foreground(layers, direction, row, column) * (FOREGROUND << direction)
            flows[direction, y, x, 0], flows[direction, y, x, 1] = layer_u, layer_v
            flows[2 + direction, y, x, 0], flows[2 + direction, y, x, 1] = u, v
        for line in range(y * CELL, min((y + 1) * CELL, hidden.shape[0]) if bits else 0):
            for at in range(x * CELL, min((x + 1) * CELL, hidden.shape[1])):
                hidden[line, at] |= bits


@portable
def choose_probes(matches: Matches, bins: Int3, probes: Float3) -> None:
    """Write (2, PROBES, 5): the centre x, y, the flow and the residual of quiet patches, or a residual of 0.

    `bins` is (2, 2, _BINS) scratch, for how many patches each bin has and for one of them.
    """
    for direction in blocks(2):
        values, counts, members = matches.values[direction], bins[direction, 0], bins[direction, 1]
        for place in threads(_BINS):
            counts[place] = members[place] = 0
        for row, column in threads(*values.shape[:2]):
            if values[row, column, COMPARED] == PATCH * PATCH:
                residual, cell = values[row, column, VARIANCE], row * values.shape[1] + column
                place = clamp(1 + int(20 * log(residual / _DEAD)), 1, _BINS - 1) if residual > _DEAD else 0
                atomic_add(counts, place, 1)
                atomic_max(members, place, hash32(cell) >> 20 << 20 | cell)
        for index in threads(PROBES):
            alive, probe = 0, probes[direction, index]
            for place in range(1, _BINS):
                alive += counts[place]
            probe[0] = probe[1] = probe[2] = probe[3] = probe[4] = 0
            if 2 * alive > counts[0]:
                rank, place = int(alive * (_QUIET[0] + (_QUIET[1] - _QUIET[0]) * index / (PROBES - 1))), 1
                while rank >= counts[place]:
                    rank, place = rank - counts[place], place + 1
                row, column = (
                    (members[place] & 0xFFFFF) // values.shape[1],
                    (members[place] & 0xFFFFF) % values.shape[1],
                )
                probe[0], probe[1] = (matches.left + column + 0.5) * CELL, (matches.top + row + 0.5) * CELL
                probe[2], probe[3] = values[row, column, FLOW_X], values[row, column, FLOW_Y]
                probe[4] = values[row, column, VARIANCE]


class FlowCache:
    """Prepares each frame and measures its flow when first asked, and keeps both until `forget`."""

    def __init__(self, clip: Clip, context: Context) -> None:
        self._clip, self._backend = clip, clip.backend
        self.scale = downscale_factor(clip.rect)
        self.pictures = (
            clip.flows.uploaded if clip.flows else UploadedPictures(clip.picture, clip.backend, clip.excerpts)
        )
        self.downloads = DownloadQueue(clip.backend)
        self.holes: FrameCache[FrameHoles | None] = FrameCache(self._holes)
        self.probes: dict[int, DeviceArray] = {}  # for `measure_grain`, of the frames whose flow is stored
        self.depths = [1, 1]  # frames back and ahead that the next paths are expected to need
        self._needed: list[deque[int]] = [deque(maxlen=_DEPTH_MEMORY) for _ in range(2)]
        self.pyramids = FrameCache(self._prepare)
        self._last_holes: FrameHoles | None = None
        working, cells = (downscale_rect(clip.rect, self.scale * factor) for factor in (1, CELL))
        slots = min(len(clip.frames), sum(context) + 1)
        self.store = FlowStore(
            self._backend.zeros((slots + 1, 4, cells.height, cells.width, 2), np.float32),
            self._backend.empty((slots + 1, working.height, working.width), np.uint8),
            slots,
        )
        self._no_hole = self._backend.zeros((working.height, working.width), bool)
        self._empty_mask: DeviceArray | None = None

    def planes(self, frame: int, rect: Rect) -> Planes:
        """Return at least the pixels of `rect` in a frame's uploaded picture."""
        picture, place = self.pictures.excerpt(frame, rect & self._clip.rect)
        return planes_of(picture, place.left, place.top)

    def mask(self, frame: int) -> DeviceArray:
        """Return a frame's (H, W) bool hole in the backend's memory."""
        if holes := self.holes[frame]:
            return holes.mask
        if self._empty_mask is None:
            self._empty_mask = self._backend.zeros((self._clip.rect.height, self._clip.rect.width), bool)
        return self._empty_mask

    def store_path(self, frame: int, last: int, *, goes_on: bool) -> None:
        """Store all that paths from `frame` need to reach `last`, and to judge it if the search `goes_on`."""
        direction = 1 if last >= frame else -1
        for other in range(frame, last, direction):
            self.measure(other)
        self.pyramids[last]
        if goes_on and (holes := self.holes[last]) and holes.has_zones:
            self.measure(last)

    def note_depths(self, offsets: list[int], unfinished: list[int]) -> None:
        """Update `depths` from the frames in which paths ended, and the paths each way that were
        cut short.
        """
        for direction, sign in enumerate((-1, 1)):
            needed = self._needed[direction]
            needed.append(
                2 * self.depths[direction]
                if unfinished[direction]
                else max([1, *(sign * each for each in offsets)])
            )
            self.depths[direction] = max(needed)

    def measure(self, frame: int) -> None:
        """Compute and cache a frame's flow to the previous and the next frame, if it has holes and that is
        not done.

        It also picks the patches (probes) on which grain is measured. Flow towards a missing frame is zero.
        """
        if frame in self.probes:
            return
        clip, own = self._clip, self.pyramids[frame]
        if holes := self.holes[frame]:
            others = [
                self.pyramids[other] if other in clip.frames else own for other in (frame - 1, frame + 1)
            ]
            with clip.clock.stage("flow", min(max(frame, clip.wanted[0]), clip.wanted[-1])):
                matches = self._store(holes, own, others, frame % self.store.slots)
                self.probes[frame] = self._backend.empty((2, PROBES, 5), np.float32)
                self._backend[choose_probes](
                    matches, self._backend.empty((2, 2, _BINS), np.int32), self.probes[frame]
                )

    def measure_to(self, frame: int, picture: Picture, holes: FrameHoles) -> None:
        """Store the flow from a frame to any uploaded picture in the spare slot."""
        own, other = self.holes[frame], self._pyramid(picture, holes)
        assert own
        self._store(own, self.pyramids[frame], [other, other], self.store.slots)

    def forget(self, before: int) -> None:
        """Drop everything about frames earlier than `before`."""
        self.holes.forget(before)
        self.pyramids.forget(before)
        if not self._clip.flows:
            self.pictures.forget(before)
        self.probes = {frame: probes for frame, probes in self.probes.items() if frame >= before}

    def _store(
        self, holes: FrameHoles, own: list[DeviceArray], others: list[list[DeviceArray]], slot: int
    ) -> Matches:
        """Match a frame's pyramid to two others, complete the flow, write it to a slot and return the
        matches.
        """
        matches = match_pyramids(self._backend, own, others, holes.cells, holes.window)
        if holes.has_zones:  # layers gain by sharper motion edges, where thin holes need a smooth flow
            matches = match_again(self._backend, own[0], [other[0] for other in others], holes.cells, matches)
        layers = complete_flow(self._backend, matches, holes.cells, holes.zones)
        self._backend[store_flows](
            matches, holes.cells, layers, self.store.flows[slot], self.store.hidden[slot]
        )
        return matches

    def _holes(self, frame: int) -> FrameHoles | None:
        """Return a frame's holes. Frames with equal masks share one object."""
        mask, last = self._clip.hole(frame), self._last_holes
        if mask is None or (not (last and mask is last.host_mask) and not mask.any()):
            return None
        if not last or not (mask is last.host_mask or np.array_equal(mask, last.host_mask)):
            self._last_holes = FrameHoles(mask, self.scale, self._backend)
        return self._last_holes

    def _prepare(self, frame: int) -> list[DeviceArray]:
        """Store where a frame is hidden, and return its pyramid."""
        holes = self.holes[frame]
        self.store.hidden[frame % self.store.slots] = holes.hidden if holes else 0
        pyramid = self._pyramid(self.pictures[frame], holes)
        if nearby := holes or self._last_holes:  # tell the reader which part is worth keeping
            self.planes(frame, nearby.surroundings)
        return pyramid

    def _pyramid(self, picture: Picture, holes: FrameHoles | None) -> list[DeviceArray]:
        """Return an uploaded picture as grey images of ever half the size, with its holes marked."""
        touched = holes.touched if holes else self._no_hole
        return marked_pyramid(self._backend, planes_of(picture), picture.layout, self.scale, touched)
