"""Clean plates in a job: placing each in its shot, and tracking it there before the segments are repaired."""

import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import tee
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from vinbatch.imaging.resize import downscale, downscale_matrix, max_pool
from vinbatch.imaging.warping import is_inside, sample_points, transform_points
from vinbatch.job.files import atomic, digest
from vinbatch.job.plan import Plan
from vinbatch.job.timer import StageTimer
from vinbatch.kernels.table import CPU
from vinbatch.masks.archive import MaskArchive
from vinbatch.masks.corrected import edits_fingerprint
from vinbatch.masks.plate_images import read_plate
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameWindow
from vinbatch.methods.plate import VERSION
from vinbatch.motion.proxy import Proxy, make_proxy
from vinbatch.pipeline.frame_ranges import intersect_ranges, merge_ranges
from vinbatch.pipeline.opening import OpenItem, PlacedPlate
from vinbatch.pipeline.paste import field_lines
from vinbatch.pipeline.plate_filling import PlateTrack
from vinbatch.pipeline.repairing import FrameRepairer
from vinbatch.pipeline.task import Task, TaskBatch, TaskContext, estimate_memory, estimate_seconds

_BLOCK = 24  # frames that are decoded together
_MIN_SHOWN = 0.9  # share of a frame's hole that a plate must show, or a warning is given
_MAX_DIFFERENCE = 12.0  # grey levels, on average, between a plate and its own frame outside the hole


def place_plates(
    spec: OpenItem, shots: list[range], tracks: dict[int, Path], tick: Callable[[], None]
) -> tuple[PlacedPlate, ...]:
    """Return the item's plates in order of their frames, each with its shot and the file of its track."""
    item, placed = spec.item, []
    for plate in sorted(item.plate, key=lambda plate: plate.frame):
        number, shot = next((number, shot) for number, shot in enumerate(shots) if plate.frame in shot)
        pixels = [zlib.crc32(array.tobytes()) for array in read_plate(plate.image, spec.reel.header)]
        tracked = tracks.get(number)
        with spec.masks(tick) as masks:
            holes = masks.fingerprint(shot), edits_fingerprint(spec.edits, shot), item.grow, item.infrared
        key = digest(
            VERSION, spec.source, shot.start, shot.stop, plate.frame, pixels, holes, tracked and tracked.name
        )
        placed.append(
            PlacedPlate(plate.frame, plate.image, shot, tracked, spec.folder.tracks / f"plate-{key}.npz")
        )
    return tuple(placed)


@dataclass(frozen=True, kw_only=True)
class PlateTask(Task):
    """Follows the camera from a plate's frame through its shot, and measures the grain there."""

    kind = "track"
    spec: OpenItem
    plate: PlacedPlate

    def run(self, context: TaskContext) -> PlateTrack:
        """Track the plate unless its track is already stored. Return the track without its matrices."""
        if not self.plate.file.exists():
            track = self._track(context)
            with atomic(self.plate.file) as partial_file:
                track.save(partial_file)
        return PlateTrack.load(self.plate.file)._replace(matrices=np.empty(0))

    def _track(self, context: TaskContext) -> PlateTrack:
        """Track each field, or the progressive frames, both ways from the plate's frame."""
        from vinbatch.methods.plate.grain import grain_of
        from vinbatch.methods.plate.tracking import follow_plate

        frame, shot, header = self.plate.frame, self.plate.shot, self.spec.reel.header
        canvas, opaque = read_plate(self.plate.image, header)
        fields = (0, 1) if self.spec.reel.is_interlaced(shot) and header.height > 3 else (None,)
        matrices, shown = np.full((len(fields), len(shot), 3, 3), np.nan), np.zeros(len(shot))
        for index, field in enumerate(fields):
            read, lines = partial(self._read, field=field, context=context), field_lines(field)
            near = range(max(frame - 1, shot.start), min(frame + 2, shot.stop))
            pictures, holes = (dict(zip(near, part, strict=True)) for part in zip(*read(near), strict=True))
            own = make_proxy(pictures[frame], holes[frame])
            rgb = header.layout.to_rgb8(downscale(np.ascontiguousarray(canvas[lines]), own.factor))
            plate = Proxy(rgb, max_pool(~opaque[lines], own.factor), own.factor)
            matrices[index, frame - shot.start] = np.eye(3)
            shown[frame - shot.start] = _shown_share(own, plate, np.eye(3))
            for frames in (range(frame + 1, shot.stop), range(frame - 1, shot.start - 1, -1)):
                proxies, again = tee(_proxies(read, frames))
                for number, matrix, proxy in zip(
                    frames, follow_plate(plate, own, proxies), again, strict=False
                ):
                    matrices[index, number - shot.start] = matrix
                    shown[number - shot.start] = _shown_share(proxy, plate, matrix)
        both = ~own.hole & ~plate.hole
        difference = (
            float(np.abs(own.grey[both] - plate.grey[both].astype(np.float32)).mean()) if both.any() else 0
        )
        return PlateTrack(matrices, shown, difference, *grain_of(frame, pictures, holes))

    def _read(
        self, frames: range, *, field: int | None, context: TaskContext
    ) -> Iterator[tuple[Picture, np.ndarray | None]]:
        """Yield one field of each of these frames, or all of it, with the hole that the user gave."""
        spec, tracks = self.spec, self.plate.tracks
        with ExitStack() as stack:
            window = FrameWindow(
                stack.enter_context(closing(spec.reel.read(frames, threads=context.threads))), frames
            )
            given = stack.enter_context(spec.masks(lambda: context.tick(0)))
            tracked = stack.enter_context(closing(MaskArchive(tracks))).get if tracks else None
            bare = replace(spec, plates=(), lost=(), rebuilds=(), overlay_key=None)
            repairer = FrameRepairer(bare, self.plate.shot, window, given, tracked, StageTimer(), CPU)
            for frame in frames:
                context.tick(0)
                picture, hole = window[frame], repairer.given_holes[frame]
                mask = hole.mask[field_lines(field)].copy() if hole else None
                yield picture if field is None else picture.field(field), mask
                window.forget(frame)
                repairer.given_holes.forget(frame)


