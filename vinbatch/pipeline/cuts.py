"""Finding the cuts between shots.

PySceneDetect's adaptive detector proposes the frames whose thumbnail changes more than those around it.
A proposal is a cut if optical flow explains its change far worse than it explains its neighbours'.
Each decision depends only on a few frames on either side, so a reel can be scanned in chunks.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, repeat
from statistics import median_low

import cv2
import numpy as np

from vinbatch.media.picture import Picture
from vinbatch.media.reel import Reel

_SIZE = (96, 64)
_GRID = np.dstack(np.meshgrid(*map(np.arange, _SIZE))).astype(np.float32)
_NOISE_LEVEL = 1.0  # contrast, in grey levels of a thumbnail, that may be mere noise
_PATCH = (11, 11)  # over which detail is compared
_UNRELATED_CHROMA = 40.0  # mean change of chroma that counts as a wholly other picture
_UNRELATED_LUMA = 80.0  # the same for luma, where there is no detail to go by


class Thumbnail:
    """A 96x64 copy of a frame: luma and chroma from 0 to 255, sampled from the lines of one field."""

    def __init__(self, picture: Picture) -> None:
        canvas = np.stack([_downscale(plane) for plane in picture.planes], axis=2) / picture.layout.peak
        if picture.layout.is_float:
            canvas = np.nan_to_num(canvas, posinf=1, neginf=0)
        colours = cv2.cvtColor(picture.layout.to_rgb8(canvas), cv2.COLOR_RGB2YCrCb)
        self.luma = np.ascontiguousarray(colours[..., 0])
        self.chroma = cv2.resize(colours[..., 1:], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        self.level, contrast = (float(value[0, 0]) for value in cv2.meanStdDev(self.luma))
        gain = 48 / (contrast + 4 * _NOISE_LEVEL)
        # At a standard contrast and nearly a standard brightness, flicker is no change.
        self.normalised = cv2.addWeighted(self.luma, gain, self.luma, 0, 96 + self.level * (0.25 - gain))

    @cached_property
    def despeckled(self) -> np.ndarray:
        """Float luma without the specks and lost blocks that differ on every frame."""
        return _despeckle(self.luma).astype(np.float32)

    def as_bgr(self) -> np.ndarray:
        """Return the normalised luma above both chroma planes, as one grey BGR image for PySceneDetect."""
        return cv2.cvtColor(
            np.vstack([self.normalised, np.hstack(cv2.split(self.chroma))]), cv2.COLOR_GRAY2BGR
        )

    def is_duplicate_of(self, other: Thumbnail) -> bool:
        """Return whether both show the same picture, as the repeated frames of a telecine do."""
        return cv2.norm(self.normalised, other.normalised, cv2.NORM_L1) < 1.5 * self.normalised.size


def unexplained_change(before: Thumbnail, after: Thumbnail) -> float:
    """Return the change left after motion compensation: about 0 within a shot, 0.8 or more across a cut."""
    flow = _coarse_flow(_despeckle(after.normalised), _despeckle(before.normalised))
    moved = cv2.remap(
        before.despeckled, flow + _GRID, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    )
    inside = _area_inside_bars(before.luma, after.luma)
    mismatch, detailed = min(
        _detail_mismatch(view[inside], after.despeckled[inside]) for view in (moved, before.despeckled)
    )
    one, two = (np.sort(side.chroma.reshape(-1, 2), axis=0).astype(np.int16) for side in (before, after))
    level = abs(before.level - after.level) * max(1 - 4 * detailed, 0)
    return mismatch + float(np.abs(one - two).mean()) / _UNRELATED_CHROMA + level / _UNRELATED_LUMA


def band_mismatch(before: Thumbnail, after: Thumbnail, bands: int) -> np.ndarray:
    """Return, for each of several bands of rows, how badly its detail matches after motion: 0 to 1."""
    flow = _coarse_flow(_despeckle(after.normalised), _despeckle(before.normalised))
    # A torn band is often shifted, and must not be followed.
    flow = np.median(flow, axis=0)
    moved = cv2.remap(
        before.despeckled, flow + _GRID, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE
    )
    pairs = zip(np.split(moved, bands), np.split(after.despeckled, bands), strict=True)
    return np.array([_detail_mismatch(one, two)[0] for one, two in pairs])


def _downscale(plane: np.ndarray) -> np.ndarray:
    """Return a plane reduced to thumbnail size as float32, using the lines of one field."""
    down, across = plane.shape[0] // (6 * _SIZE[1]) * 2, plane.shape[1] // (3 * _SIZE[0])
    sample = plane[:: max(down, 2), :: max(across, 1)].astype(np.float32)
    # Two steps, as averaging is quick only by a whole factor.
    return cv2.resize(cv2.resize(sample, (2 * _SIZE[0], 2 * _SIZE[1])), _SIZE, interpolation=cv2.INTER_AREA)


def _despeckle(luma: np.ndarray) -> np.ndarray:
    """Return 8-bit luma without small dark and bright specks."""
    return cv2.medianBlur(cv2.morphologyEx(luma, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8)), 3)


def _coarse_flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return optical flow between two thumbnails, too smooth to make unrelated pictures match."""
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    search.setFinestScale(1)
    return search.calc(first, second, np.zeros_like(_GRID))


def _area_inside_bars(first: np.ndarray, second: np.ndarray) -> tuple[slice, slice]:
    """Return the row and column slices inside letterbox bars, whose edges would match across any cut."""
    spans = []
    for axis in (1, 0):
        lines = np.flatnonzero(np.maximum(first.std(axis=axis), second.std(axis=axis)) > 2 * _NOISE_LEVEL)
        spans.append(slice(lines[0] + 1, lines[-1]) if len(lines) > 2 * _PATCH[0] else slice(None))
    return spans[0], spans[1]


