"""Estimating how visible a repair is, without the true picture.

Mahalingam (2010) found that a bad repair draws the gaze into the hole. A fixed number of patches is sampled
over the holes, so the cost does not depend on their size. Each patch gets measures of colour, texture, seam
and flicker in 8-bit levels, which are divided by the contrast around it. Arrays are (patches, side, side),
and regions are float32 weights of 0 or 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import cv2
import numpy as np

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
        rows, columns = self._sample_coordinates(margin)
        rows = np.clip(rows >> shift[1], 0, plane.shape[0] - 1)
        columns = np.clip(columns >> shift[0], 0, plane.shape[1] - 1)
        bands = (plane[ys, xs[0] : xs[-1] + 1] for ys, xs in zip(rows, columns, strict=True))
        return np.stack([band.take(xs - xs[0], axis=1) for band, xs in zip(bands, columns, strict=True)])

    def colours(self, picture: Picture) -> np.ndarray:
        """Return luma and chroma at the sample points as (3, patches, side, side), in 8-bit levels."""
        mosaic = self._stack_patches(picture, 0)
        channels = cv2.split(cv2.cvtColor(mosaic.layout.to_rgb8(mosaic.canvas()), cv2.COLOR_RGB2YCrCb))
        return np.array(channels, np.float32).reshape(3, -1, PATCH_SIDE, PATCH_SIDE)

    def grey(self, picture: Picture, margin: int) -> np.ndarray:
        """Return the picture's luma at the sample points, with `margin` more on every side, as float32."""
        if picture.layout.family == "yuv":
            picture = Picture(replace(picture.layout, family="grey"), picture.planes[:1])
        side = PATCH_SIDE + 2 * margin
        return self._stack_patches(picture, margin).grey8().reshape(-1, side, side).astype(np.float32)

    def _stack_patches(self, picture: Picture, margin: int) -> Picture:
        """Return the sampled patches one under another, as one picture with no chroma subsampling."""
        shifts = (0, 0), picture.layout.chroma_shift, picture.layout.chroma_shift
        views = (
            self.sample(plane, margin, shift) for plane, shift in zip(picture.planes, shifts, strict=False)
        )
        return Picture(
            replace(picture.layout, chroma_shift=(0, 0)), tuple(np.vstack(list(view)) for view in views)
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


def score_visibility(after: Picture, hole: np.ndarray, previous: Picture | None) -> tuple[float, Rect]:
    """Return a repaired frame's visibility score from 0 to 1, and the square most likely to be noticed.

    `hole` is (H, W) bool, contiguous and not empty. `previous` is the repaired frame before, if any.
    """
    patches = SamplePatches.from_hole(hole)
    covered, shown = patches.sample(hole), patches.inside_picture()
    inside, around = (covered & shown).astype(np.float32), (~covered & shown).astype(np.float32)
    judged = around.any(axis=(1, 2))
    if not judged.any():
        return 1.0, after.rect  # nothing is left to compare it with, so it needs review
    colours = patches.colours(after)
    flicker = (
        _measure_flicker(patches.grey(after, 0), patches.grey(previous, _MOTION_SEARCH_RADIUS), inside)
        if previous
        else 0.0
    )
    strength = _artifact_strength(colours, inside, around, flicker, patches.relative_thickness)
    relative = strength[judged] / _masking_contrast(colours[0, judged], around[judged])
    overall = float(np.sqrt(np.mean(relative**2)))
    return overall / (1 + overall), patches.squares[np.flatnonzero(judged)[relative.argmax()]]


def _artifact_strength(
    colours: np.ndarray,
    inside: np.ndarray,
    around: np.ndarray,
    flicker: np.ndarray | float,
    relative_thickness: np.ndarray,
) -> np.ndarray:
    """Return for each patch the combined colour, texture, seam and flicker error, in 8-bit levels."""
    luma = colours[0]
    near = np.stack([cv2.dilate(region, _SURROUND_KERNEL) for region in inside]) * around
    steps = np.abs(np.diff(luma, axis=1)), np.abs(np.diff(luma, axis=2))
    texture_in, texture_near = (
        _mean_neighbour_difference(steps, inside, inside),
        _mean_neighbour_difference(steps, near, near),
    )
    # Saliency is the centre's difference from its surround, in colour and in texture.
    colour = np.linalg.norm([_masked_mean(c, inside) - _masked_mean(c, near) for c in colours], axis=0)
    texture = abs(texture_in - texture_near) / (texture_in + texture_near + 1) * _masked_std(luma, near)
    # A rim much smoother than the picture beside it is as visible as a step.
    seam = abs(_mean_neighbour_difference(steps, inside, around) - texture_near)
    # The broader a hole in busy or changing picture, the more a plausible fill can have got wrong.
    uncertainty = np.sqrt(relative_thickness) * np.hypot(texture_near, flicker)
    return np.linalg.norm([_COLOUR_WEIGHT * colour, texture, _SEAM_WEIGHT * seam, uncertainty], axis=0)


def _measure_flicker(luma: np.ndarray, earlier: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return for each patch the RMS change in the hole since the previous frame, after aligning the two."""
    aligned = []
    for now, before in zip(luma, earlier, strict=True):
        x, y = cv2.minMaxLoc(cv2.matchTemplate(before, now, cv2.TM_SQDIFF))[2]
        aligned.append(before[y : y + PATCH_SIDE, x : x + PATCH_SIDE])
    return np.sqrt(_masked_mean((luma - aligned) ** 2, inside))


def _masking_contrast(luma: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Return the luma contrast around each patch's hole, averaged with that of all patches."""
    own = _masked_std(luma, around) ** 2
    together = own.mean() + _masked_mean(luma, around).var()
    return np.sqrt((own + together) / 2) + _MIN_CONTRAST


def _mean_neighbour_difference(
    steps: tuple[np.ndarray, np.ndarray], one: np.ndarray, other: np.ndarray
) -> np.ndarray:
    """Return the mean difference between neighbours of which one lies in each region."""
    down = one[:, 1:] * other[:, :-1] + one[:, :-1] * other[:, 1:]
    across = one[:, :, 1:] * other[:, :, :-1] + one[:, :, :-1] * other[:, :, 1:]
    pairs = down.sum(axis=(1, 2)) + across.sum(axis=(1, 2))
    return (_masked_sum(steps[0], down) + _masked_sum(steps[1], across)) / np.maximum(pairs, 1)


def _masked_std(values: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Return each patch's standard deviation over the region."""
    return np.sqrt(_masked_mean((values - _masked_mean(values, region)[:, None, None]) ** 2, region))


def _masked_mean(values: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Return each patch's mean over the region."""
    return _masked_sum(values, region) / np.maximum(region.sum(axis=(1, 2)), 1)


def _masked_sum(values: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Return each patch's sum over the region."""
    return np.einsum("gyx,gyx->g", values, region)