def _proxies(
    read: Callable[[range], Iterator[tuple[Picture, np.ndarray | None]]], frames: range
) -> Iterator[Proxy]:
    """Yield the proxies of rising or falling frames. Decoding only goes forwards, so it goes in blocks."""
    for start in range(0, len(frames), _BLOCK):
        block = frames[start : start + _BLOCK][:: frames.step]
        yield from [make_proxy(*each) for each in read(block)][:: frames.step]


def _shown_share(proxy: Proxy, plate: Proxy, matrix: np.ndarray) -> float:
    """Return the share of a frame's hole that the plate shows; 1 if there is no hole."""
    if not proxy.hole.any():
        return 1.0
    shrink = downscale_matrix(proxy.factor)
    places = transform_points(np.argwhere(proxy.hole)[:, ::-1], shrink @ matrix @ np.linalg.inv(shrink))
    hidden = sample_points(plate.hole.view(np.uint8), places, cv2.INTER_NEAREST)
    return float((is_inside(places, plate.hole.shape) & (hidden == 0)).mean())


def plate_steps(spec: OpenItem, plan: Plan) -> Generator[TaskBatch, list[Any], list[str]]:
    """Yield the tasks that track the item's plates. Return the warnings about them."""
    header, warnings = spec.reel.header, []
    holed = merge_ranges(segment.frames for segment in plan.segments if segment.scope)
    used = [plate for plate in spec.plates if any(intersect_ranges(plate.shot, part) for part in holed)]
    for plate in spec.plates:
        if plate not in used:
            warnings.append(
                f"{plate.image}: the plate is not used, since the shot of frame {plate.frame} has no hole"
            )
    if not used:
        return warnings
    tracks: list[PlateTrack] = yield TaskBatch(
        [
            PlateTask(
                spec=spec,
                plate=plate,
                frames=len(plate.shot),
                cost=estimate_seconds(header, decode=len(plate.shot), repair=len(plate.shot)),
                memory=estimate_memory(header, 12),
            )
            for plate in used
        ]
    )
    shown: dict[range, np.ndarray] = {}
    for plate, track in zip(used, tracks, strict=True):
        shown[plate.shot] = np.maximum(shown.get(plate.shot, 0), track.shown)
        if track.difference > _MAX_DIFFERENCE:
            warnings.append(
                f"{plate.image}: the plate differs from frame {plate.frame} outside the hole too;"
                " check its frame number, which counts from 0, and its colours"
            )
    for shot, shares in shown.items():
        poor = [frame for frame, share in zip(shot, shares, strict=True) if share < _MIN_SHOWN]
        runs = merge_ranges(range(frame, frame + 1) for frame in poor)
        for run in (run for run in runs if any(intersect_ranges(run, part) for part in holed)):
            warnings.append(
                f"{spec.item.input}: no plate shows all of the hole in frames {run.start}-{run[-1]}, so the"
                " method fills the rest; give another --plate there"
            )
    return warnings
