"""Registering part of a frame to others, with a homography per region (Ebdelli 2014, section 6.4.2).

A region is one colour mode of the picture, and is taken to be a plane of the scene.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.motion.previews import Preview, exposed_like, inside, look_up, moved, shrinking, translation

_CORNERS = 150, 500  # the fewest and most that are sought
_CORNER_PIXELS = 400
_WINDOW = 15
_TOLERANCE = 1.0  # pixels between a match and its homography
_STILL = 0.12  # pixels: a motion below this is the tracker's noise
_FEWEST = 6
_FEWEST_FOR_PERSPECTIVE = 24
_MOST_ZOOM = 2.0
_THUMBNAIL_PIXELS = 2000
_SMALLEST_REGION = 0.12
_LEAST_SUPPORT = 0.2  # a region with fewer of its corners explained is left unregistered
_OWN_PLANE = 1.5  # a region's own homography must explain this many times more of its corners


class Plane(NamedTuple):
    """A homography between two frames' full-size positions, and the regions that move by it."""

    matrix: np.ndarray
    regions: list[int]


class Planes:
    """The regions and corners of `rect` in a target frame."""

    def __init__(self, target: Preview, rect: Rect, most_regions: int) -> None:
        factor = target.factor
        left, top = rect.left // factor, rect.top // factor
        self._rect = Rect(left, top, -(-rect.right // factor), -(-rect.bottom // factor))
        self._to_crop = translation(-left, -top) @ shrinking(factor)
        self._grey = np.ascontiguousarray(target.grey[self._rect.slices])
        self._corners = _corners(self._grey, target.clearance[self._rect.slices])
        rgb = target.rgb[self._rect.slices]
        self._modes, self._regions = np.zeros((1, 3), np.float32), np.zeros(len(self._corners), int)
        if most_regions > 1 and len(self._corners) >= _FEWEST_FOR_PERSPECTIVE:
            self._modes = _colour_modes(rgb, target.hole[self._rect.slices], most_regions)
            self._regions = self.region_of(look_up(cv2.blur(rgb, (7, 7)), self._corners))

    @property
    def region_count(self) -> int:
        return len(self._modes)

    def region_of(self, colours: np.ndarray) -> np.ndarray:
        """Return the region of each of (N, 3) RGB colours."""
        return _nearest(colours, self._modes)

    def follow(self, sources: Iterable[tuple[int, Preview]]) -> Iterator[list[Plane]]:
        """Yield the planes towards each frame, the dominant one first; none if the corners are lost.

        The frames lie on one side of the target and come with their distance from it, rising.
        A featureless target is taken to stand still.
        """
        reached, velocity, previous = self._corners, np.zeros_like(self._corners), 0
        for distance, source in sources:
            if len(self._corners) < _FEWEST:
                yield [Plane(np.eye(3), list(range(self.region_count)))]
                continue
            expected = reached + velocity * (distance - previous)
            planes = self._planes(*self._track(source, expected, 2 if previous else 3))
            if not planes:
                yield []
                continue
            ends = expected
            for matrix, regions in planes:
                own = np.isin(self._regions, regions)
                ends[own] = moved(self._corners, matrix)[own]
            reached, velocity, previous = ends, (ends - reached) / (distance - previous), distance
            to_frame = np.linalg.inv(self._to_crop)
            yield [Plane(to_frame @ matrix @ self._to_crop, regions) for matrix, regions in planes]

    def _track(self, source: Preview, expected: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
        """Return where the corners are in the source, and which were found. The search is prewarped."""
        starts = np.column_stack([self._corners, np.ones(len(expected))])
        guess = np.vstack([np.linalg.lstsq(starts, expected, rcond=None)[0].T, (0, 0, 1)])
        to_source = translation(*self._rect[:2]) @ guess
        flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, self._grey.shape[::-1]
        warped = cv2.warpAffine(
            source.grey, to_source[:2], size, flags=flags, borderMode=cv2.BORDER_REPLICATE
        )
        found, status, _ = cv2.calcOpticalFlowPyrLK(
            self._grey,
            exposed_like(warped, self._grey),
            self._corners,
            moved(expected, np.linalg.pinv(guess)),
            winSize=(_WINDOW, _WINDOW),
            maxLevel=levels,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 6, 0.03),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        places = moved(found, to_source)
        clear = inside(places, source.hole.shape) & (look_up(source.clearance, places) > _WINDOW // 2)
        return moved(found, guess), clear & (status.ravel() > 0)

    def _planes(self, ends: np.ndarray, found: np.ndarray) -> list[Plane]:
        dominant = self._fit(self._corners[found], ends[found])
        if dominant is None:
            return []
        planes, explained = [Plane(dominant, [])], _explained(dominant, self._corners, ends)
        for region in range(self.region_count):
            own = found & (self._regions == region)
            needed = _OWN_PLANE * explained[own].sum() + _FEWEST + 2
            matrix = self._fit(self._corners[own], ends[own]) if own.sum() >= needed else None
            if matrix is not None and _explained(matrix, self._corners, ends)[own].sum() >= needed:
                planes.append(Plane(matrix, [region]))
            elif own.sum() < _FEWEST or explained[own].mean() >= _LEAST_SUPPORT:
                planes[0].regions.append(region)
        return [plane for plane in planes if plane.regions]

    def _fit(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
        """Return the homography of most matches. It is affine unless perspective explains more."""
        if len(starts) < _FEWEST:
            return None
        affine, agreeing = cv2.estimateAffine2D(
            starts, ends, ransacReprojThreshold=_TOLERANCE, maxIters=100, refineIters=2
        )
        if affine is None or agreeing.sum() < max(_FEWEST, len(starts) / 8):
            return None
        if np.median(np.linalg.norm(ends - starts, axis=1)[agreeing.ravel() > 0]) < _STILL:
            return np.eye(3)
        matrix = np.vstack([affine, (0, 0, 1)])
        near = _explained(matrix, starts, ends, 3 * _TOLERANCE)
        if near.sum() >= max(_FEWEST_FOR_PERSPECTIVE, 1.1 * agreeing.sum()):
            projective, _ = cv2.findHomography(starts[near], ends[near])
            plausible = projective is not None and self._plausible(projective)
            if plausible and _explained(projective, starts, ends).sum() > 1.1 * agreeing.sum():
                return projective
        return matrix if self._plausible(matrix) else None

    def _plausible(self, matrix: np.ndarray) -> bool:
        depths = [matrix[2] @ (x, y, 1) for x in (0, self._rect.width) for y in (0, self._rect.height)]
        scales = np.array([*depths, *np.linalg.svd(matrix[:2, :2], compute_uv=False)])
        return bool(((scales > 1 / _MOST_ZOOM) & (scales < _MOST_ZOOM)).all())


def _explained(
    matrix: np.ndarray, starts: np.ndarray, ends: np.ndarray, tolerance: float = _TOLERANCE
) -> np.ndarray:
    return np.asarray(np.linalg.norm(moved(starts, matrix) - ends, axis=1) < tolerance)


def _corners(grey: np.ndarray, clearance: np.ndarray) -> np.ndarray:
    """Return (N, 2) corners spread over the picture, clear of its hole."""
    clear = (clearance > _WINDOW // 2).view(np.uint8)
    count = int(np.clip(np.count_nonzero(clear) // _CORNER_PIXELS, *_CORNERS))
    spacing = max(4, 0.7 * (np.count_nonzero(clear) / count) ** 0.5)
    found = cv2.goodFeaturesToTrack(grey, count, 0.003, spacing, mask=clear)
    return np.empty((0, 2), np.float32) if found is None else found.reshape(-1, 2).astype(np.float32)


def _colour_modes(rgb: np.ndarray, hole: np.ndarray, most: int) -> np.ndarray:
    """Return the mean colours of the large regions that mean shift finds (Comaniciu and Meer 2002)."""
    scale = min(1, (_THUMBNAIL_PIXELS / hole.size) ** 0.5)
    size = [max(1, round(side * scale)) for side in hole.shape[::-1]]
    small, covered = (
        cv2.resize(image, size, interpolation=cv2.INTER_AREA) for image in (rgb, hole * np.uint8(255))
    )
    colours = cv2.pyrMeanShiftFiltering(small, 4, 24, maxLevel=0)[covered < 255].astype(np.float32)
    if len(colours) <= most:
        return np.zeros((1, 3), np.float32)
    by_lightness = (colours.sum(axis=1).argsort().argsort() * most // len(colours)).astype(np.int32)
    criteria = cv2.TERM_CRITERIA_COUNT, 10, 0
    _, groups, modes = cv2.kmeans(
        colours, most, by_lightness[:, None], criteria, 1, cv2.KMEANS_USE_INITIAL_LABELS
    )
    return modes[np.bincount(groups.ravel(), minlength=most) >= _SMALLEST_REGION * len(groups)]


def _nearest(colours: np.ndarray, modes: np.ndarray) -> np.ndarray:
    return np.asarray(
        (np.square(modes).sum(axis=1) - 2 * colours.astype(np.float32) @ modes.T).argmin(axis=1)
    )