def _detail_mismatch(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Return one minus the local correlation of detail where there is any, and that share of the area."""
    one, two = (cv2.GaussianBlur(luma, (0, 0), 0.7) - cv2.blur(luma, (7, 7)) for luma in (first, second))
    power_one, power_two = cv2.blur(one * one, _PATCH), cv2.blur(two * two, _PATCH)
    correlation = cv2.blur(one * two, _PATCH) / np.sqrt(np.maximum(power_one * power_two, 1e-4))
    strongest = np.maximum(power_one, power_two)
    weight = strongest**2 / (strongest**2 + (_NOISE_LEVEL / 2) ** 4)
    detailed = float(weight.mean())
    return float(np.mean(weight * (1 - correlation.clip(0, 1)))) / max(detailed, 0.25), detailed


# Part of the key of every stored scan: raise it when the same pictures would give other cuts.
VERSION = 4

_WINDOW = 4  # changes either side of a proposal that it is compared with
_MIN_CHANGE = 0.3  # unexplained change that a cut has at least
_MIN_EXCESS = 0.22  # by which a cut's change exceeds the median change around it
_UNRELATED_CHANGE = 0.7  # change between pictures that share nothing
_MIN_LINES_FOR_BLOCKS = 720  # below this, the 8 x 8 blocks are too few for a thumbnail


def find_cuts(reel: Reel, frames: range, *, threads: int, tick: Callable[[], None]) -> list[int]:
    """Return those of `frames` that start a new shot. `tick` is called for every frame read."""
    read = range(max(frames.start - _WINDOW - 1, 0), min(frames.stop + _WINDOW, reel.frames))

    def ticking(pictures: Iterable[Picture]) -> Iterator[Picture]:
        for picture in pictures:
            tick()
            yield picture

    with closing(_read_reduced(reel, read, threads)) as pictures:
        return [cut for cut in find_cuts_in_pictures(ticking(pictures), read.start) if cut in frames]


def _read_reduced(reel: Reel, frames: range, threads: int) -> Generator[Picture, None, None]:
    """Yield pictures that are good enough for thumbnails: for large ProRes, the means of its blocks."""
    header = reel.header
    if header.height >= _MIN_LINES_FOR_BLOCKS:
        layout = replace(header.layout, chroma_shift=(0, 0))
        with closing(reel.prores_packets(frames)) as packets:
            for packet in packets:
                from vinbatch.imaging.prores import block_means

                if (means := block_means(packet)) is None:
                    break
                samples = (means * layout.peak).astype(np.uint16).repeat(2, axis=0)  # one for each field
                yield Picture(layout, tuple(np.moveaxis(samples, 2, 0)))
                frames = frames[1:]
    if frames:
        yield from reel.read(frames, threads=threads)


def find_cuts_in_pictures(pictures: Iterable[Picture], first: int) -> list[int]:
    """Return the frame numbers that start a new shot. The pictures are numbered from `first`."""
    return find_cuts_in_thumbnails(map(Thumbnail, pictures), first)


def find_cuts_in_thumbnails(thumbnails: Iterable[Thumbnail], first: int) -> list[int]:
    """Return the frame numbers that start a new shot. The thumbnails are numbered from `first`."""
    return [first + index for index, around in _propose_cuts(iter(thumbnails)) if _is_cut(around)]


def _propose_cuts(thumbnails: Iterator[Thumbnail]) -> Iterator[tuple[int, Sequence[Thumbnail]]]:
    """Yield the index of each possible cut, and the thumbnails around it. It starts their second half."""
    from scenedetect import AdaptiveDetector, FrameTimecode

    detector = AdaptiveDetector(
        adaptive_threshold=1.3, min_content_val=4, min_scene_len=0, window_width=_WINDOW, luma_only=True
    )
    around: deque[Thumbnail] = deque(maxlen=2 * _WINDOW + 2)
    for count, thumbnail in enumerate(_pad_ends(thumbnails)):
        around.append(thumbnail)
        if detector.process_frame(FrameTimecode(count, 25.0), thumbnail.as_bgr()):
            yield count - 2 * _WINDOW, list(around)


def _pad_ends(thumbnails: Iterator[Thumbnail]) -> Iterator[Thumbnail]:
    """Repeat the first and last thumbnails, since the detector finds no cut near either end of its input."""
    if (last := next(thumbnails, None)) is None:
        return
    yield from repeat(last, _WINDOW + 1)
    for last in thumbnails:
        yield last
    yield from repeat(last, _WINDOW)


def _is_cut(around: Sequence[Thumbnail]) -> bool:
    """Return whether the change in the middle of these thumbnails is far above the changes on each side."""
    before, after = around[: _WINDOW + 1], around[_WINDOW + 1 :]
    if (change := unexplained_change(before[-1], after[0])) < _MIN_CHANGE:
        return False
    sides = [_neighbour_changes(side) for side in (before, after) if side[0] is not side[-1]]
    usual = [median_low(changes or [0.0]) for changes in sides] or [0.0]
    if change >= _UNRELATED_CHANGE:
        # One side with little change is enough: the other may be a whip pan or a run of very short shots.
        return change - min(usual) >= 2 * _MIN_EXCESS
    return change - max(usual) >= _MIN_EXCESS


def _neighbour_changes(thumbnails: Sequence[Thumbnail]) -> list[float]:
    """Return the unexplained change between each two consecutive thumbnails, skipping duplicates."""
    return [unexplained_change(one, two) for one, two in pairwise(thumbnails) if not one.is_duplicate_of(two)]
