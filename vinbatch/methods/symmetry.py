"""The `symmetry` method: completes rotationally symmetric objects (Mahalingam 2010, chapter 3).

Everything else is filled as by `exemplar`. Points on outlines are complex numbers, x + iy.
"""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np
from pydantic import Field
from scipy.ndimage import gaussian_filter1d

from vinbatch.imaging.poisson import smooth_fill
from vinbatch.imaging.regions import clear_outside, dilate, split_holes
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Fill, Repair
from vinbatch.methods.exemplar import Exemplar
from vinbatch.methods.spatial import fill_spatially

_MIN_OUTLINE = 48  # pixels; shorter outlines are ignored
_HOLE_MARGIN = 2  # outline pixels this near the hole may follow its shape, and are ignored

_SAMPLES = 256  # points to which an outline is resampled
_CURVATURE_BLUR = 4  # sigma, in samples
_PERIODS_TRIED = 4  # peaks of the curvature's autocorrelation
_REFINEMENTS = 4  # rounds of pairing points and refitting the centre
_MIN_TURN = 0.6 * np.pi  # radians; an outline that turns less does not locate its centre

_SUBPIXEL_BITS = 4  # precision with which the outline is drawn
_OUTLINE_TOLERANCE = 5  # pixels by which a completed outline may leave the hole

__all__ = ["Symmetry"]


