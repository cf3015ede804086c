"""Estimating how visible a repair is, without the true picture.

Mahalingam (2010) found that a bad repair draws the gaze into the hole. A fixed number of patches is sampled
over the holes, so the cost does not depend on their size. Each patch gets measures of colour, texture, seam
and flicker in 8-bit levels, which are divided by the contrast around it. Arrays are (patches, side, side).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from vinbatch.analytics.patch_measures import FAR, INSIDE, NEAR, NOWHERE, measure_flicker, sum_regions
from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture

_PATCH_COUNT = 12
PATCH_SIDE = 40

_VIEWING_LINES = 540  # a picture is seen at about this height, however many lines it has
_PATCH_TO_HOLE_RATIO = 1.8  # a patch is at least this many times as wide as its hole is thick


@dataclass(frozen=True)
class SamplePatches:
    """Twelve square grids of sample points, spread evenly over the area of a frame's holes.

    `squares` are the parts of holes at their centres, and `steps` the pixels between their points.
    """

    squares: list[Rect]
    steps: np.ndarray
    picture: Rect
    _indices: dict[object, np.ndarray] = field(default_factory=dict)  # flat, for each kind of plane

    @staticmethod
    def from_hole(hole: np.ndarray) -> SamplePatches:
        """Place the patches over an (H, W) bool mask, which must be contiguous and not empty."""
        height, width = hole.shape
        squares = [_square_in_hole(hole, x, y) for x, y in _sample_hole_pixels(hole)]
        thickness = np.array([square.width for square in squares])
        finest = max(1, round(min(height, width) / _VIEWING_LINES))
        steps = np.maximum(finest, np.ceil(_PATCH_TO_HOLE_RATIO * thickness / PATCH_SIDE)).astype(int)
        return SamplePatches(squares, steps, Rect(0, 0, width, height))

    @property
    def relative_thickness(self) -> np.ndarray:
        """The hole's thickness at each patch, from 0 to 1, relative to the largest that the patch allows."""
        return (
            np.array([square.width for square in self.squares])
            / self.steps
            * _PATCH_TO_HOLE_RATIO
            / PATCH_SIDE
        )

    def inside_picture(self) -> np.ndarray:
        """Return (patches, side, side) bool: which sample points lie inside the picture."""
        rows, columns = self._sample_coordinates(0)
        down, across = (
            (rows >= 0) & (rows < self.picture.height),
            (columns >= 0) & (columns < self.picture.width),
        )
        return down[:, :, None] & across[:, None, :]

    def sample(self, plane: np.ndarray, margin: int = 0, shift: tuple[int, int] = (0, 0)) -> np.ndarray:
        """Return a plane's values at the sample points, with `margin` more points on every side.

        `shift` is the plane's chroma subsampling, as powers of two across and down.
        """
        if (key := (plane.shape, margin, shift)) not in self._indices:
            rows, columns = self._sample_coordinates(margin)
            rows = np.clip(rows >> shift[1], 0, plane.shape[0] - 1)
            columns = np.clip(columns >> shift[0], 0, plane.shape[1] - 1)
            self._indices[key] = rows[:, :, None] * plane.shape[1] + columns[:, None, :]
        indices = self._indices[key]
        return plane.take(indices) if plane.flags.c_contiguous else plane[np.divmod(indices, plane.shape[1])]

    def colours(self, picture: Picture) -> np.ndarray:
        """Return luma and chroma at the sample points as (patches, side, side, 3) uint8."""
        mosaic = self._stack_patches(picture, 0)
        shown = cv2.cvtColor(mosaic.layout.to_rgb8(mosaic.canvas()), cv2.COLOR_RGB2YCrCb)
        return shown.reshape(-1, PATCH_SIDE, PATCH_SIDE, 3)

    def grey(self, picture: Picture, margin: int) -> np.ndarray:
        """Return the picture's luma at the sample points, with `margin` more on every side, as uint8."""
        if picture.layout.family == "yuv":
            picture = Picture(replace(picture.layout, family="grey"), picture.planes[:1])
        side = PATCH_SIDE + 2 * margin
        return self._stack_patches(picture, margin).grey8().reshape(-1, side, side)

    def _stack_patches(self, picture: Picture, margin: int) -> Picture:
        """Return the sampled patches one under another, as one picture with no chroma subsampling."""
        shifts = (0, 0), picture.layout.chroma_shift, picture.layout.chroma_shift
        views = (
            self.sample(plane, margin, shift) for plane, shift in zip(picture.planes, shifts, strict=False)
        )
        return Picture(
            replace(picture.layout, chroma_shift=(0, 0)),
            tuple(view.reshape(-1, view.shape[2]) for view in views),
        )

    def _sample_coordinates(self, margin: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows and the columns of each patch's sample points, both (patches, side)."""
        left, top, right, bottom = np.array(self.squares).T[..., None]
        offsets = self.steps[:, None] * np.arange(-PATCH_SIDE // 2 - margin, PATCH_SIDE // 2 + margin)
        return (top + bottom) // 2 + offsets, (left + right) // 2 + offsets


def _sample_hole_pixels(hole: np.ndarray) -> list[tuple[int, int]]:
    """Return (x, y) of twelve hole pixels, spread evenly over the holes' area."""
    before = np.cumsum(np.bitwise_count(np.packbits(hole, axis=1)).sum(axis=1))
    rows = np.searchsorted(before, (np.arange(_PATCH_COUNT) + 0.5) / _PATCH_COUNT * before[-1])
    points = []
    for index, y in enumerate(rows.tolist()):
        columns = np.flatnonzero(hole[y])
        points.append((int(columns[int((0.5 + 0.618 * index) % 1 * len(columns))]), y))
    return points


def _square_in_hole(hole: np.ndarray, x: int, y: int) -> Rect:
    """Return a square near hole pixel (x, y) whose side is the hole's thickness there."""
    (left, right), (top, bottom) = _run_bounds(hole[y], x), _run_bounds(hole[:, x], y)
    thickness = min(right - left, bottom - top)
    left = min(max(x - thickness // 2, left), right - thickness)
    top = min(max(y - thickness // 2, top), bottom - thickness)
    return Rect(left, top, left + thickness, top + thickness)


def _run_bounds(line: np.ndarray, at: int) -> tuple[int, int]:
    """Return the start and end of the run of True values in a 1-D mask that contains index `at`."""
    back, ahead = int(line[at::-1].argmin()), int(line[at:].argmin())
    return at + 1 - back if back else 0, at + ahead if ahead else len(line)


_COLOUR_WEIGHT = 0.25
_SEAM_WEIGHT = 2.0
_MIN_CONTRAST = 4.0  # 8-bit levels; keeps a one-level step on a flat area from scoring high
_MOTION_SEARCH_RADIUS = 12  # sample points in each direction
_SURROUND_KERNEL = np.ones((7, 7), np.uint8)


class HoleJudge:
    """Scores repairs of one (H, W) bool hole, which must be contiguous and not empty.

    What depends only on the hole is worked out once, since a logo's hole is the same in every frame.
    """

    def __init__(self, hole: np.ndarray) -> None:
        self.hole, self._patches = hole, SamplePatches.from_hole(hole)
        covered, shown = self._patches.sample(hole), self._patches.inside_picture()
        inside, around = covered & shown, ~covered & shown
        near = np.stack([cv2.dilate(region.view(np.uint8), _SURROUND_KERNEL) for region in inside]) > 0
        self._regions = np.select([inside, around & near, around], [INSIDE, NEAR, FAR], NOWHERE).astype(
            np.uint8
        )
        self._judged, self._thickness = around.any(axis=(1, 2)), np.sqrt(self._patches.relative_thickness)
        self._scratch = np.empty((3, (PATCH_SIDE // 2 + _MOTION_SEARCH_RADIUS) ** 2), np.float32)
        self._last: tuple[Picture, np.ndarray] | None = None  # a picture and its luma with the search margin

    def score(self, after: Picture, previous: Picture | None) -> tuple[float, Rect]:
        """Return a repaired frame's visibility score from 0 to 1, and the square most likely to be noticed.

        `previous` is the repaired frame before, if any.
        """
        patches, judged, margin = self._patches, self._judged, _MOTION_SEARCH_RADIUS
        if not judged.any():
            return 1.0, after.rect  # nothing is left to compare it with, so it needs review
        grey, flicker = patches.grey(after, margin), np.zeros(_PATCH_COUNT)
        if previous:
            earlier = (
                self._last[1] if self._last and self._last[0] is previous else patches.grey(previous, margin)
            )
            measure_flicker(grey, earlier, self._regions, self._scratch, flicker)
        self._last = after, grey
        moments, steps = np.zeros((_PATCH_COUNT, 4, 5), np.int64), np.zeros((_PATCH_COUNT, 4, 4, 2), np.int64)
        sum_regions(patches.colours(after), self._regions, moments, steps)
        moments[:, FAR] += moments[:, NEAR]  # from here on, all that is around the hole
        means = moments[..., 1:] / np.maximum(moments[..., :1], 1)
        _, _, variance_near, variance_around = np.maximum(means[..., 3] - means[..., 0] ** 2, 0).T
        # Mean steps in luma inside the hole, near it and across its rim.
        steps[:, INSIDE, FAR] += steps[:, FAR, INSIDE] + steps[:, INSIDE, NEAR] + steps[:, NEAR, INSIDE]
        step = steps[..., 1] / np.maximum(steps[..., 0], 1)
        texture_in, texture_near, across_rim = (
            step[:, INSIDE, INSIDE],
            step[:, NEAR, NEAR],
            step[:, INSIDE, FAR],
        )
        # Saliency is the centre's difference from its surround, in colour and in texture.
        colour = np.sqrt(np.square(means[:, INSIDE, :3] - means[:, NEAR, :3]).sum(axis=1))
        texture = abs(texture_in - texture_near) / (texture_in + texture_near + 1) * np.sqrt(variance_near)
        # A rim much smoother than the picture beside it is as visible as a step.
        seam = abs(across_rim - texture_near)
        # The broader a hole in busy or changing picture, the more a plausible fill can have got wrong.
        uncertainty = self._thickness * np.hypot(texture_near, flicker)
        strength = np.hypot(
            np.hypot(_COLOUR_WEIGHT * colour, texture), np.hypot(_SEAM_WEIGHT * seam, uncertainty)
        )
        relative = strength[judged] / _masking_contrast(means[judged, FAR, 0], variance_around[judged])
        overall = float(np.sqrt(np.mean(relative**2)))
        return overall / (1 + overall), patches.squares[np.flatnonzero(judged)[relative.argmax()]]


def _masking_contrast(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the luma contrast around each patch's hole, averaged with that of all patches."""
    return np.sqrt((variances + variances.mean() + means.var()) / 2) + _MIN_CONTRAST
