"""Aligning frames into a space-time volume without camera motion, and copying the solution back."""

import functools
import operator
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.poisson import match_rim
from vinbatch.imaging.regions import bounding_rect, dilate, image_rect, outer_rim, split_holes
from vinbatch.imaging.warping import translation_matrix
from vinbatch.job.geometry import Rect
from vinbatch.methods.base import Clip, Fill
from vinbatch.motion.registration import register

_MIN_MARGIN = 48  # pixels around a hole that are searched for sources
_MARGIN_PER_DEPTH = 4  # or this multiple of the hole's depth, if that is more
_TILE = 640  # pixels; longer holes are solved in tiles

_REGISTRATION_MARGIN = 64  # pixels around a hole in which camera motion is measured
_MIN_MOTION = 0.15  # pixels a frame; less than this is registration noise
_MAX_ZOOM = 2.0  # a chain of transforms stops growing at this scale

_CUBIC_REACH = 2  # pixels that cubic interpolation reads on each side


class SearchWindow(NamedTuple):
    """The holes in `core` are filled from up to `margin` pixels around them."""

    core: Rect
    margin: int


class PartialRepair:
    """A clip whose frames `run` are being filled. What has been filled so far counts as known."""

    def __init__(self, clip: Clip, run: range, anchors: list["PartialRepair"]) -> None:
        self.clip = clip
        self.run = run
        self.fills: dict[int, list[Fill]] = {frame: [] for frame in run}
        self._anchored = {frame: fills for anchor in anchors for frame, fills in anchor.fills.items()}

    def hole_union(self) -> np.ndarray:
        """Return the (H, W) bool union of the remaining holes of all frames in the run."""
        union = np.zeros((self.clip.rect.height, self.clip.rect.width), bool)
        for frame in self.run:
            union |= self.hole(frame, self.clip.rect)
        return union

    def hole(self, frame: int, rect: Rect) -> np.ndarray:
        """Return the bool mask of the pixels in `rect` of a frame that are still to be filled."""
        hole = self._original_hole(frame, rect).copy()
        for part, _ in self._fills_in(frame, rect):
            hole[part.slices] = False
        return hole

    def canvas(self, frame: int, rect: Rect) -> np.ndarray:
        """Return the canvas of `rect` of a frame with its fills so far; mid grey where it is still hole."""
        canvas, hole = self.clip.picture(frame).canvas(rect), self._original_hole(frame, rect)
        canvas[hole] = 0.5
        for part, content in self._fills_in(frame, rect):
            np.copyto(canvas[part.slices], content, where=hole[part.slices][..., None])
        return canvas

    def fill(self, frame: int, rect: Rect, proposal: np.ndarray) -> None:
        """Record a fill for `rect` of a frame, after matching `proposal`'s brightness to the hole's rim."""
        canvas, hole = self.canvas(frame, rect), self.hole(frame, rect)
        canvas[hole] = match_rim(proposal, canvas, outer_rim(hole))[hole]
        self.fills[frame].append(Fill(rect, canvas))

    def _original_hole(self, frame: int, rect: Rect) -> np.ndarray:
        """Return the bool mask of a frame's original hole inside `rect`."""
        hole = self.clip.hole(frame)
        return np.zeros((rect.height, rect.width), bool) if hole is None else hole[rect.slices]

    def _fills_in(self, frame: int, rect: Rect) -> list[tuple[Rect, np.ndarray]]:
        """Return fills of a frame so far that overlap `rect`: each one's place in `rect`, and its canvas."""
        fills = self.fills.get(frame) or self._anchored.get(frame, [])
        shared = [(fill, fill.rect & rect) for fill in fills]
        return [
            (p.within(rect), fill.canvas[p.within(fill.rect).slices]) for fill, p in shared if not p.empty
        ]


