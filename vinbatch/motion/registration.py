"""Global motion between frames: one affine transform, or a homography for each region.

The regions follow Ebdelli (2014, section 6.4.2): each is one colour mode of the picture, and is assumed
to be a plane of the scene.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect, image_rect
from vinbatch.imaging.resize import downscale_matrix
from vinbatch.imaging.warping import is_inside, sample_points, transform_points, translation_matrix
from vinbatch.job.geometry import Rect
from vinbatch.motion.proxy import Proxy, match_exposure

_WORKING_SIDE = 960  # pixels; `register` downscales images to at most this side
_REGISTRATION_CORNERS = 600  # most corners that `register` tracks
_MIN_REGISTRATION_MATCHES = 8  # with fewer tracked corners, `register` returns the identity
_WINDOW = 15  # side of the Lucas-Kanade window, in pixels

_CORNER_RANGE = 150, 500  # fewest and most corners that `RegionRegistration` looks for
_PIXELS_PER_CORNER = 400  # area for each corner, within that range
_INLIER_DISTANCE = 1.0  # largest distance in pixels from a match to its homography
_MIN_MOTION = 0.12  # pixels; less motion than this is tracking noise
_MIN_AFFINE_MATCHES = 6  # matches needed for an affine fit
_MIN_PERSPECTIVE_MATCHES = 24  # matches needed for a full homography
_MAX_ZOOM = 2.0  # a homography that scales more than this is rejected
_REGION_MARGIN = 56  # proxy pixels around a frame's holes whose colours decide its regions
_THUMBNAIL_PIXELS = 2000  # area at which colour modes are found
_MIN_REGION_SHARE = 0.12  # share of the pixels that a colour mode needs to be a region
_MIN_INLIER_SHARE = 0.2  # a region with a smaller share of inliers is left unregistered
_OWN_HOMOGRAPHY_GAIN = 1.5  # a region's own homography needs this many times more inliers


def register(
    first: np.ndarray,
    second: np.ndarray,
    first_mask: np.ndarray | None = None,
    second_mask: np.ndarray | None = None,
) -> np.ndarray:
    """Return the 3 x 3 affine matrix that takes points x, y, 1 in `first` to the same points in `second`.

    The images are (H, W) uint8 grey. Pixels under the (H, W) bool masks are ignored. Corners are tracked
    and the transform is fitted by RANSAC. Images with too little detail give the identity.
    """
    factor = -(-max(first.shape) // _WORKING_SIDE)
    if min(first.shape) < _WINDOW * factor:
        return np.eye(3)
    starts, ends = _match_corners(
        *_downscale_masked(first, first_mask, factor), *_downscale_masked(second, second_mask, factor)
    )
    if len(starts) < _MIN_REGISTRATION_MATCHES:
        return np.eye(3)
    starts, ends = ((points + 0.5) * factor - 0.5 for points in (starts, ends))
    matrix, _ = cv2.estimateAffine2D(starts, ends, ransacReprojThreshold=factor)
    return np.eye(3) if matrix is None else np.vstack([matrix, (0, 0, 1)])


def _downscale_masked(
    grey: np.ndarray, mask: np.ndarray | None, factor: int
) -> tuple[np.ndarray, np.ndarray]:
    """Downscale an image; also return where a tracking window would not touch its mask."""
    height, width = (side // factor for side in grey.shape)
    masked = np.zeros(grey.shape, bool) if mask is None else mask
    small, touched = (
        cv2.resize(image[: height * factor, : width * factor], (width, height), interpolation=cv2.INTER_AREA)
        for image in (np.where(masked, np.uint8(128), grey), masked * np.uint8(255))
    )
    return small, cv2.dilate(touched, np.ones((_WINDOW, _WINDOW), np.uint8)) == 0


def _match_corners(
    first: np.ndarray, first_clear: np.ndarray, second: np.ndarray, second_clear: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N, 2) start and end points of corners that track forwards and back consistently."""
    starts = cv2.goodFeaturesToTrack(
        first, _REGISTRATION_CORNERS, 0.005, 7, mask=first_clear.astype(np.uint8)
    )
    if starts is None:
        return np.empty((0, 2)), np.empty((0, 2))
    ends, found = _track_points(first, second, starts)
    returns, found_again = _track_points(second, first, ends)
    starts = starts.reshape(-1, 2)
    columns, rows = np.clip(np.rint(ends), 0, np.array(second.shape[::-1]) - 1).astype(int).T
    good = found & found_again & second_clear[rows, columns] & (np.hypot(*(returns - starts).T) < 0.5)
    return starts[good], ends[good]