def _find_open_outlines(lab: np.ndarray, hole: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the longest visible part of the outline of each object that the hole cuts into.

    Objects are the connected regions on either side of Otsu's threshold, in each channel of a uint8 Lab
    image, that do not touch its edge.
    """
    near = dilate(hole, _HOLE_MARGIN)
    for channel in cv2.split(cv2.medianBlur(lab, 5)):
        threshold, _ = cv2.threshold(channel[~hole], 0, 1, cv2.THRESH_OTSU)
        for side in (channel > threshold, channel <= threshold):
            contours, hierarchy = cv2.findContours(
                (side & ~hole).view(np.uint8), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_NONE
            )
            for index, contour in enumerate(contours):
                if len(contour) >= _MIN_OUTLINE and hierarchy[0, index, 3] < 0:
                    stretch = _longest_visible_arc(contour[:, 0], near)
                    if len(stretch) >= _MIN_OUTLINE:
                        yield stretch


def _longest_visible_arc(contour: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Return the longest run of a closed contour outside the mask `near`.

    It is empty if the contour is unusable.
    """
    x, y = contour.T
    hidden = np.flatnonzero(near[y, x])
    if not len(hidden) or contour.min() == 0 or x.max() == near.shape[1] - 1 or y.max() == len(near) - 1:
        return np.empty(0, complex)
    gaps = np.diff(hidden, append=hidden[0] + len(contour))
    return np.asarray(np.roll(x + 1j * y, -hidden[gaps.argmax()])[1 : gaps.max()])


class _Rotation(NamedTuple):
    """The smallest rotation that maps an outline onto itself, in the outline's direction."""

    centre: complex
    order: int
    angle: float
    misfit: float  # root mean square distance of the turned outline from itself, in pixels

    def apply(self, points: np.ndarray, times: int) -> np.ndarray:
        """Rotate complex points about the centre by `times` the angle."""
        return np.asarray(self.centre + (points - self.centre) * np.exp(1j * self.angle * times))


def _resample_outline(outline: np.ndarray) -> np.ndarray:
    """Smooth an outline of complex points, and resample it at equal steps of arc length."""
    smooth = gaussian_filter1d(outline, 1.5, mode="nearest")
    arc = np.concatenate([[0], np.abs(np.diff(smooth)).cumsum()])
    return np.asarray(np.interp(np.linspace(0, arc[-1], _SAMPLES), arc, smooth))


def _find_rotation(curve: np.ndarray, highest_order: int) -> _Rotation | None:
    """Return the rotational symmetry that best fits a resampled outline, or None if there is none."""
    heading = np.unwrap(np.angle(gaussian_filter1d(np.gradient(curve), _CURVATURE_BLUR, mode="nearest")))
    fits = []
    for period in _find_periods(np.gradient(heading)):
        # Normals a period apart differ by the fundamental angle.
        angle = float(np.mean(heading[period:] - heading[:-period]))
        order = round(2 * np.pi / max(abs(angle), 1e-3))
        if 2 <= order <= highest_order and abs(angle) * _SAMPLES / period >= _MIN_TURN:
            fits.append(_fit_rotation(curve, period, order, np.copysign(2 * np.pi / order, angle)))
    return min(fits, key=lambda rotation: rotation.misfit, default=None)


def _complete_outline(curve: np.ndarray, rotation: _Rotation, tolerance: float) -> np.ndarray | None:
    """Return the points that close an open curve, taken from rotated copies of it; None if that fails.

    Of the copies that continue from the curve's end, the one that best meets its start is taken. If none
    reaches that far, the search goes on from the end of the nearest.
    """
    near = 2 * tolerance + abs(curve[1] - curve[0])
    copies = [rotation.apply(curve, times) for times in range(1, rotation.order)]
    added = curve[-1:]
    for _ in range(rotation.order):
        joins = [(copy, np.abs(copy - added[-1])) for copy in copies]
        onward = [copy[gaps.argmin() + 1 :] for copy, gaps in joins if gaps[:-1].min() <= near]
        scored = [_score_closure(points, curve, near) for points in onward if len(points)]
        if not scored:
            return None
        _, points = min(scored, key=lambda entry: entry[0])
        added = np.concatenate([added, points])
        if abs(added[-1] - curve[0]) <= near:
            return added[1:]
    return None


def _find_periods(curvature: np.ndarray) -> list[int]:
    """Return the likely periods of a curvature signal, in samples, from its autocorrelation."""
    lags = np.arange(1, _SAMPLES // 2 + 2)
    centred = curvature - curvature.mean()
    products = np.correlate(centred, centred, "full")[_SAMPLES - 1 + lags]
    energy = np.cumsum(centred**2)
    likeness = products / np.sqrt(energy[-1 - lags] * (energy[-1] - energy[lags - 1]) + 1e-12)
    peaks = 1 + np.flatnonzero((likeness[1:-1] > likeness[:-2]) & (likeness[1:-1] >= likeness[2:]))
    # A circle's curvature has no peaks to speak of, and any period will do.
    return [
        *lags[peaks[np.argsort(-likeness[peaks], kind="stable")][:_PERIODS_TRIED]].tolist(),
        _SAMPLES // 3,
    ]


def _fit_rotation(curve: np.ndarray, period: int, order: int, angle: float) -> _Rotation:
    """Fit the centre of the rotation by `angle` that maps an outline onto itself, `period` samples further
    on.

    A least-squares fit is refined by projecting the turned points onto the outline. The result also holds the
    misfit and `order`, the number of turns in a circle.
    """
    turn, before, after = np.exp(1j * angle), curve[:-period], curve[period:]
    for _ in range(_REFINEMENTS):
        centre = np.mean(after - turn * before) / (1 - turn)
        moved = centre + turn * (before - centre)
        after = _project_onto_curve(moved, curve)
    return _Rotation(complex(centre), order, angle, float(np.sqrt(np.mean(np.abs(after - moved) ** 2))))


def _project_onto_curve(points: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Return the point on the curve nearest to each of `points`; all are complex x + iy."""
    index = np.abs(points[:, None] - curve).argmin(axis=1)
    step = np.gradient(curve)[index]
    along = ((points - curve[index]) * step.conj()).real / np.maximum(np.abs(step) ** 2, 1e-12)
    return np.asarray(curve[index] + along.clip(-0.5, 0.5) * step)


def _score_closure(points: np.ndarray, curve: np.ndarray, near: float) -> tuple[float, np.ndarray]:
    """Return how badly the complex `points` that continue an outline meet its start, and the points up to
    there.

    The error is a mean squared distance (equation 3.11). `near` is how close they must come to count as
    meeting.
    """
    gaps = np.abs(points - curve[0])
    if gaps.min() > near:
        return float(gaps[-1] ** 2), points
    overhang = points[gaps.argmin() :]
    return float(np.mean(np.abs(overhang - _project_onto_curve(overhang, curve)) ** 2)), points[
        : gaps.argmin() + 1
    ]


class Symmetry(Exemplar):
    """Completion of rotationally symmetric objects (Mahalingam 2010, chapter 3)."""

    highest_order: int = Field(
        24, ge=2, le=90, description="Most times that a shape may repeat in a full turn."
    )
    tolerance: float = Field(
        1.0, gt=0, le=20, description="How far an outline may be from symmetric, in pixels."
    )
    reach: float = Field(
        2.0, gt=0, le=50, description="How far an object may extend from the hole, in hole sizes."
    )

    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield each frame's `exemplar` repair, with symmetric objects completed on top of it."""
        for frame, plain in zip(clip.wanted, super().repair(clip), strict=True):
            fills = list(plain.fills)
            if (hole := clip.hole(frame)) is not None:
                # A hole that one patch spans hides no corner worth rebuilding.
                boxes = [box for box, _ in split_holes(hole) if min(box.width, box.height) > self.patch_size]
                fills += [fill for box in boxes if (fill := self._complete_object(clip, frame, hole, box))]
            yield Repair(fills)

    def _complete_object(self, clip: Clip, frame: int, all_holes: np.ndarray, box: Rect) -> Fill | None:
        """Return a fill for `box` that completes a symmetric object cut by the hole.

        The result is None if there is none.
        """
        rect = box.padded(round(self.reach * max(box.width, box.height))) & clip.rect
        unknown, inner = all_holes[rect.slices], box.within(rect)
        if unknown.all():
            return None
        canvas = smooth_fill(clip.picture(frame).canvas(rect), ~unknown)
        hole = clear_outside(unknown, inner)
        outline = self._find_closed_outline(clip.layout.to_lab8(canvas), hole)
        if outline is None:
            return None
        cover = _rasterise_outline(outline, hole.shape)
        fill = np.zeros_like(canvas)
        for share in (cover, 1 - cover):
            # Pixels beside the outline mix both sides, and are no sources for either.
            usable = ~dilate(share < 1, 1) & ~unknown
            if not usable.any():
                return None
            part = hole & (share > 0)
            side = fill_spatially(
                canvas, part, clip.layout, clip.backend, patch_size=self.patch_size, usable=usable
            )
            fill += share[..., None] * side
        return Fill(box, fill[inner.slices])

    def _find_closed_outline(self, lab: np.ndarray, hole: np.ndarray) -> np.ndarray | None:
        """Return the completed outline of the largest symmetric object that the hole cuts into, or None."""
        allowed = np.pad(dilate(hole, _OUTLINE_TOLERANCE), 1)
        for stretch in sorted(_find_open_outlines(lab, hole), key=len, reverse=True):
            curve = _resample_outline(stretch)
            rotation = _find_rotation(curve, self.highest_order)
            if rotation is None or rotation.misfit > self.tolerance:
                continue
            if (added := _complete_outline(curve, rotation, self.tolerance)) is not None:
                pixels = np.rint([added.imag + 1, added.real + 1]).astype(int)
                if allowed.take(np.ravel_multi_index(tuple(pixels), allowed.shape, mode="clip")).all():
                    return np.concatenate([curve, added])
        return None


def _rasterise_outline(outline: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return an (H, W) float32 image of how much of each pixel lies inside a closed outline."""
    corners = np.rint(np.column_stack([outline.real, outline.imag]) * 2**_SUBPIXEL_BITS).astype(np.int32)
    inside = cv2.fillPoly(np.zeros(shape, np.uint8), [corners], (255,), cv2.LINE_8, _SUBPIXEL_BITS)
    return cv2.GaussianBlur(inside, (3, 3), 0.5).astype(np.float32) / 255