def cover_with_windows(hole: np.ndarray) -> list[SearchWindow]:
    """Cover a bool mask with search windows. Long or scattered holes are cut into tiles, to bound memory."""
    found = []
    for box, own in split_holes(hole, gap=2 * _MIN_MARGIN):
        margin = max(_MIN_MARGIN, _MARGIN_PER_DEPTH * mask_depth(own))
        for tile in _tiles(image_rect(own), max(_TILE, 3 * margin)):
            tight = bounding_rect(own[tile.slices])
            if not tight.empty:
                core = _shift_rect(tight, box.left + tile.left, box.top + tile.top)
                found.append(SearchWindow(core.padded(1) & image_rect(hole), margin))
    return found


def mask_depth(hole: np.ndarray) -> int:
    """Return the half thickness of a bool mask: how many 3 x 3 erosions remove it."""
    return int(cv2.distanceTransform(np.pad(hole, 1).view(np.uint8), cv2.DIST_C, 3).max())


def _tiles(rect: Rect, side: int) -> list[Rect]:
    """Split a rectangle at the origin into equal tiles of at most `side` pixels each way."""
    width, height = (-(-size // -(-size // side)) for size in (rect.width, rect.height))
    corners = [(x, y) for y in range(0, rect.height, height) for x in range(0, rect.width, width)]
    return [Rect(x, y, x + width, y + height) & rect for x, y in corners]


def _shift_rect(rect: Rect, x: int, y: int) -> Rect:
    """Return a rectangle moved by x, y."""
    return Rect(rect.left + x, rect.top + y, rect.right + x, rect.bottom + y)


class CameraPath:
    """Affine transforms between frames, chained from those between neighbours."""

    def __init__(self, clip: Clip, *, moving: bool) -> None:
        self._clip = clip
        self._moving = moving
        self._steps: dict[tuple[int, Rect], np.ndarray] = {}

    def transforms_to(self, middle: int, frames: range, hole: Rect) -> dict[int, np.ndarray]:
        """Return for each of `frames` 3 x 3 matrix that aligns it with `middle`, measured around `hole`."""
        rect = hole.padded(_REGISTRATION_MARGIN) & self._clip.rect
        chain = {middle: np.eye(3)}
        for frame in reversed(range(frames.start, middle)):
            chain[frame] = _chain(chain[frame + 1], self._cached_transform(frame, rect))
        for frame in range(middle + 1, frames.stop):
            chain[frame] = _chain(chain[frame - 1], np.linalg.pinv(self._cached_transform(frame - 1, rect)))
        return dict(sorted(chain.items()))

    def forget_before(self, frame: int) -> None:
        """Drop the cached transforms of frames earlier than `frame`."""
        self._steps = {key: step for key, step in self._steps.items() if key[0] >= frame}

    def _cached_transform(self, frame: int, rect: Rect) -> np.ndarray:
        """Return the cached 3 x 3 transform from `frame` to the next; the identity if alignment is off."""
        if (frame, rect) not in self._steps:
            self._steps[frame, rect] = self._register_next(frame, rect) if self._moving else np.eye(3)
        return self._steps[frame, rect]

    def _register_next(self, frame: int, rect: Rect) -> np.ndarray:
        """Measure the 3 x 3 affine transform from `frame` to the next inside `rect`."""
        clip, pair = self._clip, (frame, frame + 1)
        with clip.clock.stage("flow", min(max(frame, clip.wanted.start), clip.wanted.stop - 1)):
            first, second = (clip.picture(each).grey8(rect) for each in pair)
            holes = (None if hole is None else hole[rect.slices] for hole in map(clip.hole, pair))
            step = register(first, second, *holes)
        corners = np.array([(x, y, 1) for x in (0, rect.width) for y in (0, rect.height)])
        if np.abs(corners @ step.T - corners).max() <= _MIN_MOTION:
            return np.eye(3)
        return translation_matrix(rect.left, rect.top) @ step @ translation_matrix(-rect.left, -rect.top)


def _chain(transform: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return `transform @ step`, or `transform` alone if the product would zoom implausibly far."""
    longer = transform @ step
    most, least = np.linalg.svd(longer[:2, :2], compute_uv=False)
    return longer if 1 / _MAX_ZOOM < least <= most < _MAX_ZOOM else transform


class _Copies(NamedTuple):
    """Pixels x, y of the core, and the volume's frame and the point x, y there that each one copies."""

    pixels: np.ndarray
    indices: np.ndarray
    points: np.ndarray


class AlignedVolume:
    """A window's frames, warped onto the middle one. `holes` are the masks to fill in the window's core."""

    def __init__(
        self,
        partial: PartialRepair,
        window: SearchWindow,
        to_middle: dict[int, np.ndarray],
        holes: dict[int, np.ndarray],
    ) -> None:
        self._footage = partial
        self._frames = list(to_middle)
        self._core = window.core
        self._holes = holes
        extent = self._extent(to_middle, window.margin)
        self._size = extent.width, extent.height
        self._to_volume = {
            frame: translation_matrix(-extent.left, -extent.top) @ to_middle[frame] for frame in to_middle
        }

    def volumes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return aligned (T, H, W, 3) uint8 RGB volume, and bool masks of its known voxels and its holes."""
        shape = len(self._frames), *self._size[::-1]
        colours, known, wanted = np.zeros((*shape, 3), np.uint8), np.zeros(shape, bool), np.zeros(shape, bool)
        for index, frame in enumerate(self._frames):
            rect = self._visible_rect(frame)
            if not rect.empty:
                rgb = self._footage.clip.layout.to_rgb8(self._footage.canvas(frame, rect))
                colours[index] = self._warp_to_volume(rgb, frame, rect, cv2.INTER_CUBIC)
                missing = self._footage.hole(frame, rect) * np.uint8(255)
                known[index] = self._warp_to_volume(missing, frame, rect, cv2.INTER_LINEAR, outside=255) == 0
            if frame in self._holes:
                hole = self._holes[frame] * np.uint8(255)
                wanted[index] = self._warp_to_volume(hole, frame, self._core, cv2.INTER_LINEAR, outside=0) > 0
                x, y = self._locate_in_volume(frame, self._holes[frame])[2].T
                wanted[index, y, x] = True
        return colours, known & ~wanted, wanted

    def render(self, sources: np.ndarray) -> dict[int, np.ndarray]:
        """Return each frame's filled canvas of the core, given the flat index of every voxel's source.

        Samples are read from the pictures and not from the volume: at full depth, and resampled only
        once.
        """
        copies = {frame: self._find_sources(frame, sources) for frame in self._holes}
        canvases = {frame: self._footage.canvas(frame, self._core) for frame in self._holes}
        indices = np.concatenate([copy.indices for copy in copies.values()])
        points = np.concatenate([copy.points for copy in copies.values()])
        values = np.empty((len(points), self._footage.clip.layout.channels), np.float32)
        for index in np.unique(indices):
            values[indices == index] = self._sample_frame(self._frames[index], points[indices == index])
        for frame, (pixels, _, _) in copies.items():
            canvases[frame][pixels[:, 1], pixels[:, 0]], values = np.split(values, [len(pixels)])
        return canvases

    def _extent(self, to_middle: dict[int, np.ndarray], margin: int) -> Rect:
        """Return the rectangle, in the middle frame's coordinates, that covers all holes and their margin."""
        boxes = [
            _transform_rect(bounding_rect(hole), to_middle[frame] @ translation_matrix(*self._core[:2]))
            for frame, hole in self._holes.items()
        ]
        pictures = [_transform_rect(self._footage.clip.rect, matrix) for matrix in to_middle.values()]
        return _union(boxes).padded(margin) & _union(pictures)

    def _visible_rect(self, frame: int) -> Rect:
        """Return the rectangle of a frame that falls inside the volume."""
        back = np.linalg.inv(self._to_volume[frame])
        return _transform_rect(Rect(0, 0, *self._size), back).padded(_CUBIC_REACH) & self._footage.clip.rect

    def _warp_to_volume(
        self, image: np.ndarray, frame: int, rect: Rect, interpolation: int, outside: int | None = None
    ) -> np.ndarray:
        """Warp the crop `rect` of a frame into the volume's coordinates, filling the rest with `outside`."""
        matrix = (self._to_volume[frame] @ translation_matrix(rect.left, rect.top))[:2]
        border = cv2.BORDER_REPLICATE if outside is None else cv2.BORDER_CONSTANT
        return cv2.warpAffine(image, matrix, self._size, None, interpolation, border, [outside or 0])

    def _locate_in_volume(self, frame: int, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return three arrays for a mask's pixels: in the core, in the volume, and rounded to voxels."""
        pixels = np.argwhere(mask)[:, ::-1]
        points = _apply_affine(self._to_volume[frame], pixels + self._core[:2])
        return pixels, points, np.clip(np.rint(points), 0, np.subtract(self._size, 1)).astype(int)

    def _find_sources(self, frame: int, sources: np.ndarray) -> _Copies:
        """Return the hole and rim pixels of a frame, with the place in the volume that each one copies."""
        pixels, points, voxels = self._locate_in_volume(frame, dilate(self._holes[frame], 1))
        chosen = sources[frame - self._frames[0], voxels[:, 1], voxels[:, 0]]
        found = chosen >= 0
        index, y, x = np.unravel_index(chosen[found], sources.shape)
        return _Copies(pixels[found], index, np.column_stack([x, y]) + (points - voxels)[found])

    def _sample_frame(self, frame: int, points: np.ndarray) -> np.ndarray:
        """Return a frame's (N, C) full-depth values at (N, 2) points given in the volume's coordinates."""
        rect = self._visible_rect(frame)
        canvas, hole = self._footage.canvas(frame, rect), self._footage.hole(frame, rect)
        points = _apply_affine(np.linalg.inv(self._to_volume[frame]), points) - rect[:2]
        x, y = np.clip(np.rint(points), 0, (rect.width - 1, rect.height - 1)).astype(int).T
        values = canvas[y, x]
        between = (np.abs(points - np.rint(points)).max(axis=1) > 0.01) & ~dilate(hole, _CUBIC_REACH)[y, x]
        if between.any():
            values[between] = _sample_cubic(canvas, points[between])
        return values


def _sample_cubic(canvas: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the (N, C) values of a canvas at (N, 2) points x, y, by cubic interpolation."""
    row = 1024  # OpenCV takes no map with a side of 32,767 or more
    grid = np.resize(points.astype(np.float32), (-(-len(points) // row), row, 2))
    values = cv2.remap(canvas, grid, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    return np.reshape(values, (-1, canvas.shape[2]))[: len(points)]


def _apply_affine(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Apply a 3 x 3 affine matrix to (N, 2) points x, y, in double precision."""
    return points @ matrix[:2, :2].T + matrix[:2, 2]


def _corners(rect: Rect) -> np.ndarray:
    """Return the (4, 2) coordinates x, y of a rectangle's corner pixels."""
    return np.array([(x, y) for x in (rect.left, rect.right - 1) for y in (rect.top, rect.bottom - 1)])


def _transform_rect(rect: Rect, matrix: np.ndarray) -> Rect:
    """Return the bounding box of a rectangle after an affine transform."""
    corners = _apply_affine(matrix, _corners(rect)).round(6)
    return Rect(*map(int, np.floor(corners.min(axis=0))), *map(int, np.ceil(corners.max(axis=0)) + 1))


def _union(rects: list[Rect]) -> Rect:
    """Return the smallest rectangle that contains all the rectangles."""
    return functools.reduce(operator.or_, rects)