def _track_points(first: np.ndarray, second: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Track points from one image to another by Lucas-Kanade; return their positions and which were found."""
    window = (_WINDOW, _WINDOW)
    ends, found, _ = cv2.calcOpticalFlowPyrLK(first, second, points, None, winSize=window, maxLevel=4)
    return ends.reshape(-1, 2), found.ravel() > 0


class RegionHomography(NamedTuple):
    """A 3 x 3 homography between two full-size frames, and the regions that move by it."""

    matrix: np.ndarray
    regions: list[int]


class FrameRegions:
    """A source frame, divided into up to `most` regions by the colours around its holes."""

    def __init__(self, proxy: Proxy, most: int) -> None:
        self._proxy, self._modes = proxy, np.zeros((1, 3), np.float32)
        if most > 1:
            whole = image_rect(proxy.hole)
            near = (
                bounding_rect(proxy.hole).padded(_REGION_MARGIN) & whole if proxy.hole.any() else whole
            ).slices
            self._modes = _find_colour_modes(proxy.rgb[near], proxy.hole[near], most)

    def __len__(self) -> int:
        return len(self._modes)

    def of_colours(self, colours: np.ndarray) -> np.ndarray:
        """Return the index of the region whose colour is nearest to each of (N, 3) RGB colours."""
        return _nearest_mode(colours, self._modes)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the index of the region at each of (N, 2) points x, y of the proxy."""
        if len(self) == 1:
            return np.zeros(len(points), int)
        around = points[:, None] + np.array([(x, y) for x in (-2, 0, 2) for y in (-2, 0, 2)], np.float32)
        return self.of_colours(sample_points(self._proxy.rgb, around).mean(axis=1))


class RegionRegistration:
    """Registers `rect` of a target frame to source frames, with a homography for each of their regions."""

    def __init__(self, target: Proxy, rect: Rect) -> None:
        factor = target.factor
        left, top = rect.left // factor, rect.top // factor
        self._rect = Rect(left, top, -(-rect.right // factor), -(-rect.bottom // factor))
        self._to_crop = translation_matrix(-left, -top) @ downscale_matrix(factor)
        self._grey = np.ascontiguousarray(target.grey[self._rect.slices])
        self._corners = _detect_corners(self._grey, target.hole_distance[self._rect.slices])

    def register_frames(
        self, sources: Iterable[tuple[int, Proxy, FrameRegions]]
    ) -> Iterator[list[RegionHomography]]:
        """Yield the homographies from the target to each source frame, dominant one first; [] if lost.

        `sources` each have a distance in frames, a proxy and its regions. They lie on one side of the
        target, nearest first. A target with no corners is assumed to stand still.
        """
        reached, velocity, previous = self._corners, np.zeros_like(self._corners), 0
        for distance, source, parts in sources:
            if len(self._corners) < _MIN_AFFINE_MATCHES:
                yield [RegionHomography(np.eye(3), list(range(len(parts))))]
                continue
            expected = reached + velocity * (distance - previous)
            tracked, found = self._track_corners(source, expected, 2 if previous else 3)
            labels = parts.at(
                np.where(found[:, None], tracked, expected) + np.array(self._rect[:2], np.float32)
            )
            homographies = self._fit_regions(tracked, found, labels, len(parts))
            if not homographies:
                yield []
                continue
            ends = expected
            for matrix, regions in homographies:
                own = np.isin(labels, regions)
                ends[own] = transform_points(self._corners, matrix)[own]
            reached, velocity, previous = ends, (ends - reached) / (distance - previous), distance
            to_frame = np.linalg.inv(self._to_crop)
            yield [
                RegionHomography(to_frame @ matrix @ self._to_crop, regions)
                for matrix, regions in homographies
            ]

    def _track_corners(
        self, source: Proxy, expected: np.ndarray, levels: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Track the corners into `source` from their `expected` positions.

        Return positions and which were found.
        """
        starts = np.column_stack([self._corners, np.ones(len(expected))])
        guess = np.vstack([np.linalg.lstsq(starts, expected, rcond=None)[0].T, (0, 0, 1)])
        to_source = translation_matrix(*self._rect[:2]) @ guess
        flags, size = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, self._grey.shape[::-1]
        warped = cv2.warpAffine(
            source.grey, to_source[:2], size, flags=flags, borderMode=cv2.BORDER_REPLICATE
        )
        found, status, _ = cv2.calcOpticalFlowPyrLK(
            self._grey,
            match_exposure(warped, self._grey),
            self._corners,
            transform_points(expected, np.linalg.pinv(guess)),
            winSize=(_WINDOW, _WINDOW),
            maxLevel=levels,
            criteria=(cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 6, 0.03),
            flags=cv2.OPTFLOW_USE_INITIAL_FLOW,
        )
        places = transform_points(found, to_source)
        clear = is_inside(places, source.hole.shape) & (
            sample_points(source.hole_distance, places) > _WINDOW // 2
        )
        return transform_points(found, guess), clear & (status.ravel() > 0)

    def _fit_regions(
        self, ends: np.ndarray, found: np.ndarray, labels: np.ndarray, count: int
    ) -> list[RegionHomography]:
        """Fit the dominant homography to the tracked corners and one for each region that moves otherwise."""
        dominant = self._fit_homography(self._corners[found], ends[found])
        if dominant is None:
            return []
        homographies, explained = (
            [RegionHomography(dominant, [])],
            _find_inliers(dominant, self._corners, ends),
        )
        for region in range(count):
            own = found & (labels == region)
            needed = _OWN_HOMOGRAPHY_GAIN * explained[own].sum() + _MIN_AFFINE_MATCHES + 2
            matrix = self._fit_homography(self._corners[own], ends[own]) if own.sum() >= needed else None
            if matrix is not None and _find_inliers(matrix, self._corners, ends)[own].sum() >= needed:
                homographies.append(RegionHomography(matrix, [region]))
            elif own.sum() < _MIN_AFFINE_MATCHES or explained[own].mean() >= _MIN_INLIER_SHARE:
                homographies[0].regions.append(region)
        return [plane for plane in homographies if plane.regions]

    def _fit_homography(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
        """Fit a homography to matched points, or return None. It is affine unless perspective fits better."""
        if len(starts) < _MIN_AFFINE_MATCHES:
            return None
        affine, agreeing = cv2.estimateAffine2D(
            starts, ends, ransacReprojThreshold=_INLIER_DISTANCE, maxIters=100, refineIters=2
        )
        if affine is None or agreeing.sum() < max(_MIN_AFFINE_MATCHES, len(starts) / 8):
            return None
        if np.median(np.linalg.norm(ends - starts, axis=1)[agreeing.ravel() > 0]) < _MIN_MOTION:
            return np.eye(3)
        matrix = np.vstack([affine, (0, 0, 1)])
        near = _find_inliers(matrix, starts, ends, 3 * _INLIER_DISTANCE)
        if near.sum() >= max(_MIN_PERSPECTIVE_MATCHES, 1.1 * agreeing.sum()):
            projective, _ = cv2.findHomography(starts[near], ends[near])
            plausible = projective is not None and self._is_plausible(projective)
            if plausible and _find_inliers(projective, starts, ends).sum() > 1.1 * agreeing.sum():
                return projective
        return matrix if self._is_plausible(matrix) else None

    def _is_plausible(self, matrix: np.ndarray) -> bool:
        """Return whether a homography's zoom and perspective are within the allowed range."""
        depths = [matrix[2] @ (x, y, 1) for x in (0, self._rect.width) for y in (0, self._rect.height)]
        scales = np.array([*depths, *np.linalg.svd(matrix[:2, :2], compute_uv=False)])
        return bool(((scales > 1 / _MAX_ZOOM) & (scales < _MAX_ZOOM)).all())


def _find_inliers(
    matrix: np.ndarray, starts: np.ndarray, ends: np.ndarray, tolerance: float = _INLIER_DISTANCE
) -> np.ndarray:
    """Return which `starts` the homography takes to within `tolerance` pixels of their `ends`."""
    return np.asarray(np.linalg.norm(transform_points(starts, matrix) - ends, axis=1) < tolerance)


def _detect_corners(grey: np.ndarray, hole_distance: np.ndarray) -> np.ndarray:
    """Return (N, 2) float32 corners x, y, spread over the image and away from its hole."""
    clear = (hole_distance > _WINDOW // 2).view(np.uint8)
    count = int(np.clip(np.count_nonzero(clear) // _PIXELS_PER_CORNER, *_CORNER_RANGE))
    spacing = max(4, 0.7 * (np.count_nonzero(clear) / count) ** 0.5)
    found = cv2.goodFeaturesToTrack(grey, count, 0.003, spacing, mask=clear)
    return np.empty((0, 2), np.float32) if found is None else found.reshape(-1, 2).astype(np.float32)


def _find_colour_modes(rgb: np.ndarray, hole: np.ndarray, most: int) -> np.ndarray:
    """Return up to `most` (N, 3) mean colours of large regions, by mean shift (Comaniciu and Meer 2002)."""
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
    return modes[np.bincount(groups.ravel(), minlength=most) >= _MIN_REGION_SHARE * len(groups)]


def _nearest_mode(colours: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Return the index of the nearest of `modes` for each of (N, 3) colours."""
    return np.asarray(
        (np.square(modes).sum(axis=1) - 2 * colours.astype(np.float32) @ modes.T).argmin(axis=1)
    )
