"""Stacking frames into a volume in which the dominant motion stands still, and reading it back."""

import functools
import operator
from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect, dilate
from vinbatch.imaging.warping import translation_matrix
from vinbatch.job.geometry import Rect
from vinbatch.methods.non_local.footage import Footage, Window

_CUBIC_REACH = 2


class _Copies(NamedTuple):
    """Pixels x, y of the core, and the volume's frame and the point x, y there that each one copies."""

    pixels: np.ndarray
    indices: np.ndarray
    points: np.ndarray


class Alignment:
    """A window's frames as the middle one sees them. `holes` are the masks, in its core, to fill."""

    def __init__(
        self, footage: Footage, window: Window, to_middle: dict[int, np.ndarray], holes: dict[int, np.ndarray]
    ) -> None:
        self._footage = footage
        self._frames = list(to_middle)
        self._core = window.core
        self._holes = holes
        extent = self._extent(to_middle, window.margin)
        self._size = extent.width, extent.height
        self._to_volume = {
            frame: translation_matrix(-extent.left, -extent.top) @ to_middle[frame] for frame in to_middle
        }

    def volumes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (T, H, W, 3) uint8 RGB, where that is known, and where it is to be filled."""
        shape = len(self._frames), *self._size[::-1]
        colours, known, wanted = np.zeros((*shape, 3), np.uint8), np.zeros(shape, bool), np.zeros(shape, bool)
        for index, frame in enumerate(self._frames):
            rect = self._seen(frame)
            if not rect.empty:
                rgb = self._footage.clip.layout.to_rgb8(self._footage.canvas(frame, rect))
                colours[index] = self._warped(rgb, frame, rect, cv2.INTER_CUBIC)
                missing = self._footage.hole(frame, rect) * np.uint8(255)
                known[index] = self._warped(missing, frame, rect, cv2.INTER_LINEAR, outside=255) == 0
            if frame in self._holes:
                hole = self._holes[frame] * np.uint8(255)
                wanted[index] = self._warped(hole, frame, self._core, cv2.INTER_LINEAR, outside=0) > 0
                x, y = self._placed(frame, self._holes[frame])[2].T
                wanted[index, y, x] = True
        return colours, known & ~wanted, wanted

    def proposals(self, sources: np.ndarray) -> dict[int, np.ndarray]:
        """Return each frame's canvas of the core, given the flat index of the voxel that each one copies.

        Samples are read from the pictures, not from the volume: at full depth, and resampled only once.
        """
        copies = {frame: self._origins(frame, sources) for frame in self._holes}
        canvases = {frame: self._footage.canvas(frame, self._core) for frame in self._holes}
        indices = np.concatenate([copy.indices for copy in copies.values()])
        points = np.concatenate([copy.points for copy in copies.values()])
        values = np.empty((len(points), self._footage.clip.layout.channels), np.float32)
        for index in np.unique(indices):
            values[indices == index] = self._read(self._frames[index], points[indices == index])
        for frame, (pixels, _, _) in copies.items():
            canvases[frame][pixels[:, 1], pixels[:, 0]], values = np.split(values, [len(pixels)])
        return canvases

    def _extent(self, to_middle: dict[int, np.ndarray], margin: int) -> Rect:
        """Return the part of the middle frame's plane that has the holes and their surroundings."""
        boxes = [
            _image_of(bounding_rect(hole), to_middle[frame] @ translation_matrix(*self._core[:2]))
            for frame, hole in self._holes.items()
        ]
        pictures = [_image_of(self._footage.clip.rect, matrix) for matrix in to_middle.values()]
        return _hull(boxes).padded(margin) & _hull(pictures)

    def _seen(self, frame: int) -> Rect:
        back = np.linalg.inv(self._to_volume[frame])
        return _image_of(Rect(0, 0, *self._size), back).padded(_CUBIC_REACH) & self._footage.clip.rect

    def _warped(
        self, image: np.ndarray, frame: int, rect: Rect, interpolation: int, outside: int | None = None
    ) -> np.ndarray:
        matrix = (self._to_volume[frame] @ translation_matrix(rect.left, rect.top))[:2]
        border = cv2.BORDER_REPLICATE if outside is None else cv2.BORDER_CONSTANT
        return cv2.warpAffine(image, matrix, self._size, None, interpolation, border, [outside or 0])

    def _placed(self, frame: int, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return x, y of a mask's pixels in the core, of those points in the volume, and of their voxels."""
        pixels = np.argwhere(mask)[:, ::-1]
        points = _applied(self._to_volume[frame], pixels + self._core[:2])
        return pixels, points, np.clip(np.rint(points), 0, np.subtract(self._size, 1)).astype(int)

    def _origins(self, frame: int, sources: np.ndarray) -> _Copies:
        pixels, points, voxels = self._placed(frame, dilate(self._holes[frame], 1))
        chosen = sources[frame - self._frames[0], voxels[:, 1], voxels[:, 0]]
        found = chosen >= 0
        index, y, x = np.unravel_index(chosen[found], sources.shape)
        return _Copies(pixels[found], index, np.column_stack([x, y]) + (points - voxels)[found])

    def _read(self, frame: int, points: np.ndarray) -> np.ndarray:
        rect = self._seen(frame)
        canvas, hole = self._footage.canvas(frame, rect), self._footage.hole(frame, rect)
        points = _applied(np.linalg.inv(self._to_volume[frame]), points) - rect[:2]
        x, y = np.clip(np.rint(points), 0, (rect.width - 1, rect.height - 1)).astype(int).T
        values = canvas[y, x]
        between = (np.abs(points - np.rint(points)).max(axis=1) > 0.01) & ~dilate(hole, _CUBIC_REACH)[y, x]
        if between.any():
            values[between] = _cubic(canvas, points[between])
        return values


def _cubic(canvas: np.ndarray, points: np.ndarray) -> np.ndarray:
    row = 1024  # OpenCV takes no map with a side of 32,767 or more
    grid = np.resize(points.astype(np.float32), (-(-len(points) // row), row, 2))
    values = cv2.remap(canvas, grid, None, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    return np.reshape(values, (-1, canvas.shape[2]))[: len(points)]


def _applied(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    return points @ matrix[:2, :2].T + matrix[:2, 2]


def _corners(rect: Rect) -> np.ndarray:
    return np.array([(x, y) for x in (rect.left, rect.right - 1) for y in (rect.top, rect.bottom - 1)])


def _image_of(rect: Rect, matrix: np.ndarray) -> Rect:
    corners = _applied(matrix, _corners(rect)).round(6)
    return Rect(*map(int, np.floor(corners.min(axis=0))), *map(int, np.ceil(corners.max(axis=0)) + 1))


def _hull(rects: list[Rect]) -> Rect:
    return functools.reduce(operator.or_, rects)
