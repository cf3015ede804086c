"""The steps of one frame's repair, from tracing to the finished fill, and the anchors made of it."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vinbatch.imaging.regions import scale_rect
from vinbatch.job.geometry import Rect
from vinbatch.kernels.image.pictures import Planes, canvas_planes, planes_of
from vinbatch.kernels.table import DeviceArray
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip, Context
from vinbatch.methods.flow import tracing
from vinbatch.methods.flow.atlas import OUTSIDE, FrameHoles, gather_known
from vinbatch.methods.flow.blending import integrate
from vinbatch.methods.flow.fields import FlowCache
from vinbatch.methods.flow.grain import GrainModel, measure_grain
from vinbatch.methods.flow.sampling import LANCZOS, TAPS, Candidates, Reading, new_candidates, sample_picture
from vinbatch.methods.flow.synthesis import synthesise
from vinbatch.methods.flow.tracing import (
    AHEAD,
    BACK,
    COMING_ANCHOR,
    LOCAL_AHEAD,
    LOCAL_BACK,
    PAST_ANCHOR,
    UNCOVERED,
    UNFINISHED,
    AnchorHistory,
    Fading,
    Limits,
    Summary,
)
from vinbatch.methods.flow.weights import Blend, find_shadow, weigh_candidates

_RING_MOTION = 6  # working pixels by which the ring's samples may lie outside the box of the paths' ends


class Anchor:
    """A frame's lasting blend, with the `missing_cells` of its atlas synthesised.

    Most anchors are never read, so the image is not worked out until then.
    """

    def __init__(self, repair: "FrameRepair", missing_cells: np.ndarray) -> None:
        self.frame, self.tiles = repair.frame, repair.holes.tiles
        self._blend = repair.blend(lasting=True)
        self._repair, self._missing_cells = repair, missing_cells
        repair.detach()

    def history(self, frame: int) -> AnchorHistory:
        """Return how real and how old the fill is, as seen from another frame."""
        return AnchorHistory(self.tiles, self._blend.real, self._blend.age, abs(frame - self.frame))

    @cached_property
    def image(self) -> tuple[Planes, DeviceArray]:
        """The filled atlas, and the bool mask of its pixels that show nothing."""
        repair = self._repair
        image, _ = repair.render(lasting=True, missing_cells=self._missing_cells)
        del self._repair
        return canvas_planes(image), repair.holes.atlas.state == OUTSIDE


class Opening(NamedTuple):
    """The first frame of a split shot: its synthesised fill, its uploaded picture and its holes."""

    anchor: Anchor
    picture: Picture
    holes: FrameHoles


class Neighbours(NamedTuple):
    """The anchors on both sides of a frame. The coming one has a frame even before it is worked out."""

    past: Anchor | None
    coming: Anchor | None
    coming_frame: int | None
    fading: Fading


class FrameRepair:
    """One frame's holes, followed both ways for `reach` frames. Call `trace` first.

    `picture` is given only for a frame that is outside the clip.
    """

    summary: Summary  # on the host

    def __init__(
        self,
        clip: Clip,
        flows: FlowCache,
        frame: int,
        holes: FrameHoles,
        reach: Context,
        picture: Picture | None = None,
    ) -> None:
        self.frame, self.holes = frame, holes
        self._clip, self._backend, self._flows, self._reach = clip, clip.backend, flows, reach
        self._atlas = holes.atlas
        self.planes = planes_of(picture or flows.pictures[frame])
        self.known = self._backend.empty((clip.layout.channels, *self._atlas.state.shape), np.float32)
        self._backend[gather_known](self.planes, self._atlas, self.known)
        self.sources = tracing.new_sources(self._backend, self._atlas)
        self.missing = self._backend.empty(self._atlas.owners.shape, np.uint8)
        self._blends: dict[int, Blend] = {}
        # A hole that moves hides an object, which may cast a shadow. One that stands still is a logo.
        others = [
            flows.holes[other] for other in (frame - 1, frame + 1) if other in clip.frames and not picture
        ]
        self._may_have_shadow = holes.has_zones and any(
            not other or not np.array_equal(other.host_cells, holes.host_cells)
            for other in others
            if other is not holes
        )

    def trace(
        self, neighbours: Neighbours, *, local: bool, check: Callable[[DeviceArray], None] | None = None
    ) -> None:
        """Trace and weigh the sources, and download the summary. `check` may add to its counts first.

        Flow is stored only as far as earlier frames needed it. If that is too short, it is tried again with
        more, so the result is the same as with all of it.
        """
        frame, flows, frames = self.frame, self._flows, self._clip.frames
        self._paths = tracing.new_paths(self._backend, self._atlas, 4 if local else 2)
        lasts = [
            max(0, min(pair))
            for pair in zip(self._reach, (frame - frames.start, frames[-1] - frame), strict=True)
        ]
        anchors = [neighbours.past.frame if neighbours.past else None, neighbours.coming_frame]
        while True:
            limits = []
            for sign, depth, last, reach, anchor in zip(
                (-1, 1), flows.depths, lasts, self._reach, anchors, strict=True
            ):
                limits.append(
                    Limits(min(depth, last), last, reach, -1 if anchor is None else abs(anchor - frame))
                )
                if last:
                    flows.store_path(frame, frame + sign * min(depth, last), goes_on=depth < last)
            words = self._new_summary()
            self._backend[tracing.trace_paths](
                self._atlas, flows.store, frame, limits[0], limits[1], self._paths, words
            )
            if check:
                check(words)
            self._weigh(neighbours, words)
            unfinished = self.summary.counts[UNFINISHED : UNFINISHED + 2].tolist()
            flows.note_depths([offset for offset, _ in self._frames_read], unfinished)
            if not any(unfinished):
                return

    def weigh_again(self, neighbours: Neighbours) -> None:
        """Weigh the same paths with other anchors."""
        self._weigh(neighbours, self._new_summary())

    def pass_through(self, opening: Opening, neighbours: Neighbours) -> None:
        """Weigh again with the shot's first frame as the past anchor, which is matched directly."""
        store = self._flows.store
        self._flows.measure_to(self.frame, opening.picture, opening.holes)
        self._backend[tracing.pass_in_one_step](
            self._atlas, store.flows[store.slots, BACK], self._paths.passing[0]
        )
        self.weigh_again(neighbours)

    @cached_property
    def grain(self) -> GrainModel:
        """The grain beside the holes."""
        return measure_grain(self._backend, self._flows, self.frame, self._clip.frames, len(self.known))

    def blend(self, *, lasting: bool) -> Blend:
        """Return how the candidates are mixed. A `lasting` blend leaves out the local paths."""
        candidates = self._chosen(lasting)
        if (count := len(candidates.values)) not in self._blends:
            self._blends[count] = weigh_candidates(
                self._backend, self._atlas, self.known, self.sources, candidates
            )
        return self._blends[count]

    def render(self, *, lasting: bool, missing_cells: np.ndarray) -> tuple[DeviceArray, DeviceArray]:
        """Blend the candidate fills into the holes, synthesise what no frame shows, and return the result.

        The result is the (C, H, W) image of the packed holes, and the counts of pixels taken from other
        frames. `lasting` is for a repair that later frames reuse.
        """
        backend, atlas, candidates, blend = (
            self._backend,
            self._atlas,
            self._chosen(lasting),
            self.blend(lasting=lasting),
        )
        if self._may_have_shadow:
            shadow = find_shadow(backend, atlas, self.holes.cells, self.known, candidates, blend)
        else:
            shadow = backend.empty((0, 0, 0), np.float32)
        # Pixels that no candidate covers start far from their result.
        cycles = 4 if self.summary.counts[UNCOVERED] or missing_cells.any() else 2
        image, recovered = integrate(
            backend,
            atlas,
            self.known,
            self.sources,
            candidates,
            blend,
            shadow,
            cautious=not lasting,
            cycles=cycles,
        )
        if missing_cells.any():
            least = 1 if lasting else 2
            synthesise(self._clip, self.planes, self.holes, image, self.missing, least, missing_cells)
        return image, recovered

    def detach(self) -> None:
        """Let go of the earlier anchors, which would otherwise be kept in a chain.

        Only `render` may follow.
        """
        del self._neighbours, self._paths

    def _new_summary(self) -> DeviceArray:
        """Allocate the int32 array of a summary on the backend, set to zero."""
        return self._backend.zeros(tracing.summary_size(self._atlas, max(self._reach)), np.int32)

    def _weigh(self, neighbours: Neighbours, words: DeviceArray) -> None:
        """Decide, for each hole pixel, which other frames and stored repairs it is filled from, and with what
        weights.

        The counts of each kind of source are then downloaded from the array `words` into `summary`.
        """
        backend, atlas, self._neighbours = self._backend, self._atlas, neighbours
        absent = AnchorHistory(atlas.tiles, atlas.distance, atlas.distance, -1)
        past, coming = (anchor.history(self.frame) if anchor else absent for anchor in neighbours[:2])
        summary = tracing.split_summary(words, atlas)
        backend[tracing.weigh_sources](
            atlas, self._paths, self._reach, past, coming, neighbours.fading, self.sources, summary
        )
        backend[tracing.find_missing](self.sources.flags, self.missing, summary.missing)
        self.summary = tracing.split_summary(self._flows.downloads.add(words).result()[0], atlas)
        self._frames_read = tracing.frames_read(self.summary)

    def _chosen(self, lasting: bool) -> Candidates:
        """Return the sampled candidates, without those of the local paths if `lasting`."""
        candidates, counts = self._candidates, self.summary.counts
        count = len(candidates.values) - lasting * int(counts[LOCAL_BACK] + counts[LOCAL_AHEAD])
        return Candidates(candidates.values[:count], candidates.seams[:count], candidates.kinds)

    @cached_property
    def _candidates(self) -> Candidates:
        """Return the candidate fills: the holes as each other frame or stored repair in use shows them."""
        backend, flows, tiles = self._backend, self._flows, self._atlas.tiles
        order = BACK, AHEAD, PAST_ANCHOR, COMING_ANCHOR, LOCAL_BACK, LOCAL_AHEAD
        kinds = [kind for kind in order if self.summary.counts[kind]]
        candidates, taps = (
            new_candidates(backend, self._atlas, len(self.known), kinds),
            backend.constant(LANCZOS),
        )

        def sample(planes: Planes, hole: DeviceArray, reading: Reading) -> None:
            backend[sample_picture](planes, hole, taps, reading, self._atlas, self.sources, candidates)

        for offset, box in self._frames_read:
            wanted = (AHEAD, LOCAL_AHEAD) if offset > 0 else (BACK, LOCAL_BACK)
            first, second, *_ = (
                *(
                    kinds.index(kind)
                    for kind in wanted[: 1 + (abs(offset) <= self._reach.before)]
                    if kind in kinds
                ),
                -1,
            )
            rect: Rect = scale_rect(box.padded(_RING_MOTION), flows.scale).padded(TAPS)
            other = self.frame + offset
            sample(
                flows.planes(other, rect),
                flows.mask(other),
                Reading(abs(offset), first, second, False, tiles),
            )
        for kind, anchor in zip((PAST_ANCHOR, COMING_ANCHOR), self._neighbours[:2], strict=True):
            if anchor and kind in kinds:
                sample(*anchor.image, Reading(1, kinds.index(kind), -1, True, anchor.tiles))
        return candidates
